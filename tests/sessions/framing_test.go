package sessions

import (
	"fmt"
	"net/http"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

const policyHeader = "Content-Security-Policy"

func TestWhoMayFrameACookiesReply(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, h.Global()+h.SiteBlock("PORT",
			"tidepool_route host <name>.ws.test", "tidepool_route host <port>-<name>.ws.test",
			h.Auth("audience svc:<name>", "from cookie jwt", "from bearer", "allow_origin https://app.test", "public /open"),
			"header /replaced >"+policyHeader+` "img-src *"`,
			"header /default ?"+policyHeader+` "img-src *"`,
			"tidepool_proxy"))
		serveOn(t, c, "PORT_APP", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			switch r.URL.Path {
			case "/hints":
				w.WriteHeader(http.StatusEarlyHints)
			case "/stored":
				w.WriteHeader(http.StatusNotModified)
			case "/deny":
				w.Header().Set("X-Frame-Options", "DENY")
			}
		}))
		port := c.Upstream.Branch(t).Port
		c.PutRoute(t, "alice", h.To(c.SiteOn("PORT_APP").Address).With("ports", []int{port}))
		token := link("alice", "svc:alice")
		ide := c.Site().With(h.Host("alice.ws.test"))
		policies := func(site h.Site, path string) []string {
			return site.Get(t, path, cookies("jwt="+token)).Is(200).Header.Values(policyHeader)
		}
		const own = "frame-ancestors 'self' https://app.test"

		assert.Equal(t, []string{own}, policies(ide, "/"), "no preview may frame the IDE")
		assert.Equal(t, []string{fmt.Sprintf("%s http://alice.ws.test http://alice.ws.test:%d", own, c.Port("PORT"))},
			policies(c.Site().With(h.Host(fmt.Sprint(port, "-alice.ws.test"))), "/"))
		assert.Equal(t, []string{"frame-ancestors 'none'"}, policies(ide, "/deny"), "a browser would ignore the app's header")
		assert.Equal(t, []string{"img-src *", own}, policies(ide, "/replaced"))
		assert.Equal(t, []string{"img-src *", own}, policies(ide, "/default"))
		assert.Empty(t, ide.Get(t, "/", h.Bearer(token)).Is(200).Header.Values(policyHeader))
		assert.Empty(t, ide.Get(t, "/open").Is(200).Header.Values(policyHeader))

		stored := ide.Get(t, "/stored", cookies("jwt="+token)).Is(304).Header
		assert.Empty(t, stored.Values(policyHeader), "it would replace the app's stored policy")
		assert.Empty(t, stored.Values("Cache-Control"))

		// The harness's client would take the 103 for the reply.
		request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, "http://"+ide.Address+"/hints", nil)
		require.NoError(t, err)
		request.Host, request.Header = "alice.ws.test", http.Header{"Cookie": {"jwt=" + token}}
		response, err := http.DefaultClient.Do(request)
		require.NoError(t, err)
		require.NoError(t, response.Body.Close())
		assert.Equal(t, []string{own}, response.Header.Values(policyHeader))
	})
}
