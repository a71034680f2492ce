package config

import (
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

// With no cache, the WebAssembly build answers from an interpreter until it has compiled the core.
func TestWhatHappensRightAfterTheStartLasts(t *testing.T) {
	const compiled = "the core runs as machine code"
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Setenv("TIDEPOOL_WASM_CACHE", "")
		block := chatAuthWith("limit early 5/d", "graphql /graphql", "allow query me", "allow GET /*")
		c.Start(t, oneSite("debug\n"+globalSecret, block))
		site, alice, bob := c.Site(), bearer(chat("alice")), bearer(chat("bob"))

		nested := h.Object{"query": strings.Repeat("{me", 90) + strings.Repeat("}", 90)}
		site.Do(t, http.MethodPost, "/graphql", alice, h.Body("application/json", nested.JSON())).Passes()
		site.Get(t, "/", alice).Passes()
		c.API(t, http.MethodPost, "/revocations", `{"sub":"bob"}`).Is(204)
		c.PutRoute(t, "early", h.To(c.Upstream.Address))
		h.Await(t, "the compiler", func() bool {
			site.Get(t, "/", bob).Refused(401, "revoked")
			return c.LogCount(compiled) > 0
		})

		assert.Equal(t, 3, drain(t, site, "/", alice))
		site.Get(t, "/", bob).Refused(401, "revoked")
		assert.Len(t, c.RouteTable(t), 1)
	})
}
