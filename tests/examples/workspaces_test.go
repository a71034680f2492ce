//go:build slow

package examples

import (
	"encoding/base64"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

// platform is the three ports, with the workspaces alice and bob behind them.
type platform struct {
	app, ide, preview h.Site
	devServer         *h.Branch
	previewPath       string
}

func startPlatform(t *testing.T, c *h.Caddy, caddyfile, controlPlane string) platform {
	c.Setenv("CONTROL_PLANE", controlPlane)
	start(t, c, "workspaces/"+caddyfile, "APP_PORT", "IDE_PORT", "PREVIEW_PORT")
	devServer := c.Upstream.Branch(t)
	c.PutRoute(t, "alice", h.To(c.Upstream.Address).With("ports", []int{devServer.Port}))
	c.PutRoute(t, "bob", h.To(c.Upstream.Address))
	return platform{
		app: c.SiteOn("APP_PORT"), ide: c.SiteOn("IDE_PORT"), preview: c.SiteOn("PREVIEW_PORT"),
		devServer: devServer, previewPath: fmt.Sprintf("/workspace/alice/port/%d", devServer.Port),
	}
}

func (p platform) with(option h.Option) platform {
	p.app, p.ide, p.preview = p.app.With(option), p.ide.With(option), p.preview.With(option)
	return p
}

// controlPlane keeps the README's contract. A cookie's value is its user, who owns the workspace
// of that name. All else goes to the recording upstream.
func controlPlane(t *testing.T, c *h.Caddy, loggedOut *sync.Map) string {
	recorder := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: c.Upstream.Address})
	mux := http.NewServeMux()
	mux.Handle("/", recorder)
	mux.HandleFunc("POST /app/login", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Set-Cookie", "workspace_session=alice; Path=/")
	})
	mux.HandleFunc("/auth/verify", func(w http.ResponseWriter, r *http.Request) {
		user := strings.TrimPrefix(r.Header.Get("Cookie"), "workspace_session=")
		audience := r.Header.Get("X-Tidepool-Audience")
		w.Header().Set("X-Tidepool-Audience", audience)
		if _, isOut := loggedOut.Load(user); isOut || (audience != "app" && audience != "svc:"+user) {
			w.WriteHeader(http.StatusForbidden)
			return
		}
		w.Header().Set("X-Authenticated-User", user)
	})
	server := httptest.NewServer(mux)
	t.Cleanup(server.Close)
	return server.Listener.Addr().String()
}

func sessionOf(user string) h.Option {
	return h.Header("Cookie", "workspace_session="+user)
}

func TestWorkspaces(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		var loggedOut sync.Map
		stranger := startPlatform(t, c, "Caddyfile", controlPlane(t, c, &loggedOut))
		alice := stranger.with(sessionOf("alice"))

		t.Run("a browser is sent to the login page, and a script gets 401", func(t *testing.T) {
			for target, site := range map[string]h.Site{
				"/app/?a=1&b=2": stranger.app, "/workspace/alice/": stranger.ide, stranger.previewPath + "/": stranger.preview,
			} {
				location := site.Get(t, target, h.Header("Accept", "text/html")).Blocked().Is(302).Header.Get("Location")
				login, err := url.Parse(location)
				require.NoError(t, err)
				assert.Equal(t, fmt.Sprintf("localhost:%d/app/login", c.Port("APP_PORT")), login.Host+login.Path)
				assert.Equal(t, "http://"+site.Address+target, login.Query().Get("return_to"))
				site.Get(t, target).Refused(401, "missing")
			}
		})

		t.Run("the control plane alone sets and reads the cookie", func(t *testing.T) {
			assert.Empty(t, stranger.app.Get(t, "/app/login").Passes().User())
			assert.Contains(t, stranger.app.Do(t, "POST", "/app/login").Is(200).Header.Get("Set-Cookie"), "workspace_session=")
			assert.Equal(t, "workspace_session=alice", alice.app.Get(t, "/api/me").Passes().Header.Get("Cookie"))
			assert.Empty(t, alice.ide.Get(t, "/workspace/alice/").Passes().Header.Get("Cookie"))
			assert.Empty(t, alice.preview.Get(t, alice.previewPath+"/").Passes().Header.Get("Cookie"))
		})

		t.Run("nobody opens another's workspace", func(t *testing.T) {
			alice.ide.Get(t, "/workspace/bob/").Refused(401, "wrong_audience")
			stranger.preview.Get(t, alice.previewPath+"/", sessionOf("bob")).Refused(401, "wrong_audience")
		})

		t.Run("a path with no workspace does not loop through the login", func(t *testing.T) {
			alice.ide.Get(t, "/", h.Header("Accept", "text/html")).Is(404)
			alice.preview.Get(t, "/workspace/alice/", h.Header("Accept", "text/html")).Is(404)
		})

		checkPlatform(t, c, alice)
		checkLimits(t, c, stranger.app.With(sessionOf("carol")), stranger.app.With(sessionOf("dave")))

		t.Run("a logout closes the terminal", func(t *testing.T) {
			terminal := alice.ide.Dial(t, "/workspace/alice/terminal")
			loggedOut.Store("alice", true)
			assert.True(t, terminal.EndsBy(soon().Add(5*time.Second)))
		})
	})
}

func basic(credentials string) h.Option {
	return h.Header("Authorization", "Basic "+base64.StdEncoding.EncodeToString([]byte(credentials)))
}

func setPassword(t *testing.T, c *h.Caddy, password string) {
	hash := c.Exec(t, "hash-password", "--plaintext", password, "--bcrypt-cost", "4").Succeeds()
	c.Setenv("PASSWORD_HASH", strings.TrimSpace(hash))
}

