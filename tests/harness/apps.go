package harness

import (
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/stretchr/testify/require"
)

// Navigation marks a request as a browser's for a page.
var Navigation = Header("Sec-Fetch-Mode", "navigate")

// AppEdge routes by path on {$PORT} and by host on {$PORT_HOST}. The arguments are further lines of
// tidepool_auth and of tidepool_proxy, and further directives.
func AppEdge(auth, proxy, more string) string {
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
}`, Secret, auth, proxy, more)
}

// OnHost is a client of a host of [AppEdge], with this label.
func (c *Caddy) OnHost(label ...any) Site {
	return c.SiteOn("PORT_HOST").With(Host(fmt.Sprint(label...) + ".ws.test"))
}

// SignInOnHost returns the cookie that a link to a workspace's host sets.
func (c *Caddy) SignInOnHost(t testing.TB, name string) Option {
	t.Helper()
	cookie, err := http.ParseSetCookie(c.OnHost(name).Get(t, "/?token="+RouteToken(name, name), Navigation).Is(303).Header.Get("Set-Cookie"))
	require.NoError(t, err)
	return Header("Cookie", cookie.Name+"="+cookie.Value)
}

// StartMirror runs an app whose reply has the query's parameters as its headers.
func StartMirror(t testing.TB) (address string, port int) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		for name, values := range r.URL.Query() {
			w.Header()[name] = values
		}
	}))
	t.Cleanup(server.Close)
	return server.Listener.Addr().String(), server.Listener.Addr().(*net.TCPAddr).Port
}
