package credentials

import (
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

func TestPublicKeyFileChanges(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		first, second, third := newKey("first"), newKey("second"), newKey("third")
		c.WriteFile(t, "issuer.pem", first.PEM())
		c.Start(t, oneSite("audience svc:chat", "public_key issuer.pem"))
		site, cached := c.Site(), first.bearer(chat("alice"))
		site.Get(t, "/", cached).Passes()

		c.WriteFile(t, "issuer.pem", second.PEM())
		awaitStatus(t, site, 200, second.bearer(chat("alice")))
		site.Get(t, "/", cached).Refused(401, "bad_signature")

		require.NoError(t, os.Remove(c.Path("issuer.pem")))
		awaitError(t, c, "issuer.pem", "no such file")
		site.Get(t, "/", second.bearer(chat("bob"))).Passes()

		c.ReplaceFile(t, "issuer.pem", keySet(third))
		awaitStatus(t, site, 200, third.bearer(chat("alice")))
		site.Get(t, "/", second.bearer(chat("bob"))).Refused(401, "unknown_key")
	})
}

func TestPublicKeyFileBreaks(t *testing.T) {
	good, offered := newKey("good"), newKey("offered")
	files := map[string]string{
		"empty.pem":          "",
		"half.pem":           offered.PEM()[:100],
		"one-and-a-half.pem": offered.PEM() + good.PEM()[:100],
		"half.json":          keySet(offered, good)[:200],
		"huge.pem":           offered.PEM() + strings.Repeat("\n", 1<<20),
		"private.pem":        offered.PrivatePEM(),
	}
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		var sites []string
		for name := range files {
			c.WriteFile(t, name, good.PEM())
			sites = append(sites, siteOn(portFor(name), auth("audience svc:chat", "public_key "+name)))
		}
		c.Start(t, config(sites...))
		for name, content := range files {
			c.ReplaceFile(t, name, content)
		}
		for name := range files {
			t.Run(name, func(t *testing.T) {
				assert.NotEmpty(t, awaitSource(t, c, name, false).Error)
				awaitError(t, c, `"`+name, "")
				c.SiteOn(portFor(name)).Get(t, "/", good.bearer(chat("alice"))).Passes()
				c.SiteOn(portFor(name)).Get(t, "/", offered.bearer(chat("mallory"))).Blocked().Is(401)
			})
		}
		assert.NotContains(t, c.Log(), strings.Split(offered.PrivatePEM(), "\n")[1])
	})
}
