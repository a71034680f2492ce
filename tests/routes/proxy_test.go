package routes

import (
	"bufio"
	"crypto/rand"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

// serve starts an upstream with a handler of the test's own, and returns its address.
func serve(t *testing.T, handler http.HandlerFunc) string {
	server := httptest.NewServer(handler)
	t.Cleanup(func() {
		server.CloseClientConnections()
		server.Close()
	})
	return server.Listener.Addr().String()
}

func TestProxy(t *testing.T) {
	caddyfile := edge() +
		h.SiteBlock("PORT_OPEN", pathPatterns, proxy) +
		h.SiteBlock("PORT_OPTIONS", pathPatterns, ownerAuth,
			"tidepool_proxy {\nheader_up X-Workspace {tidepool.name}\nheader_down X-Edge yes\ntransport http {\ndial_timeout 5s\n}\n}") +
		h.SiteBlock("PORT_ERRORS", pathPatterns, ownerAuth, proxy, `handle_errors {`, `respond "{err.status_code}:{tidepool.reason}"`, "}")

	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, caddyfile)
		preview := c.Upstream.Branch(t)
		c.PutRoute(t, "alice", h.To(c.Upstream.Address).With("ports", []int{preview.Port}))
		alice := c.Site().With(h.Owner("alice"))
		prefixes := []string{"/ws/alice", strings.TrimSuffix(portPath("alice", preview.Port), "/")}

		t.Run("the prefix is stripped and the rest passes byte for byte", func(t *testing.T) {
			for _, prefix := range prefixes {
				for _, rest := range []string{
					"/", "/lab/Tree", "//a//b/", "/a%2Fb/%2f", "/%41%7e%20", "/caf%C3%A9", "/a;b=c,d:@!$&'()*+", "/100%25", "/.hidden/...",
					"/ws/alice/x", "/?", "/x?a=1&a=2&b=%2f+%20&c", "/x?next=/../y", "/[a]/%2F",
				} {
					arrival := alice.Get(t, prefix+rest).Passes()
					assert.Equal(t, rest, arrival.Target)
					assert.Equal(t, []string{prefix}, arrival.Header.Values("X-Forwarded-Prefix"))
				}
			}
		})

		t.Run("an encoded prefix is stripped too", func(t *testing.T) {
			assert.Equal(t, "/%61", alice.Get(t, "/w%73/%61lice/%61").Passes().Target)
		})

		// Browsers may leave these raw, and Go then encodes the whole path anew from its decoded form.
		t.Run("a character that should have been encoded changes nothing around it", func(t *testing.T) {
			for rest, want := range map[string]string{"/a%2Fb/c|d": "/a%2Fb/c%7Cd", "/a%2fb/^": "/a%2fb/%5E"} {
				assert.Equal(t, want, alice.Get(t, "/ws/alice"+rest).Passes().Target)
				assert.Equal(t, want, c.SiteOn("PORT_HOST").Get(t, rest, h.Host("alice.ws.test"), h.Owner("alice")).Passes().Target)
			}
		})

		t.Run("the upstream gets the identity and not the credential", func(t *testing.T) {
			arrival := alice.Get(t, "/ws/alice/", h.Header("X-Authenticated-User", "bob")).Passes()
			assert.Equal(t, "alice", arrival.User())
			assert.Empty(t, arrival.Header.Values("Authorization"))
			assert.Equal(t, "/x?a=1&b=2", c.Site().Get(t, "/ws/alice/x?a=1&token="+tokenOf("alice")+"&b=2").Passes().Target)
		})

		t.Run("a client cannot set or remove the prefix", func(t *testing.T) {
			forged := h.Header("X-Forwarded-Prefix", "/forged")
			for _, option := range []h.Option{forged, h.Header("Connection", "X-Forwarded-Prefix")} {
				assert.Equal(t, []string{"/ws/alice"}, alice.Get(t, "/ws/alice/", option).Passes().Header.Values("X-Forwarded-Prefix"))
			}
			arrival := c.SiteOn("PORT_HOST").Get(t, "/", h.Host("alice.ws.test"), h.Owner("alice"), forged).Passes()
			assert.Empty(t, arrival.Header.Values("X-Forwarded-Prefix"))
		})

		t.Run("with no tidepool_auth a forged identity is still removed", func(t *testing.T) {
			assert.Empty(t, c.SiteOn("PORT_OPEN").Get(t, "/ws/alice/", h.Header("X-Authenticated-User", "bob")).Passes().User())
		})

		t.Run("the bare prefix redirects, query kept", func(t *testing.T) {
			for _, prefix := range prefixes {
				for _, query := range []string{"", "?a=1&b=%2F"} {
					assert.Equal(t, prefix+"/"+query, alice.Get(t, prefix+query).Is(308).Blocked().Header.Get("Location"))
				}
			}
			c.Site().Get(t, "/ws/alice").Refused(401, "missing")
		})

		t.Run("a link with a token survives the redirect", func(t *testing.T) {
			location := c.Site().Get(t, "/ws/alice?a=1&token="+tokenOf("alice")).Is(308).Header.Get("Location")
			assert.Equal(t, "/?a=1", c.Site().Get(t, location).Passes().Target)
		})

		t.Run("a WebSocket on the bare prefix is not redirected", func(t *testing.T) {
			socket := alice.Dial(t, "/ws/alice")
			assert.Equal(t, "/", socket.Arrival.Target)
			assert.NoError(t, socket.Echo())
		})

		t.Run("a WebSocket takes its token as a subprotocol", func(t *testing.T) {
			socket := c.Site().Dial(t, "/ws/alice/terminal", "tty", tokenOf("alice"))
			assert.Equal(t, "tty", socket.Arrival.Header.Get("Sec-WebSocket-Protocol"))
			assert.NoError(t, socket.Echo())
			assert.NoError(t, c.Site().Dial(t, "/ws/alice/terminal", tokenOf("alice")).Echo())
		})

		t.Run("an unknown name or port gets 404 only after authentication", func(t *testing.T) {
			unlisted := c.Upstream.Branch(t)
			for path, name := range map[string]string{"/ws/ghost/": "ghost", "/ws/ghost": "ghost", portPath("alice", unlisted.Port): "alice"} {
				c.Site().Get(t, path, h.Owner(name)).Refused(404, "no_route")
				assert.Equal(t, c.Site().Get(t, "/ws/alice/").Body, c.Site().Get(t, path).Refused(401, "missing").Body)
				c.Site().Get(t, path, h.Owner("bob")).Refused(401, "wrong_audience")
			}
			c.SiteOn("PORT_OPEN").Get(t, "/elsewhere").Refused(404, "no_route")
		})

		t.Run("a port with nothing listening gives 502 until something does", func(t *testing.T) {
			app, port := c.Upstream.ClosedBranch(t), c.Upstream.ClosedBranch(t)
			c.PutRoute(t, "late", h.To(app.Address).With("ports", []int{port.Port}))
			for path, branch := range map[string]*h.Branch{"/ws/late/": app, portPath("late", port.Port): port} {
				for range 10 {
					c.Site().Get(t, path, h.Owner("late")).Is(502)
					alice.Get(t, "/ws/alice/").Passes()
				}
				branch.Open(t)
				assert.Equal(t, branch.Address, c.Site().Get(t, path, h.Owner("late")).Passes().Address)
			}
		})

		t.Run("a 502 logs no token", func(t *testing.T) {
			token := tokenOf("dead")
			c.PutRoute(t, "dead", h.To(c.SiteOn("PORT_CLOSED").Address))
			c.Site().Get(t, "/ws/dead/?token="+token).Is(502)
			c.AwaitLog(t, "route dead")
			assert.NotContains(t, c.Log(), token)
		})

		t.Run("error routes get the 404 and the 502", func(t *testing.T) {
			c.PutRoute(t, "dead", h.To(c.SiteOn("PORT_CLOSED").Address))
			assert.Equal(t, "404:no_route", c.SiteOn("PORT_ERRORS").Get(t, "/ws/ghost/", h.Owner("ghost")).Body)
			assert.Regexp(t, "^502:", c.SiteOn("PORT_ERRORS").Get(t, "/ws/dead/", h.Owner("dead")).Body)
		})

		t.Run("methods and bodies arrive whole", func(t *testing.T) {
			body := strings.Repeat(rand.Text(), 100_000)
			for _, method := range []string{http.MethodPost, http.MethodPatch, "PROPFIND"} {
				arrival := alice.Do(t, method, "/ws/alice/upload", h.Body("text/plain", body)).Passes()
				assert.Equal(t, method, arrival.Method)
				assert.True(t, body == string(arrival.Body), "%d of %d bytes", len(arrival.Body), len(body))
			}
		})

		t.Run("it takes reverse_proxy's options", func(t *testing.T) {
			reply := c.SiteOn("PORT_OPTIONS").Get(t, "/ws/alice/", h.Owner("alice"))
			assert.Equal(t, "alice", reply.Passes().Header.Get("X-Workspace"))
			assert.Equal(t, "yes", reply.Header.Get("X-Edge"))
		})

		t.Run("an upstream can be a name", func(t *testing.T) {
			c.PutRoute(t, "named", h.To(fmt.Sprintf("localhost:%d", preview.Port)))
			assert.Equal(t, preview.Address, c.Site().Get(t, "/ws/named/", h.Owner("named")).Passes().Address)
		})

		t.Run("no reply is buffered", func(t *testing.T) {
			c.PutRoute(t, "slow", h.To(serve(t, func(w http.ResponseWriter, r *http.Request) {
				if r.URL.Path == "/known-length" {
					w.Header().Set("Content-Length", "100")
				}
				_, _ = io.WriteString(w, "first\n")
				_ = http.NewResponseController(w).Flush()
				<-r.Context().Done()
			})))
			client := http.Client{Timeout: 20 * time.Second}
			for _, path := range []string{"/known-length", "/chunked"} {
				response, err := client.Get("http://" + c.SiteOn("PORT_OPEN").Address + "/ws/slow" + path)
				require.NoError(t, err, path)
				line, err := bufio.NewReader(response.Body).ReadString('\n')
				assert.NoError(t, err, path)
				assert.Equal(t, "first\n", line)
				assert.NoError(t, response.Body.Close())
			}
		})
	})
}
