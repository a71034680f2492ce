package tokens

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
		first, second, third := h.NewNamedKey("first"), h.NewNamedKey("second"), h.NewNamedKey("third")
		c.WriteFile(t, "issuer.pem", first.PEM())
		c.Start(t, h.Guarded("audience svc:chat", "public_key issuer.pem"))
		site, cached := c.Site(), first.Bearer(h.Chat("alice"))
		site.Get(t, "/", cached).Passes()

		c.WriteFile(t, "issuer.pem", second.PEM())
		h.AwaitStatus(t, site, 200, second.Bearer(h.Chat("alice")))
		site.Get(t, "/", cached).Refused(401, "bad_signature")

		require.NoError(t, os.Remove(c.Path("issuer.pem")))
		c.AwaitError(t, "issuer.pem", "no such file")
		site.Get(t, "/", second.Bearer(h.Chat("bob"))).Passes()

		c.ReplaceFile(t, "issuer.pem", h.NamedKeySet(third))
		h.AwaitStatus(t, site, 200, third.Bearer(h.Chat("alice")))
		site.Get(t, "/", second.Bearer(h.Chat("bob"))).Refused(401, "unknown_key")
	})
}

func TestPublicKeyFileBreaks(t *testing.T) {
	good, offered := h.NewNamedKey("good"), h.NewNamedKey("offered")
	files := map[string]string{
		"empty.pem":          "",
		"half.pem":           offered.PEM()[:100],
		"one-and-a-half.pem": offered.PEM() + good.PEM()[:100],
		"half.json":          h.NamedKeySet(offered, good)[:200],
		"huge.pem":           offered.PEM() + strings.Repeat("\n", 1<<20),
		"private.pem":        offered.PrivatePEM(),
	}
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		var sites []string
		for name := range files {
			c.WriteFile(t, name, good.PEM())
			sites = append(sites, h.Service(h.PortFor(name), h.Auth("audience svc:chat", "public_key "+name)))
		}
		c.Start(t, h.Config(sites...))
		for name, content := range files {
			c.ReplaceFile(t, name, content)
		}
		for name := range files {
			t.Run(name, func(t *testing.T) {
				assert.NotEmpty(t, c.AwaitSource(t, name, false).Error)
				c.AwaitError(t, `"`+name, "")
				c.SiteOn(h.PortFor(name)).Get(t, "/", good.Bearer(h.Chat("alice"))).Passes()
				c.SiteOn(h.PortFor(name)).Get(t, "/", offered.Bearer(h.Chat("mallory"))).Blocked().Is(401)
			})
		}
		assert.NotContains(t, c.Log(), strings.Split(offered.PrivatePEM(), "\n")[1])
	})
}
