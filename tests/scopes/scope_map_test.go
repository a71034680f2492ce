package scopes

import (
	"net/http"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

// forOperators is a block for the admin bearer and operators' tokens.
func forOperators(lines ...string) string {
	return h.Auth(append(lines, "audience operator", "admin_token "+h.AdminToken)...)
}

func forbidden(t *testing.T, reply *h.Reply) {
	t.Helper()
	reply.Refused(403, "insufficient_scope")
}

func TestScopeMap(t *testing.T) {
	suite := h.Suite{Global: h.GlobalSecret, Files: map[string]string{"keys.json": `{"sk_reader":{"name":"reader","scopes":["read"]}}`}}
	mapped := forOperators(
		"api_keys keys.json", "public /health",
		"allow GET /agents* read", "allow POST /agents read write", "allow * /agents/* manage", "allow GET /version",
	)

	suite.Case("the admin bearer", mapped, func(t *testing.T, site h.Site) {
		arrival := site.Do(t, http.MethodDelete, "/unmapped", h.Bearer(h.AdminToken)).Passes()
		assert.Equal(t, "tidepool:admin", arrival.User())
		assert.Equal(t, "admin", arrival.Header.Get("X-Authenticated-Method"))
		assert.Empty(t, arrival.Header.Values("Authorization"))

		for _, near := range []string{h.AdminToken[1:], h.AdminToken[:len(h.AdminToken)-1], h.AdminToken + "0", strings.ToUpper(h.AdminToken), h.Hashed(h.AdminToken)} {
			site.Get(t, "/version", h.Bearer(near)).Refused(401, "unknown_key")
		}
		site.Get(t, "/version?token="+h.AdminToken).Refused(401, "unknown_key")
		site.Get(t, "/version", h.Bearer(h.SharedKey.Sign(h.Claims("tidepool:admin", "operator")))).Blocked().Is(401)
	})

	suite.Case("minted tokens", mapped, func(t *testing.T, site h.Site) {
		reader := site.With(h.Bearer(site.Caddy.Mint(t, h.Object{"actor": "olga", "scope": []string{"read"}})))
		assert.Equal(t, "olga", reader.Get(t, "/agents?all=1").Passes().User())
		reader.Do(t, http.MethodHead, "/agents").Passes()
		assert.NoError(t, reader.Dial(t, "/agents").Echo())
		reader.Get(t, "/version").Passes()
		forbidden(t, reader.Do(t, http.MethodPost, "/agents"))
		forbidden(t, reader.Do(t, http.MethodDelete, "/agents"))
		forbidden(t, reader.Get(t, "/unmapped"))
		forbidden(t, reader.Get(t, "/version/"))
		forbidden(t, reader.Get(t, "/"))

		service := site.Caddy.Mint(t, h.Object{"actor": "olga", "audience": "svc:chat", "scope": "read"})
		site.Get(t, "/agents", h.Bearer(service)).Refused(401, "wrong_audience")
		site.Get(t, "/version").Refused(401, "missing")
		site.Get(t, "/health").Passes()
	})

	suite.Case("scopes", mapped, func(t *testing.T, site h.Site) {
		site.Do(t, http.MethodPost, "/agents", h.Operator("write", "read")).Passes()
		for _, scopes := range [][]string{{"write"}, {"read,write"}, {"read write"}, {"READ", "WRITE"}, {"*"}, {"admin"}, nil} {
			forbidden(t, site.Do(t, http.MethodPost, "/agents", h.Operator(scopes...)))
		}
		forbidden(t, site.Do(t, http.MethodPost, "/agents", h.Operator("write"), h.APIKey("sk_reader")))
		site.Get(t, "/agents", h.APIKey("sk_reader")).Passes()
		forbidden(t, site.Get(t, "/agents/1", h.APIKey("sk_reader")))
	})

	layered := forOperators(
		"allow * /* read", "allow * /admin/* admin", "allow GET /admin/motd read", "allow DELETE /* delete",
		"allow GET /report audit", "allow HEAD /report probe",
	)

	suite.Case("the most specific line wins", layered, func(t *testing.T, site h.Site) {
		for _, want := range []struct{ method, path, scope string }{
			{"GET", "/x", "read"}, {"PUT", "/admin/x", "admin"}, {"GET", "/admin/motd", "read"}, {"PUT", "/admin/motd", "admin"},
			{"DELETE", "/x", "delete"}, {"DELETE", "/admin/x", "admin"}, {"GET", "/report", "audit"}, {"HEAD", "/report", "probe"},
		} {
			for _, scope := range []string{"read", "admin", "delete", "audit", "probe"} {
				if reply := site.Do(t, want.method, want.path, h.Operator(scope)); scope == want.scope {
					reply.Passes()
				} else {
					reply.Blocked().Is(403)
				}
			}
		}
	})

	suite.Case("a caller who has passed before", layered, func(t *testing.T, site h.Site) {
		site = site.With(h.Operator("read"))
		// Enough rounds for each WebAssembly instance that answers to have kept a verdict.
		for round := range 10 {
			site.Get(t, "/x/"+strconv.Itoa(round)).Passes()
			forbidden(t, site.Get(t, "/admin/x"))
			forbidden(t, site.Get(t, "/x?_method=DELETE"))
		}
	})

	suite.Case("spellings of a path", layered, func(t *testing.T, site h.Site) {
		site = site.With(h.Operator("read"))
		for _, path := range []string{"/ADMIN/x", "/%61dmin/x", "/admin%2Fx", "//admin/x", "/admin//motd", "/admin/MOTD", "http://" + site.Address + "/admin/x"} {
			forbidden(t, site.Get(t, path))
		}
		for _, path := range []string{"/x/../admin/x", "/x/%2e%2e/admin/x", "/./admin/x", "/x/..;/admin/x", `/x/..\admin/x`, "/x/%252e%252e/admin/x"} {
			site.Get(t, path).Refused(400, "bad_path")
		}
		assert.Equal(t, "/Files/a%2Fb", site.Get(t, "/Files/a%2Fb").Passes().Target)
	})

	suite.Case("spellings that only some servers resolve", layered, func(t *testing.T, site h.Site) {
		site = site.With(h.Operator("read"))
		for _, path := range []string{"/admin;x/users", "/;/admin/users", "/.;/admin/users", "/;a%2Fb/admin/users", "/;a%5Cb/admin/users", `/admin\users`, "/report/", "/report;x"} {
			site.Get(t, path).Blocked()
		}
		forbidden(t, site.Do(t, http.MethodPost, "/x?_method=DELETE"))
		assert.Equal(t, "/files;v=1/", site.Get(t, "/files;v=1/").Passes().Target)
	})

	suite.Case("spellings of a method", layered, func(t *testing.T, site h.Site) {
		forbidden(t, site.Do(t, "delete", "/x", h.Operator("read")))
		for _, name := range []string{"X-HTTP-Method-Override", "X-HTTP-Method", "x-method-override"} {
			forbidden(t, site.Do(t, http.MethodPost, "/x", h.Operator("read"), h.Header(name, "DELETE")))
			forbidden(t, site.Do(t, http.MethodPost, "/x", h.Operator("read"), h.Header(name, "PUT"), h.Header(name, "delete")))
			forbidden(t, site.Do(t, http.MethodDelete, "/x", h.Operator("read"), h.Header(name, "GET")))
			site.Do(t, http.MethodPost, "/x", h.Operator("read", "delete"), h.Header(name, "DELETE")).Passes()
		}
	})

	suite.Case("an override that lists methods", layered, func(t *testing.T, site h.Site) {
		site.Do(t, http.MethodPost, "/x", h.Operator("read"), h.Header("X-HTTP-Method-Override", "DELETE, PUT")).Blocked()
	})

	suite.Case("preflights", forOperators("allow_preflight", "allow DELETE /x delete"), func(t *testing.T, site h.Site) {
		site = site.With(h.Header("Origin", "https://console.test"), h.Header("Access-Control-Request-Method", "DELETE"))
		assert.Empty(t, site.Do(t, http.MethodOptions, "/x").Passes().User())
		site.Do(t, http.MethodOptions, "/x", h.Header("X-HTTP-Method-Override", "DELETE")).Blocked()
		site.Do(t, http.MethodOptions, "/x", h.Handshake()).Blocked()
	})

	suite.Case("the admin bearer passes requirements", forOperators("require_scope read", "require_claim team ops"), func(t *testing.T, site h.Site) {
		site.Get(t, "/", h.Bearer(h.AdminToken)).Passes()
		site.Get(t, "/", h.Operator("read")).Refused(403, "claim_mismatch")
	})

	suite.Case("the admin bearer holds in its own block", h.Auth("audience operator"), func(t *testing.T, site h.Site) {
		site.Get(t, "/", h.Bearer(h.AdminToken)).Refused(401, "malformed")
	})

	suite.Run(t)
}

func TestPublicRouteIsHeldToTheScopeMap(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, h.Config("http://:{$PORT} {\ntidepool_route path /ws/<name>\n"+
			h.Auth("audience svc:<name>", "allow GET /ws/*", "allow POST /ws/* write")+"tidepool_proxy\n}"))
		c.PutRoute(t, "demo", h.To(c.Upstream.Address).With("public", true))

		c.Site().Get(t, "/ws/demo/").Passes()
		c.Site().Do(t, http.MethodPost, "/ws/demo/").Refused(401, "missing")
		c.Site().Do(t, http.MethodDelete, "/ws/demo/").Refused(401, "missing")
		c.Site().Do(t, http.MethodPost, "/ws/demo/", h.Bearer(h.SharedKey.Sign(h.Claims("alice", "svc:demo").With("scope", "write")))).Passes()
	})
}

