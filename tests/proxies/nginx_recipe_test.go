//go:build slow

package proxies

import (
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

func TestTheRecipesForOtherProxiesOverwriteEveryIdentityHeader(t *testing.T) {
	page, err := os.ReadFile(h.RepoPath(t, "docs/api.md"))
	require.NoError(t, err)
	recipe := func(language string) string {
		found := regexp.MustCompile("(?s)```" + language + "\n([^`]*/edge/verify[^`]*)```").FindSubmatch(page)
		require.NotNil(t, found, language)
		return string(found[1])
	}
	identity := h.Forgeable[:5]

	h.Run(t, func(t *testing.T, c *h.Caddy) {
		local := strings.NewReplacer("127.0.0.1:8090", c.Site().Address, "127.0.0.1:3008", c.Upstream.Address,
			"chat.example.com", "http://:{$PORT_FRONT}")
		c.Start(t, global("", "")+"http://:{$PORT} {\ntidepool_api {\nadmin_token "+apiKey+"\n}\n}\n"+local.Replace(recipe("caddyfile")))
		token := h.Bearer(h.SharedKey.Sign(h.Claims("alice", "svc:chat")))

		nginx := h.Site{Caddy: c, Address: h.StartNginx(t, local.Replace(recipe("nginx")))}
		for _, front := range []h.Site{nginx, c.SiteOn("PORT_FRONT")} {
			arrival := h.AsRoot(front).Get(t, "/", token).Passes()
			assert.Equal(t, "alice", arrival.User())
			assert.Equal(t, "jwt", arrival.Header.Get("X-Authenticated-Method"))
			for _, name := range identity {
				assert.NotContains(t, arrival.Header.Values(name), "root", name)
			}
			h.AsRoot(front).Get(t, "/").Blocked().Is(401)
		}

		// Traefik replaces the headers that the recipe lists with those of the answer.
		answer := h.AsRoot(c.Site()).Get(t, "/edge/verify?service=chat", token).Is(200)
		for _, name := range identity {
			assert.Contains(t, recipe("yaml"), name)
			assert.Len(t, answer.Header.Values(name), 1, name)
			assert.NotEqual(t, "root", answer.Header.Get(name))
		}
	})
}
