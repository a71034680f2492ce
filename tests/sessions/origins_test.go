package sessions

import (
	"net/http"
	"testing"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

const (
	ownOrigin     = "http://app.test:8081"
	previewOrigin = "http://app.test:8082"
	apiKey        = "sk_test_0123456789abcdef"
)

var ownHost = h.Host("app.test:8081")

// browserRequest is a request by the headers that say where it comes from. Empty ones are not sent.
type browserRequest struct {
	name, method, origin, site, mode, accept string
}

func (b browserRequest) send(t *testing.T, s h.Site) *h.Reply {
	t.Helper()
	options := []h.Option{ownHost}
	for name, value := range map[string]string{"Origin": b.origin, "Sec-Fetch-Site": b.site, "Sec-Fetch-Mode": b.mode, "Accept": b.accept} {
		if value != "" {
			options = append(options, h.Header(name, value))
		}
	}
	if b.method == "WS" {
		return s.Get(t, "/", append(options, h.Handshake())...)
	}
	return s.Do(t, b.method, "/", options...)
}

var ownRequests = []browserRequest{
	{name: "curl", method: "POST"},
	{name: "a fetch", method: "POST", origin: ownOrigin, site: "same-origin", mode: "cors"},
	{name: "a fetch on plain HTTP", method: "POST", origin: ownOrigin},
	{name: "an image", method: "GET", site: "same-origin", mode: "no-cors"},
	{name: "a socket", method: "WS", origin: ownOrigin},
	{name: "an origin in capitals", method: "POST", origin: "HTTP://APP.test:8081"},
	{name: "a form under no-referrer", method: "POST", origin: "null", site: "same-origin", mode: "navigate"},
	{name: "a bookmark", method: "GET", site: "none", mode: "navigate"},
	{name: "a link on another site", method: "GET", site: "cross-site", mode: "navigate"},
	{name: "a frame on another port", method: "GET", site: "same-site", mode: "navigate"},
	{name: "any image on plain HTTP", method: "GET", accept: "image/*"},
}

var foreignRequests = []browserRequest{
	{name: "another port", method: "POST", origin: previewOrigin},
	{name: "the default port", method: "POST", origin: "http://app.test"},
	{name: "a longer port", method: "POST", origin: ownOrigin + "0"},
	{name: "another scheme", method: "POST", origin: "https://app.test:8081"},
	{name: "a subdomain", method: "DELETE", origin: "http://x.app.test:8081"},
	{name: "a form", method: "POST", origin: previewOrigin, site: "same-site", mode: "navigate", accept: "text/html"},
	{name: "a form on plain HTTP", method: "POST", origin: previewOrigin, accept: "text/html"},
	{name: "a sandboxed frame", method: "POST", origin: "null", site: "cross-site", mode: "cors"},
	{name: "null on plain HTTP", method: "POST", origin: "null"},
	{name: "a fetch", method: "GET", origin: previewOrigin, site: "same-site", mode: "cors"},
	{name: "a fetch of HTML", method: "GET", site: "same-site", mode: "no-cors", accept: "text/html"},
	{name: "a fetch of HTML on plain HTTP", method: "GET", origin: previewOrigin, accept: "text/html"},
	{name: "an image", method: "GET", site: "same-site", mode: "no-cors"},
	{name: "a script on another site", method: "GET", site: "cross-site", mode: "no-cors"},
	{name: "a redirect through another origin", method: "POST", origin: ownOrigin, site: "same-site", mode: "cors"},
	{name: "a socket", method: "WS", origin: previewOrigin},
	{name: "a socket that looks like a page", method: "WS", origin: previewOrigin, mode: "navigate", accept: "text/html"},
}

func assertOriginRule(t *testing.T, s h.Site) {
	for _, request := range ownRequests {
		t.Run("passes "+request.name, func(t *testing.T) { request.send(t, s).Passes() })
	}
	for _, request := range foreignRequests {
		t.Run("refuses "+request.name, func(t *testing.T) { request.send(t, s).Refused(403, "cross_origin") })
	}
}

func TestOriginRule(t *testing.T) {
	suite := verifySuite{h.Suite{Global: h.GlobalSecret, Files: map[string]string{"keys.json": h.Object{apiKey: h.Object{"name": "cli"}}.JSON()}}}
	post := func(t *testing.T, s h.Site, path string, options ...h.Option) *h.Reply {
		t.Helper()
		return s.With(ownHost).Do(t, http.MethodPost, path, options...)
	}

	suite.Case("a session", appAuth("login_url /login"), func(t *testing.T, s h.Site) {
		assertOriginRule(t, s.With(cookies(signIn(t, s))))
	})

	suite.add("a control plane's cookie", verifyAuth("1h"), func(t *testing.T, s h.Site, plane *controlPlane) {
		assertOriginRule(t, s.With(cookies(plane.issue(user("alice")))))
	})

	suite.Case("a JWT in a cookie", h.Auth("audience svc:app", "from cookie jwt"), func(t *testing.T, s h.Site) {
		assertOriginRule(t, s.With(cookies("jwt="+link("alice", "svc:app"))))
	})

	suite.Case("a key as a Basic password", h.Auth("api_keys keys.json"), func(t *testing.T, s h.Site) {
		assertOriginRule(t, s.With(h.Basic("user", apiKey)))
	})

	suite.Case("a token passes from anywhere, as its own user", appAuth(), func(t *testing.T, s h.Site) {
		s = s.With(cookies(signIn(t, s)))
		for _, request := range foreignRequests {
			assert.Equal(t, "bob", request.send(t, s.With(h.Bearer(link("bob", "svc:app")))).Passes().User(), request.name)
		}
		post(t, s, "/?token=junk", origin(previewOrigin), h.Bearer("junk")).Refused(403, "cross_origin")
	})

	suite.Case("a default port may be spelt out", appAuth(), func(t *testing.T, s h.Site) {
		s.Do(t, http.MethodPost, "/", cookies(signIn(t, s)), h.Host("App.test:80"), origin("http://app.test")).Passes()
	})

	suite.Case("forged headers do not move the own origin", appAuth(), func(t *testing.T, s h.Site) {
		s = s.With(cookies(signIn(t, s)))
		post(t, s, "/", origin(previewOrigin), h.Header("X-Forwarded-Host", "app.test:8082")).Refused(403, "cross_origin")
		post(t, s, "/", origin("https://app.test:8081"), h.Header("X-Forwarded-Proto", "https")).Refused(403, "cross_origin")
		post(t, s, "/", origin(ownOrigin), origin(previewOrigin)).Refused(403, "cross_origin")
	})

	trusted := appAuth("public /open", "keep_credential", "api_keys keys.json")
	suite.Case("on a public path a foreign request has no identity", trusted, func(t *testing.T, s h.Site) {
		for _, credential := range []h.Option{cookies(signIn(t, s)), h.Basic("user", apiKey)} {
			assert.NotEmpty(t, post(t, s, "/open", credential, origin(ownOrigin)).Passes().User())
			arrival := post(t, s, "/open", credential, origin(previewOrigin)).Passes()
			assert.Empty(t, arrival.User())
			assert.NotContains(t, arrival.Header, "Cookie")
			assert.NotContains(t, arrival.Header, "Authorization")
		}
	})

	suite.Case("a page's own token does not carry the user's credentials to a trusted upstream", trusted, func(t *testing.T, s h.Site) {
		arrival := post(t, s, "/?token="+link("mallory", "svc:app"), cookies(signIn(t, s)), h.Basic("user", apiKey), origin(previewOrigin)).Passes()
		assert.Equal(t, "mallory", arrival.User())
		assert.NotContains(t, arrival.Header, "Cookie")
		assert.NotContains(t, arrival.Header, "Authorization")
	})

	suite.Case("allow_origin names exact origins", appAuth("allow_origin https://Dash.test:443/ "+previewOrigin), func(t *testing.T, s h.Site) {
		s = s.With(cookies(signIn(t, s)))
		for _, allowed := range []string{"https://dash.test", previewOrigin} {
			assert.Equal(t, "alice", post(t, s, "/", origin(allowed), h.Header("Sec-Fetch-Site", "same-site")).Passes().User())
			assert.NoError(t, s.With(origin(allowed)).Dial(t, "/").Echo())
		}
		for _, other := range []string{"http://dash.test", "https://dash.test:8443", "https://x.dash.test", "https://dash.test.other.test", "null"} {
			post(t, s, "/", origin(other), h.Header("Referer", "https://dash.test/")).Refused(403, "cross_origin")
		}

		image := s.With(h.Header("Sec-Fetch-Site", "same-site"), h.Header("Sec-Fetch-Mode", "no-cors"))
		image.Get(t, "/", h.Header("Referer", "https://dash.test/page?a=1")).Passes()
		image.Get(t, "/", h.Header("Referer", "https://other.test/https://dash.test/")).Refused(403, "cross_origin")
		image.Get(t, "/").Refused(403, "cross_origin")
	})

	ownIDE := "tidepool_route host <name>.preview.test\n" + h.Auth("audience svc:<name>", "session ws", "allow_origin http://<name>.ide.test")
	suite.Case("allow_origin takes <name>", ownIDE, func(t *testing.T, s h.Site) {
		s = s.With(h.Host("alice.preview.test"))
		s = s.With(cookies(pair(redeem(t, s, "/", link("alice", "svc:alice")))))
		s.Get(t, "/", origin("http://alice.ide.test")).Passes()
		s.Get(t, "/", origin("http://bob.ide.test")).Refused(403, "cross_origin")
	})

	suite.Run(t)
}
