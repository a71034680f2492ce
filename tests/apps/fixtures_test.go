// Package apps tests what ordinary apps need of the edge, by sending what a browser would.
package apps

import (
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

const secret = "the secret that the app tests share: 0123456789abcdef"

var navigation = h.Header("Sec-Fetch-Mode", "navigate")

// edge routes by path on {$PORT} and by host on {$PORT_HOST}. The arguments are further lines of
// tidepool_auth and of tidepool_proxy, and further directives.
func edge(auth, proxy, more string) string {
	return fmt.Sprintf(`{
	servers {
		protocols h1 h2c
		trusted_proxies static 127.0.0.1
	}
	tidepool {
		secret %q
	}
}
(workspace) {
	tidepool_auth {
		audience svc:<name>
		shared_origin
		%s
	}
	tidepool_proxy {
		%s
	}
	%s
}
http://:{$PORT} {
	tidepool_route path /ws/<name>
	tidepool_route path /ws/<name>/port/<port>
	import workspace
}
http://:{$PORT_HOST} {
	tidepool_route host <name>.ws.test
	tidepool_route host <port>-<name>.ws.test
	import workspace
}`, secret, auth, proxy, more)
}

func token(user, name string) string { return h.HMAC(secret).Sign(h.Claims(user, "svc:"+name)) }

func owner(c *h.Caddy, name string) h.Site { return c.Site().With(h.Bearer(token(name, name))) }

func onHost(c *h.Caddy, label ...any) h.Site {
	return c.SiteOn("PORT_HOST").With(h.Host(fmt.Sprint(label...) + ".ws.test"))
}

func from(label ...any) h.Option {
	return h.Header("Origin", "http://"+fmt.Sprint(label...)+".ws.test")
}

// signIn returns the cookie that a link to a workspace's host sets.
func signIn(t *testing.T, c *h.Caddy, name string) h.Option {
	t.Helper()
	cookie, err := http.ParseSetCookie(onHost(c, name).Get(t, "/?token="+token(name, name), navigation).Is(303).Header.Get("Set-Cookie"))
	require.NoError(t, err)
	return h.Header("Cookie", cookie.Name+"="+cookie.Value)
}

// startMirror runs an app whose reply has the query's parameters as its headers.
func startMirror(t *testing.T) (address string, port int) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		for name, values := range r.URL.Query() {
			w.Header()[name] = values
		}
	}))
	t.Cleanup(server.Close)
	return server.Listener.Addr().String(), server.Listener.Addr().(*net.TCPAddr).Port
}
