package sessions

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

// platform has one cookie of each kind, and each way to reach an upstream.
func platform(upstream string) string {
	proxy := "reverse_proxy " + upstream
	return h.Global() +
		h.SiteBlock("PORT_SESSION", appAuth("public /open", "allow_preflight"), proxy) +
		h.SiteBlock("PORT_ALLOWING", appAuth("allow_origin "+previewOrigin, "allow_preflight"), proxy) +
		h.SiteBlock("PORT_TRUSTED", appAuth("keep_credential"), proxy) +
		h.SiteBlock("PORT_CONTROL", verifyAuth("1h", "keep_credential", "public /login"), proxy) +
		h.SiteBlock("PORT_JWT", h.Auth("audience svc:app", "from cookie jwt"), proxy) +
		h.SiteBlock("PORT_TOKENS", h.Auth("audience svc:app"), proxy) +
		h.SiteBlock("PORT_TWICE", "route {", appAuth(), appAuth(), proxy, "}") +
		h.SiteBlock("PORT_ROUTED", workspaces("session ws", "path /ws/<name>")) +
		h.SiteBlock("PORT_PROXY", "tidepool_route path /ws/<name>", "tidepool_proxy")
}

// passage is a way to an upstream that is not trusted.
type passage struct {
	site h.Site
	path string
}

func passages(t *testing.T, c *h.Caddy, upstream string) map[string]passage {
	c.PutRoute(t, "alice", h.To(upstream))
	c.PutRoute(t, "demo", h.To(upstream).With("public", true))
	session, routed := cookies(signIn(t, c.SiteOn("PORT_SESSION"))), c.SiteOn("PORT_ROUTED")
	return map[string]passage{
		"a session":              {c.SiteOn("PORT_SESSION").With(session), "/"},
		"a public path":          {c.SiteOn("PORT_SESSION"), "/open"},
		"a JWT in a cookie":      {c.SiteOn("PORT_JWT").With(cookies("jwt=" + link("alice", "svc:app"))), "/"},
		"a block with no cookie": {c.SiteOn("PORT_TOKENS").With(h.Bearer(link("alice", "svc:app"))), "/"},
		"two blocks":             {c.SiteOn("PORT_TWICE").With(session), "/"},
		"a route":                {routed.With(cookies(pair(redeem(t, routed, "/ws/alice/", link("alice", "svc:alice"))))), "/ws/alice/"},
		"a public route":         {routed, "/ws/demo/"},
		"tidepool_proxy alone":   {c.SiteOn("PORT_PROXY"), "/ws/alice/"},
	}
}

func TestCookiesAreKeptFromUpstreams(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		plane := newControlPlane(t, c)
		c.Start(t, platform("{$UPSTREAM}"))
		sid := plane.issue(user("alice"))
		const others = `theme="a b";sid2=1;  xsid=2; tidepool_session_x=3; flag`
		all := cookies("tidepool_session=a", others, sid, "jwt=b", "ws=c", "ws_0123abcd=d", "tidepool_session_89abcdef=e")

		for name, way := range passages(t, c, c.Upstream.Address) {
			t.Run(name, func(t *testing.T) {
				assert.Equal(t, []string{others}, way.site.Get(t, way.path, all).Passes().Header.Values("Cookie"))
				assert.Equal(t, []string{others}, way.site.With(all).Dial(t, way.path).Arrival.Header.Values("Cookie"))
				assert.NotContains(t, way.site.Get(t, way.path, cookies(sid), cookies("ws=c")).Passes().Header, "Cookie")
			})
		}

		t.Run("a preflight", func(t *testing.T) {
			reply := c.SiteOn("PORT_SESSION").Do(t, http.MethodOptions, "/", all, origin(previewOrigin), h.Header("Access-Control-Request-Method", "PUT"))
			assert.Equal(t, others, reply.Passes().Header.Get("Cookie"))
		})

		t.Run("keep_credential passes the block's own cookie alone", func(t *testing.T) {
			for _, path := range []string{"/", "/login"} {
				assert.Equal(t, others+"; "+sid, c.SiteOn("PORT_CONTROL").Get(t, path, all).Passes().Header.Get("Cookie"))
			}
			trusted := c.SiteOn("PORT_TRUSTED")
			session := signIn(t, trusted)
			assert.Equal(t, session, trusted.Get(t, "/", cookies("tidepool_session=planted", sid, session)).Passes().Header.Get("Cookie"))
		})
	})
}

