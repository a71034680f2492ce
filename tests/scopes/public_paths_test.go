package scopes

import (
	"net/http"
	"testing"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

func TestPublicPathsBesideTheMap(t *testing.T) {
	suite := h.Suite{Global: h.GlobalSecret}
	users := forOperators("public /api/*", "allow DELETE /api/users/* admin", "allow * /api/reset admin", "allow GET /api/version")

	suite.Case("a narrower line holds", users, func(t *testing.T, site h.Site) {
		site.Do(t, http.MethodDelete, "/api/users/7").Refused(401, "missing")
		site.Get(t, "/api/reset").Refused(401, "missing")
		site.Get(t, "/api/reset", h.Handshake()).Refused(401, "missing")
		site.Do(t, http.MethodDelete, "/api/users/7", h.Bearer("not a token")).Blocked().Is(401)
		site.Do(t, http.MethodDelete, "/api/users/7", h.Signed(h.Chat("olga").With("scope", "admin"))).Blocked().Is(401)
		forbidden(t, site.Do(t, http.MethodDelete, "/api/users/7", h.Operator("read")))
		assert.Equal(t, "olga", site.Do(t, http.MethodDelete, "/api/users/7", h.Operator("admin")).Passes().User())
		site.Do(t, http.MethodDelete, "/api/users/7", h.Bearer(h.AdminToken)).Passes()
	})

	suite.Case("in any spelling", users, func(t *testing.T, site h.Site) {
		for _, path := range []string{"/api/reset/", "/api/reset;x", "/api/Reset", "/api//reset", "/api/%72eset", "/api/reset?x=1"} {
			assert.Contains(t, []int{400, 401}, site.Get(t, path).Status, path)
		}
		site.Do(t, http.MethodPost, "/api/users/7", h.Header("X-HTTP-Method-Override", "DELETE")).Refused(401, "missing")
		site.Get(t, "/api/users/7?_method=DELETE").Refused(401, "missing")
	})

	suite.Case("the rest stays open", users, func(t *testing.T, site h.Site) {
		for _, path := range []string{"/api/users/7", "/api/unlisted", "/api/version", "/api/resets"} {
			assert.Equal(t, "public", site.Get(t, path).Passes().Header.Get("X-Authenticated-Method"), path)
			site.Get(t, path, h.Operator()).Passes()
		}
		site.Do(t, http.MethodDelete, "/api/carts/7").Passes()
	})

	suite.Case("an equal line holds", forOperators("public /posts", "allow POST /posts write"), func(t *testing.T, site h.Site) {
		site.Get(t, "/posts").Passes()
		site.Do(t, http.MethodPost, "/posts").Refused(401, "missing")
		site.Do(t, http.MethodPost, "/posts", h.Operator("write")).Passes()
	})

	suite.Case("a wider line does not", forOperators("public /health /assets/*", "allow GET /* read"), func(t *testing.T, site h.Site) {
		site.Get(t, "/health").Passes()
		site.Get(t, "/assets/app.js").Passes()
		site.Get(t, "/other").Refused(401, "missing")
	})

	suite.Case("a public path within a line within a public path", forOperators(
		"public /api/* /api/admin/health", "allow * /api/admin/* admin",
	), func(t *testing.T, site h.Site) {
		site.Get(t, "/api/admin/health").Passes()
		site.Get(t, "/api/admin/users").Refused(401, "missing")
	})

	for _, public := range []string{"/graphql", "/graph*", "/*"} {
		suite.Case("GraphQL under "+public, forGraphQL("public "+public), func(t *testing.T, site h.Site) {
			assert.JSONEq(t, `{"query":"{ me }"}`, string(post(t, site, "{ me }").Passes().Body))
			site.Get(t, inURL("{ me }")).Passes()
			for _, query := range []string{"{ agents }", "{ secrets }", "{ me secrets }", "mutation { stop }"} {
				post(t, site, query).Refused(401, "missing")
				post(t, site.With(h.Bearer("not a token")), query).Blocked().Is(401)
				forbidden(t, post(t, site.With(h.Operator()), query))
			}
			site.Get(t, inURL("{ secrets }")).Refused(401, "missing")
			site.Get(t, "/graphql", h.Handshake()).Refused(401, "missing")
			postJSON(t, site, `[{"query":"{me}"},{"query":"mutation{stop}"}]`).Refused(401, "missing")
			assert.Contains(t, []int{400, 401}, postJSON(t, site, `{"id":"persisted"}`).Blocked().Status)
			assert.Equal(t, "olga", post(t, site.With(h.Operator("write")), "mutation { stop }").Passes().User())
		})
	}

	suite.Case("a page below the endpoint", forGraphQL("public /graphql/*"), func(t *testing.T, site h.Site) {
		site.Do(t, http.MethodPost, "/graphql/x", queryBody("mutation { stop }")).Refused(401, "missing")
	})

	suite.Run(t)
}