func TestWorkspacesWithBasicAuth(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		setPassword(t, c, "sesame")
		stranger := startPlatform(t, c, "Caddyfile.basic-auth", c.Upstream.Address)
		alice := stranger.with(basic("alice:sesame"))

		t.Run("each port asks for the password, and no upstream sees it", func(t *testing.T) {
			for target, site := range map[string]h.Site{
				"/app/": stranger.app, "/workspace/alice/": stranger.ide, stranger.previewPath + "/": stranger.preview,
			} {
				assert.Contains(t, site.Get(t, target).Blocked().Is(401).Header.Get("WWW-Authenticate"), "Basic")
				site.Get(t, target, basic("alice:wrong")).Blocked().Is(401)
				assert.Empty(t, site.Get(t, target, basic("alice:sesame")).Passes().Header.Get("Authorization"))
			}
		})

		checkPlatform(t, c, alice)
		// The file has one account, so fresh buckets take a restart.
		c.Restart(t)
		t.Run("lifecycle calls", func(t *testing.T) { checkLifecycleLimit(t, c, alice.app) })
		c.Restart(t)
		t.Run("all calls", func(t *testing.T) { checkRequestLimit(t, c, alice.app) })
	})
}

// checkPlatform holds for both variants.
func checkPlatform(t *testing.T, c *h.Caddy, alice platform) {
	forged := alice.with(h.Header("X-Authenticated-User", "root"))

	t.Run("the control plane has /api and /app", func(t *testing.T) {
		for _, path := range []string{"/api/workspaces", "/app/settings"} {
			arrival := forged.app.Get(t, path).Passes()
			assert.Equal(t, path, arrival.Target)
			assert.Equal(t, "alice", arrival.User())
		}
		assert.Equal(t, "/app/", alice.app.Get(t, "/").Is(302).Header.Get("Location"))
		alice.app.Get(t, "/auth/verify").Blocked().Is(404)
		alice.app.Get(t, "/workspace/alice/").Blocked().Is(404)
	})

	t.Run("the IDE and the preview each have their own port", func(t *testing.T) {
		ide := forged.ide.Get(t, "/workspace/alice/main.js?v=1").Passes()
		assert.Equal(t, []string{c.Upstream.Address, "/main.js?v=1", "alice"}, []string{ide.Address, ide.Target, ide.User()})
		preview := forged.preview.Get(t, alice.previewPath+"/index.html").Passes()
		assert.Equal(t, []string{alice.devServer.Address, "/index.html", "alice"}, []string{preview.Address, preview.Target, preview.User()})

		assert.Equal(t, c.Upstream.Address, alice.ide.Get(t, alice.previewPath+"/").Passes().Address)
		alice.preview.Get(t, "/workspace/alice/port/1024/").Refused(404, "no_route")
	})

	t.Run("a preview's page reaches neither the API nor a terminal", func(t *testing.T) {
		page := alice.with(h.Header("Origin", "http://"+alice.preview.Address))
		page.app.Do(t, "POST", "/api/workspaces").Blocked().Is(403)
		page.ide.Get(t, "/workspace/alice/terminal", h.Handshake()).Blocked().Is(403)
		page.preview.Do(t, "POST", alice.previewPath+"/form").Passes()
	})

	t.Run("no proxy is trusted to name the site's origin", func(t *testing.T) {
		claimed := alice.ide.With(h.Header("X-Forwarded-Proto", "https"), h.Header("X-Forwarded-Host", "other.test"))
		claimed.Do(t, "POST", "/workspace/alice/save", h.Header("Origin", "https://other.test")).Blocked().Is(403)
	})

	t.Run("a terminal outlives a reload and another workspace", func(t *testing.T) {
		terminal := alice.ide.With(h.Header("Origin", "http://"+alice.ide.Address)).Dial(t, "/workspace/alice/terminal")
		c.DeleteRoute(t, "bob")
		reload(t, c)
		assert.NoError(t, terminal.Echo())
	})
}

func checkLimits(t *testing.T, c *h.Caddy, oneUser, another h.Site) {
	t.Run("lifecycle calls", func(t *testing.T) { checkLifecycleLimit(t, c, oneUser) })
	t.Run("all calls", func(t *testing.T) { checkRequestLimit(t, c, another) })
	t.Run("each user has their own allowance", func(t *testing.T) {
		oneUser.Get(t, "/api/workspaces").Passes()
	})
}

func checkLifecycleLimit(t *testing.T, c *h.Caddy, user h.Site) {
	calls := [][2]string{
		{"POST", "/api/workspaces"}, {"DELETE", "/api/workspaces/w1"},
		{"POST", "/api/workspaces/w1/start"}, {"POST", "/api/workspaces/w1/Stop/"},
	}
	sent := 0
	assertAllowance(t, 30, 2*time.Second, func() *h.Reply {
		if sent == 10 {
			assert.Zero(t, c.LogCount("lifecycle-soft"))
		}
		call := calls[sent%len(calls)]
		sent++
		return user.Do(t, call[0], call[1])
	})
	c.AwaitLog(t, "lifecycle-soft")
	user.Get(t, "/api/workspaces").Passes()
	user.Do(t, "POST", "/api/workspaces/w1/files").Passes()
}

func checkRequestLimit(t *testing.T, c *h.Caddy, user h.Site) {
	sent := 0
	assertAllowance(t, 300, 200*time.Millisecond, func() *h.Reply {
		if sent++; sent == 61 {
			assert.Zero(t, c.LogCount("requests-soft"))
		}
		return user.Get(t, "/api/workspaces")
	})
	c.AwaitLog(t, "requests-soft")
}
