package tokens

import (
	"net/http"
	"testing"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

func TestAccessRules(t *testing.T) {
	suite := h.Suite{Global: h.GlobalSecret}

	suite.Case("require_scope needs all of them", h.ChatAuthWith("require_scope read write"), func(t *testing.T, site h.Site) {
		site.Get(t, "/", h.Signed(h.Chat("alice").With("scope", "write other read"))).Passes()
		site.Get(t, "/", h.Signed(h.Chat("alice").With("scp", []string{"read", "write"}))).Passes()
		for _, scopes := range []any{"read", "read,write", "READ WRITE", "reader writer", "*", "", nil} {
			site.Get(t, "/", h.Signed(h.Chat("alice").With("scope", scopes))).Refused(403, "insufficient_scope")
		}
		site.Get(t, "/", h.Signed(h.Chat("alice"))).Refused(403, "insufficient_scope")
	})

	suite.Case("require_claim needs any value, on every line", h.ChatAuthWith(
		"require_claim user.role admin ops",
		"require_claim /https:~1~1x.example~1tenant t1",
		"require_claim groups b",
	), func(t *testing.T, site h.Site) {
		site.Get(t, "/", h.Signed(nestedClaims())).Passes()
		site.Get(t, "/", h.Signed(nestedClaims().With("user", h.Object{"role": "admin"}).With("groups", "b"))).Passes()
		for _, claims := range []h.Object{
			nestedClaims().With("user", h.Object{"role": "Ops"}),
			nestedClaims().With("user", "ops"),
			nestedClaims().Without("user"),
			nestedClaims().With("https://x.example/tenant", "t10"),
			nestedClaims().With("groups", []string{"a"}),
			nestedClaims().With("groups", "a,b"),
			nestedClaims().With("groups", nil),
		} {
			site.Get(t, "/", h.Signed(claims)).Refused(403, "claim_mismatch")
		}
	})

	suite.Case("require_claim on booleans and numbers", h.ChatAuthWith("require_claim verified true", "require_claim level 3"),
		func(t *testing.T, site h.Site) {
			site.Get(t, "/", h.Signed(h.Chat("alice").With("verified", true).With("level", 3))).Passes()
			site.Get(t, "/", h.Signed(h.Chat("alice").With("verified", false).With("level", 3))).Refused(403, "claim_mismatch")
			site.Get(t, "/", h.Signed(h.Chat("alice").With("verified", true).With("level", 30))).Refused(403, "claim_mismatch")
		})

	suite.Case("a public path is exact or a prefix", h.ChatAuthWith("public /health /assets/*", "require_scope read"),
		func(t *testing.T, site h.Site) {
			for _, target := range []string{"/health", "/health?full=1", "/assets/", "/assets/js/App.js"} {
				assert.Equal(t, "public", site.Get(t, target).Passes().Header.Get("X-Authenticated-Method"), target)
			}
			for _, target := range []string{"/", "/healthz", "/health/", "/x/health", "/assets", "/assetsx", "/x?/health"} {
				site.Get(t, target).Refused(401, "missing")
			}
		})

	suite.Case("a credential on a public path", h.ChatAuthWith("public /open"), func(t *testing.T, site h.Site) {
		known := site.Get(t, "/open", h.Signed(h.Chat("alice"))).Passes()
		assert.Equal(t, http.Header{"X-Authenticated-User": {"alice"}, "X-Authenticated-Method": {"jwt"}}, identityOf(known))
		assert.NotContains(t, known.Header, "Authorization")

		forged := site.Get(t, "/open", h.Bearer(h.Stranger.Sign(h.Chat("alice")))).Passes()
		assert.Equal(t, http.Header{"X-Authenticated-Method": {"public"}}, identityOf(forged))
	})

	suite.Case("allow_preflight passes a preflight and no other OPTIONS", h.ChatAuthWith("allow_preflight"), func(t *testing.T, site h.Site) {
		assert.Empty(t, identityOf(preflight(t, site).Passes()))

		origin, method := h.Header("Origin", "https://app.test"), h.Header("Access-Control-Request-Method", "PUT")
		site.Do(t, http.MethodOptions, "/").Refused(401, "missing")
		site.Do(t, http.MethodOptions, "/", origin).Refused(401, "missing")
		site.Do(t, http.MethodOptions, "/", method).Refused(401, "missing")
		site.Do(t, http.MethodPost, "/", origin, method).Refused(401, "missing")
		assert.Equal(t, "alice", site.Do(t, http.MethodOptions, "/", h.Signed(h.Chat("alice"))).Passes().User())
	})

	suite.Case("without it a preflight is refused", h.ChatAuth, func(t *testing.T, site h.Site) {
		preflight(t, site).Refused(401, "missing")
	})

	suite.Run(t)
}

func TestPathRule(t *testing.T) {
	suite := h.Suite{Global: h.GlobalSecret}
	const byPath = "tidepool_auth audience svc:{path.1}"
	workspaceA := h.Signed(h.Claims("alice", "svc:a"))
	badPaths := func(t *testing.T, site h.Site, targets ...string) {
		for _, target := range targets {
			t.Run(target, func(t *testing.T) { site.Get(t, target).Refused(400, "bad_path") })
		}
	}

	suite.Case("a dot segment is refused anywhere", h.ChatAuthWith("public /assets/*"), func(t *testing.T, site h.Site) {
		targets := []string{
			"/a/../b", "/a/./b", "/a/..", "/a/.", "/..", "/a/%2e%2e/b", "/a/%2E./b", "/a/.%2e/b", "/a/%2e/b",
			"/a/..%2fb", "/a%2F..%2Fb", "/assets/../secret", "/assets/%2e%2e/secret", "/secret/../assets/x",
		}
		badPaths(t, site, targets...)
		badPaths(t, site.With(h.Signed(h.Chat("alice"))), targets...)
	})

	suite.Case("all else passes byte for byte when the path names no service", h.ChatAuth, func(t *testing.T, site h.Site) {
		for _, target := range []string{"/.well-known/x", "/a..b/...", "/x?file=../../y", "//A//b%2Fc/%7e", "/%252e%252e/x"} {
			assert.Equal(t, target, site.Get(t, target, h.Signed(h.Chat("alice"))).Passes().Target)
		}
	})

	suite.Case("the audience reads a segment", byPath, func(t *testing.T, site h.Site) {
		site.Get(t, "/ws/a/", workspaceA).Passes()
		site.Get(t, "/ws/b/", workspaceA).Refused(401, "wrong_audience")
		site.Get(t, "/ws", h.Signed(h.Claims("alice", "svc:"))).Refused(401, "wrong_audience")
	})

	suite.Case("up to that segment there is one spelling", byPath, func(t *testing.T, site h.Site) {
		badPaths(t, site.With(workspaceA),
			"/ws/a/../b/", "/ws/a/%2e%2e/b/", "//a/", "//ws/a/", "/ws//a/",
			"/ws%2fa/", "/ws%2Fb/a/", "/ws/a%2fx/", "/WS/a/", "/ws/A/", "/ws/%41/")
	})

	suite.Case("past it, the path is the service's own", byPath, func(t *testing.T, site h.Site) {
		const target = "/ws/a/Files//a%2Fb/%7eC?Q=//"
		assert.Equal(t, target, site.Get(t, target, workspaceA).Passes().Target)
	})

	suite.Case("an absolute request target is held to the same rule", byPath, func(t *testing.T, site h.Site) {
		site = site.With(workspaceA)
		site.Get(t, "http://"+site.Address+"/ws/a/").Passes()
		site.Get(t, "http://"+site.Address+"/ws/a/../b/").Refused(400, "bad_path")
		site.Get(t, "http://"+site.Address+"/ws/b/").Refused(401, "wrong_audience")
	})

	suite.Case("public must hold as sent and as Caddy reads it", h.ChatAuthWith("public /health /assets/*"), func(t *testing.T, site h.Site) {
		for _, target := range []string{"/HEALTH", "//health", "/Assets/x", "/assets%2fx", "//assets/x"} {
			assert.Contains(t, []string{"missing", "bad_path"}, site.Get(t, target).Blocked().Code(), target)
		}
	})

	suite.Case("handle_path does not hide the original path", `
		handle_path /app/* {
			`+h.ChatAuthWith("public /health")+`
		}`, func(t *testing.T, site h.Site) {
		assert.Equal(t, "/health", site.Get(t, "/app/health").Passes().Target)
		assert.Equal(t, "/x?a=1", site.Get(t, "/app/x?token="+h.SharedKey.Sign(h.Chat("alice"))+"&a=1").Passes().Target)
		badPaths(t, site.With(h.Signed(h.Chat("alice"))), "/other/../app/x", "/app/x/../health", "/app/x/%2e%2e/y")
	})

	suite.Run(t)
}