// scripted is an upstream that answers with the header lines in ?line=, byte for byte, under each
// ?status= in turn.
func scripted(w http.ResponseWriter, r *http.Request) {
	conn, _, err := http.NewResponseController(w).Hijack()
	if err != nil {
		return
	}
	defer func() { _ = conn.Close() }()
	for _, status := range r.URL.Query()["status"] {
		framing := map[string]string{"101": "Connection: Upgrade\r\nUpgrade: websocket\r\n", "103": ""}
		lines, isInterim := framing[status]
		if !isInterim {
			lines = "Connection: close\r\nContent-Length: 0\r\n"
		}
		_, _ = fmt.Fprintf(conn, "HTTP/1.1 %s Scripted\r\n%s%s\r\n\r\n", status, lines, strings.Join(r.URL.Query()["line"], "\r\n"))
	}
}

func script(lines []string, statuses ...string) string {
	return "?" + url.Values{"line": lines, "status": statuses}.Encode()
}

var forbiddenCookies = []string{
	"Set-Cookie: tidepool_session=x; Path=/; HttpOnly",
	"Set-Cookie: tidepool_session=; Max-Age=0",
	"Set-Cookie: tidepool_session_0123abcd=x; Domain=ws.test",
	"set-cookie:\tws = x",
	"Set-Cookie: jwt=x",
	"Set-Cookie : jwt=x",
	"Set-Cookie:\r\n jwt=folded",
	// A cookie with no name comes back as its value.
	"Set-Cookie: =tidepool_session=x",
	// Servers read these as the session's name.
	"Set-Cookie: JWT=x",
	"Set-Cookie: %6Awt=x",
	"Set-Cookie: tidepool.session=x",
}

func TestRepliesCannotTouchSessions(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		serveOn(t, c, "PORT_SCRIPTED", http.HandlerFunc(scripted))
		upstream := c.SiteOn("PORT_SCRIPTED").Address
		c.Start(t, platform(upstream))
		kept := []string{"theme=dark; Path=/", "sid2=sid=1"}
		lines := append([]string{"Set-Cookie: " + kept[0], "Set-Cookie: sid=x", "Set-Cookie: " + kept[1]}, forbiddenCookies...)

		for name, way := range passages(t, c, upstream) {
			t.Run(name, func(t *testing.T) {
				for status, reply := range map[int]*h.Reply{
					200: way.site.Get(t, way.path+script(lines, "200")),
					302: way.site.Get(t, way.path+script(lines, "302")),
					500: way.site.Get(t, way.path+script(lines, "500")),
					101: way.site.Get(t, way.path+script(lines, "101"), h.Handshake()),
					103: way.site.Get(t, way.path+script(lines, "103", "200")),
				} {
					assert.Equal(t, kept, reply.Is(status).Header.Values("Set-Cookie"), status)
					assert.NotContains(t, reply.Header, "Set-Cookie ", status)
				}
				for sent, want := range map[string]string{`"cookies"`: "", `"cache", "cookies"`: `"cache"`, `"*"`: `"cache", "storage"`} {
					reply := way.site.Get(t, way.path+script([]string{"Clear-Site-Data: " + sent}, "200")).Is(200)
					assert.Equal(t, want, strings.Join(reply.Header.Values("Clear-Site-Data"), ", "))
				}
			})
		}

		t.Run("the reply that follows early hints", func(t *testing.T) {
			conn, err := net.Dial("tcp", c.SiteOn("PORT_SESSION").Address)
			require.NoError(t, err)
			defer func() { _ = conn.Close() }()
			require.NoError(t, conn.SetDeadline(time.Now().Add(time.Minute)))
			_, err = io.WriteString(conn, "GET /open"+script(lines, "103", "103", "200")+" HTTP/1.1\r\nHost: app.test\r\n\r\n")
			require.NoError(t, err)
			replies := bufio.NewReader(conn)
			for _, status := range []int{103, 103, 200} {
				response, err := http.ReadResponse(replies, nil)
				require.NoError(t, err)
				assert.Equal(t, status, response.StatusCode)
				assert.Equal(t, kept, response.Header.Values("Set-Cookie"))
			}
		})

		t.Run("keep_credential may set the block's own cookie alone", func(t *testing.T) {
			reply := c.SiteOn("PORT_CONTROL").Get(t, "/login"+script(lines, "200")).Is(200)
			assert.Equal(t, []string{kept[0], "sid=x", kept[1]}, reply.Header.Values("Set-Cookie"))
		})
	})
}