func TestScopeMapInJSON(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, h.Config(h.Service("PORT", forOperators("allow GET /agents read", "graphql /graphql", "allow query me read"))))
		running := c.Admin().Get(t, "/config/").Is(200).Body
		for _, part := range []string{`{"method":"GET","path":"/agents","scopes":["read"]}`, `{"field":"me","operation":"query","scopes":["read"]}`, `"graphql":["/graphql"]`} {
			assert.Contains(t, running, part)
		}

		cached := c.Site().With(h.Operator("read"))
		cached.Get(t, "/agents").Passes()
		c.ReloadJSON(t, strings.ReplaceAll(running, `["read"]`, `["write"]`))
		forbidden(t, cached.Get(t, "/agents"))
		post(t, c.Site().With(h.Operator("write")), "{ me }").Passes()
	})
}

func TestScopeMapMistakes(t *testing.T) {
	h.RunOnce(t, func(t *testing.T, c *h.Caddy) {
		for lines, hint := range map[string]string{
			"allow GET /a read\nallow get /A write":                 "twice",
			"graphql /g\nallow query me read\nallow query me write": "twice",
			"allow GET":                            "PATH",
			"allow /a read":                        "one method and a path",
			"allow GET,POST /a read":               "one method",
			"allow GET /a/*/b read":                "ends in *",
			"allow GET /a read,write":              "comma",
			"allow query me read":                  "graphql /graphql",
			"graphql /g":                           "allow query",
			"graphql /g\nallow query me.name read": "root field",
			"admin_token {env.UNSET}":              "UNSET",
			`admin_token ""`:                       "empty",
		} {
			assert.Contains(t, c.LoadError(t, h.Guarded("audience operator", lines)), hint, lines)
		}
	})
}
