package sessions

import (
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

// steeringPaths would name another host if they were copied into a Location.
var steeringPaths = []string{
	"//other.test/", "///other.test/", `/\other.test/`, `/\/other.test`, "/%2Fother.test/", "/%5Cother.test/", "/%09/other.test/",
	"/@other.test/", "/http://other.test/", "/%0d%0aLocation:%20//other.test/",
}

// destination resolves a Location as a browser on app.test does, for which \ is /.
func destination(t *testing.T, reply *h.Reply) *url.URL {
	t.Helper()
	require.Len(t, reply.Header.Values("Location"), 1, "%v", reply)
	location := strings.NewReplacer(`\`, "/", "\t", "").Replace(reply.Header.Get("Location"))
	require.False(t, strings.HasPrefix(location, "//"), "Location: %s", location)
	resolved, err := (&url.URL{Scheme: "http", Host: "app.test", Path: "/"}).Parse(location)
	require.NoError(t, err)
	return resolved
}

func returnTo(t *testing.T, reply *h.Reply) string {
	t.Helper()
	values := destination(t, reply.Is(302).Blocked()).Query()["return_to"]
	require.Len(t, values, 1)
	return values[0]
}

func TestLoginURL(t *testing.T) {
	suite := h.Suite{Global: h.GlobalSecret}
	block := appAuth("login_url https://id.test/login")
	page := []h.Option{h.Host("app.test:8081"), h.Navigation}

	suite.Case("return_to keeps the whole URL", block, func(t *testing.T, s h.Site) {
		const target = "/a%20b/c%2Fd?folder=/home/x&y=1%262&z=a+b&return_to=//other.test&flag"
		reply := s.Get(t, target, page...)
		assert.Equal(t, "http://app.test:8081"+target, returnTo(t, reply))
		assert.Regexp(t, `^https://id\.test/login\?return_to=[\w%.~-]+$`, reply.Header.Get("Location"))
		assert.Equal(t, "no-store", reply.Header.Get("Cache-Control"))
	})

	sources := appAuth("login_url /login", "from query key")
	suite.Case("return_to holds no credential", sources, func(t *testing.T, s h.Site) {
		token := link("alice", "svc:other")
		reply := s.Get(t, "/?a=1&token=opaque&%74oken=opaque&key=opaque&key="+token+"&jwt="+token+"&b=2", page...)
		assert.Equal(t, "http://app.test:8081/?a=1&b=2", returnTo(t, reply))
	})

	rewritten := "handle_path /outer/* {\n" + block + toUpstream + "\n}"
	suite.Case("return_to is the URL before a rewrite", rewritten, func(t *testing.T, s h.Site) {
		assert.Equal(t, "http://app.test:8081/outer/x?a=1", returnTo(t, s.Get(t, "/outer/x?a=1", page...)))
	})

	suite.Case("the login URL keeps its query and fragment", appAuth("login_url /sso?client=edge#form"), func(t *testing.T, s h.Site) {
		assert.Equal(t, "/sso?client=edge&return_to=http%3A%2F%2Fapp.test%3A8081%2F#form", s.Get(t, "/", page...).Is(302).Header.Get("Location"))
	})

	suite.Case("only a page navigation is redirected", block, func(t *testing.T, s h.Site) {
		s, html := s.With(cookies("tidepool_session=stale")), h.Header("Accept", "text/html")
		s.Get(t, "/", html).Is(302)
		s.Get(t, "/").Refused(401, "malformed")
		s.Get(t, "/", h.Header("Accept", "application/json")).Refused(401, "malformed")
		s.Get(t, "/", html, h.Header("Sec-Fetch-Mode", "cors")).Refused(401, "malformed")
		s.Get(t, "/", html, h.Handshake()).Refused(401, "malformed")
		s.Do(t, http.MethodPost, "/", h.Navigation).Refused(401, "malformed")
	})

	suite.Case("a login would not cure a 403", appAuth("login_url /login", "require_scope ide"), func(t *testing.T, s h.Site) {
		s.Get(t, "/?token="+link("alice", "svc:app"), h.Navigation).Refused(403, "insufficient_scope")
	})

	suite.Case("the login page is not sent to itself", appAuth("login_url /login"), func(t *testing.T, s h.Site) {
		s.Get(t, "/login?return_to=x", h.Navigation).Refused(401, "missing")
	})

	suite.Case("redirects bypass error routes", block+"handle_errors {\nrespond handled 418\n}", func(t *testing.T, s h.Site) {
		s.Get(t, "/").Is(418)
		s.Get(t, "/", h.Navigation).Is(302)
		s.Get(t, "/", cookies(signIn(t, s))).Passes()
	})

	suite.Case("no request steers the login", block, func(t *testing.T, s h.Site) {
		for _, path := range steeringPaths {
			reply := s.With(page...).Get(t, path, h.Header("X-Forwarded-Host", "other.test"), h.Header("X-Forwarded-Proto", "javascript"))
			assert.Equal(t, "id.test", destination(t, reply).Host, path)
			assert.Regexp(t, `^http://app\.test:8081/`, returnTo(t, reply), path)
		}
	})

	suite.Case("no request steers a link", appAuth(), func(t *testing.T, s h.Site) {
		for _, path := range append([]string{"http://other.test//other.test/"}, steeringPaths...) {
			reply := s.Get(t, path+"?token="+link("alice", "svc:app"), h.Navigation, h.Header("X-Forwarded-Host", "other.test")).Is(303)
			assert.Equal(t, "app.test", destination(t, reply).Host, path)
		}
	})

	anyPrefix := "route {\nuri path_regexp ^.*/ws/ /ws/\n" + workspaces("session", "path /ws/<name>") + "\n}"
	suite.Case("no outer prefix steers a redirect or a cookie", anyPrefix, func(t *testing.T, s h.Site) {
		s.Caddy.PutRoute(t, "alice", h.To(s.Caddy.Upstream.Address))
		redirects := 0
		for _, outer := range []string{"//other.test", `/\other.test`, "/%5cother.test", "/x;domain=other.test"} {
			target := outer + "/ws/alice" + linkTo("alice")
			for _, reply := range []*h.Reply{s.Get(t, target, h.Navigation), s.Get(t, target)} {
				if reply.Status != http.StatusBadRequest {
					redirects++
					assert.Equal(t, "app.test", destination(t, reply).Host, outer)
					assert.NotContains(t, strings.Join(reply.Header.Values("Set-Cookie"), ""), ";domain", outer)
				}
			}
		}
		assert.Positive(t, redirects)
	})

	suite.Run(t)
}

