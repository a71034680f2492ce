package apps

import (
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

// recipe is the first Caddyfile under a heading of the manual, moved to {$PORT_HOST} and ws.test.
func recipe(t *testing.T, heading string) string {
	page, err := os.ReadFile(h.RepoPath(t, "docs/apps.md"))
	require.NoError(t, err)
	match := regexp.MustCompile("(?s)## " + heading + "\n.*?```caddyfile\n(.*?)```").FindSubmatch(page)
	require.NotNil(t, match)
	site := strings.NewReplacer("*.ws.example.com {", "http://:{$PORT_HOST} {", "example.com", "test").Replace(string(match[1]))
	return fmt.Sprintf("{\ntidepool {\nsecret %q\n}\n}\n%s", h.Secret, site)
}

func TestTheRecipeForALinkToOnePort(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		shown, hidden := c.Upstream.Branch(t), c.Upstream.Branch(t)
		c.Start(t, recipe(t, "A link for one port"))
		c.PutRoute(t, "alice", h.To(c.Upstream.Address).With("ports", []int{shown.Port, hidden.Port}))
		audience := fmt.Sprint("alice:", shown.Port)
		link := c.OnHost(shown.Port, "-alice").Get(t, "/?token="+h.RouteToken("guest", audience), h.Navigation).Is(303)
		pair, _, _ := strings.Cut(link.Header.Get("Set-Cookie"), ";")
		for _, guest := range []h.Option{h.Header("Cookie", pair), h.Bearer(h.RouteToken("guest", audience))} {
			c.OnHost(shown.Port, "-alice").Get(t, "/", guest).Passes()
			c.OnHost(hidden.Port, "-alice").Get(t, "/", guest).Blocked().Is(401)
			c.OnHost("alice").Get(t, "/", guest).Blocked().Is(401)
		}
		c.OnHost(hidden.Port, "-alice").Get(t, "/", c.SignInOnHost(t, "alice")).Passes()

		c.CLI(t, "revoke", "--aud", "svc:alice").Succeeds()
		c.OnHost(shown.Port, "-alice").Get(t, "/", h.Header("Cookie", pair)).Passes()
		c.CLI(t, "revoke", "--aud", "svc:"+audience).Succeeds()
		c.OnHost(shown.Port, "-alice").Get(t, "/", h.Header("Cookie", pair)).Refused(401, "revoked")
	})
}

func TestTheRecipeForServersThatCheckTheHost(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		port, other := c.Upstream.Branch(t), c.Upstream.Branch(t)
		c.Start(t, strings.ReplaceAll(recipe(t, "Vite"), "5173", fmt.Sprint(port.Port)))
		c.PutRoute(t, "alice", h.To(c.Upstream.Address).With("ports", []int{port.Port, other.Port}))
		cookie := c.SignInOnHost(t, "alice")
		assert.Equal(t, fmt.Sprint("localhost:", port.Port), c.OnHost(port.Port, "-alice").Get(t, "/", cookie).Passes().Host)
		assert.Equal(t, fmt.Sprint(other.Port, "-alice.ws.test"), c.OnHost(other.Port, "-alice").Get(t, "/", cookie).Passes().Host)
		assert.Equal(t, "alice.ws.test", c.OnHost("alice").Get(t, "/", cookie).Passes().Host)
	})
}