func TestCORSGrants(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		serveOn(t, c, "PORT_SCRIPTED", http.HandlerFunc(scripted))
		c.Start(t, platform("127.0.0.1:{$PORT_SCRIPTED}")+
			h.SiteBlock("PORT_HEADER", "header Access-Control-Allow-Origin *", appAuth(), toUpstream)+
			h.SiteBlock("PORT_DEFERRED", "header >Access-Control-Allow-Origin *", appAuth(), toUpstream))
		bearer, preflight := h.Bearer(link("alice", "svc:app")), h.Header("Access-Control-Request-Method", "PUT")
		session := signIn(t, c.SiteOn("PORT_SESSION"))
		const other = "http://other.test"

		for _, each := range []struct {
			name, port, method, from, granted string
			isKept                            bool
		}{
			{"a reflected origin", "PORT_SESSION", "GET", other, other, false},
			{"a wildcard", "PORT_SESSION", "GET", other, "*", false},
			{"null", "PORT_SESSION", "GET", "null", "null", false},
			{"a preflight, which has no cookie", "PORT_SESSION", "OPTIONS", other, other, true},
			{"a trusted upstream", "PORT_TRUSTED", "GET", other, other, false},
			{"a control plane", "PORT_CONTROL", "GET", other, other, false},
			{"an allowed origin", "PORT_ALLOWING", "GET", previewOrigin, previewOrigin, true},
			{"its preflight", "PORT_ALLOWING", "OPTIONS", previewOrigin, previewOrigin, true},
			{"a wildcard to it", "PORT_ALLOWING", "GET", previewOrigin, "*", true},
			{"another origin beside it", "PORT_ALLOWING", "GET", other, other, false},
			{"a wildcard to another", "PORT_ALLOWING", "GET", other, "*", false},
			{"a grant to another on its request", "PORT_ALLOWING", "GET", previewOrigin, other, false},
			{"a block that takes no cookie", "PORT_TOKENS", "GET", other, other, true},
		} {
			t.Run(each.name, func(t *testing.T) {
				grants := []string{
					"Access-Control-Allow-Origin: " + each.granted, "Access-Control-Allow-Credentials: true",
					"Access-Control-Allow-Methods: PUT", "Access-Control-Allow-Headers: x-a", "Access-Control-Expose-Headers: x-b",
					"Access-Control-Max-Age: 60", "Access-Control-Allow-Private-Network: true",
				}
				// Only a navigation gets past the origin rule with a cookie.
				credentials := []h.Option{bearer, cookies("sid=x")}
				if each.method == "GET" && each.port != "PORT_TOKENS" && each.port != "PORT_CONTROL" {
					credentials = []h.Option{cookies(session), h.Navigation}
				}
				reply := c.SiteOn(each.port).With(credentials...).Do(t, each.method, "/"+script(grants, "200"), origin(each.from), preflight).Is(200)
				for _, line := range grants {
					name, value, _ := strings.Cut(line, ": ")
					if each.isKept {
						assert.Equal(t, value, reply.Header.Get(name))
					} else {
						assert.NotContains(t, reply.Header, name)
					}
				}
			})
		}

		t.Run("the config's own grant holds if it is deferred", func(t *testing.T) {
			for port, want := range map[string]string{"PORT_HEADER": "", "PORT_DEFERRED": "*"} {
				assert.Equal(t, want, c.SiteOn(port).Get(t, "/", cookies(session)).Is(200).Header.Get("Access-Control-Allow-Origin"), port)
			}
		})

		t.Run("a JWT in a cookie", func(t *testing.T) {
			reply := c.SiteOn("PORT_JWT").Get(t, "/"+script([]string{"Access-Control-Allow-Origin: *"}, "200"), cookies("jwt="+link("alice", "svc:app")))
			assert.NotContains(t, reply.Is(200).Header, "Access-Control-Allow-Origin")
		})
	})
}