func TestMistakesFailTheLoad(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, h.Global()+h.SiteBlock("PORT", appAuth(), toUpstream))
		for _, mistake := range []struct{ lines, named string }{
			{"login_url https://{host}/login", "login_url"},
			{"login_url //other.test/login", "login_url"},
			{`login_url /\other.test`, "login_url"},
			{"login_url javascript:alert(1)", "login_url"},
			{"allow_origin *", "allow_origin"},
			{"allow_origin null", "allow_origin"},
			{"allow_origin https://*.app.test", "allow_origin"},
			{"allow_origin https://app.test/path", "allow_origin"},
			{"session a;b", "cookie name"},
			{"session {\nttl 0s\n}", "ttl"},
			{"session {\nttl 401d\n}", "ttl"},
			{"session {\ndomain https://ws.test\n}", "domain"},
			{"session __Host-s {\ndomain ws.test\n}", "__Host-"},
			{"session {\nverify /verify\n}", "verify"},
			{verifySession("2h"), "cache time"},
			{"session {\nverify http://127.0.0.1:{$PORT_CLOSED}/\nttl 1h\n}", "ttl"},
		} {
			assert.ErrorContains(t, c.TryReload(t, h.Global()+h.SiteBlock("PORT", h.Auth("audience svc:app", mistake.lines), toUpstream)), mistake.named, mistake.lines)
		}
		assert.ErrorContains(t, c.TryReload(t, h.Global()+h.SiteBlock("PORT", h.Auth("session"), toUpstream)), "audience")
	})
}
