package sessions

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

func TestLinksClearOutTheOldestSessions(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, h.AppEdge(sharedSession, "", ""))
		jar := []string{"theme=" + strings.Repeat("x", 500)}
		for index := range 120 {
			name := fmt.Sprint("ws", index)
			c.PutRoute(t, name, h.To(c.Upstream.Address))
			link := c.OnHost(name).Get(t, "/?token="+h.RouteToken("alice", name), h.Navigation, h.Header("Cookie", strings.Join(jar, "; "))).Is(303)
			for _, line := range link.Header.Values("Set-Cookie") {
				cookie, err := http.ParseSetCookie(line)
				require.NoError(t, err)
				require.Equal(t, []string{"ws.test", "/"}, []string{cookie.Domain, cookie.Path})
				jar = slices.DeleteFunc(jar, func(pair string) bool { return strings.HasPrefix(pair, cookie.Name+"=") })
				if cookie.MaxAge > 0 {
					jar = append(jar, cookie.Name+"="+cookie.Value)
				}
			}
			require.Less(t, len(strings.Join(jar[1:], "; ")), 4096)
		}
		require.Greater(t, len(jar), 15)
		assert.True(t, strings.HasPrefix(jar[0], "theme="))
		all := h.Header("Cookie", strings.Join(jar, "; "))
		for index := 121 - len(jar); index < 120; index++ {
			c.OnHost("ws", index).Get(t, "/", all).Passes()
		}
		c.OnHost("ws0").Get(t, "/", all).Refused(401, "missing")
	})
}

func TestFramedBy(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, h.AppEdge("session {\nframed_by https://app.cp.test https://<name>.cp.test\n}", "", ""))
		address, _ := h.StartMirror(t)
		c.PutRoute(t, "alice", h.To(address).With("ports", []int{5173}))
		link := c.OnHost("alice").Get(t, "/?token="+h.RouteToken("alice", "alice"), h.Navigation).Is(303)
		assert.Contains(t, link.Header.Get("Set-Cookie"), "; HttpOnly; SameSite=None; Secure; Partitioned")

		cookie := c.SignInOnHost(t, "alice")
		policies := c.OnHost("alice").Get(t, "/?Content-Security-Policy=img-src+*", cookie).Is(200).Header.Values("Content-Security-Policy")
		assert.Equal(t, []string{"img-src *", "frame-ancestors 'self' https://app.cp.test https://alice.cp.test"}, policies)
		c.OnHost("alice").Do(t, "POST", "/", cookie, h.Header("Origin", "https://app.cp.test")).Refused(403, "cross_origin")

		odd := c.Owner("alice").Get(t, "/ws/alice/", h.Host("a;script-src*")).Is(200)
		assert.NotContains(t, odd.Header.Get("Content-Security-Policy"), ";")
	})
}
