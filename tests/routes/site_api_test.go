package routes

import (
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

func TestAPIOnASite(t *testing.T) {
	caddyfile := edge() +
		h.SiteBlock("PORT_API", "tidepool_api {\nadmin_token {env.ADMIN_TOKEN}\n}", "handle_errors {\nrespond \"an error page\"\n}") +
		h.SiteBlock("PORT_MOUNTED", "handle_path /control/* {", siteAPI, "}", "respond \"the site\"")

	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Setenv("ADMIN_TOKEN", adminToken)
		c.Start(t, caddyfile)
		api := c.SiteOn("PORT_API")
		admin := api.With(h.Bearer(adminToken))
		body := func(object h.Object) h.Option { return h.Body("application/json", object.JSON()) }
		mint := func(t *testing.T, path string, request h.Object) string {
			var minted struct{ Token string }
			admin.Do(t, http.MethodPost, path, body(request)).Is(200).Decode(&minted)
			return minted.Token
		}

		t.Run("a control plane adds a route, and mints its token", func(t *testing.T) {
			admin.Do(t, http.MethodPut, "/routes/alice", body(h.To(c.Upstream.Address))).Is(201)
			assert.Equal(t, c.API(t, http.MethodGet, "/routes", "").Body, admin.Get(t, "/routes").Is(200).Body)
			token := mint(t, "/tokens/route", h.Object{"actor": "ann", "service": "alice"})
			assert.Equal(t, "ann", c.Site().Get(t, "/ws/alice/", h.Bearer(token)).Passes().User())
		})

		t.Run("nothing but the bearer gets in", func(t *testing.T) {
			for name, credential := range map[string]h.Option{
				"none":              h.Header("Accept", "*/*"),
				"a prefix":          h.Bearer(adminToken[:len(adminToken)-1]),
				"a longer one":      h.Bearer(adminToken + "x"),
				"the signing key":   h.Bearer(h.Secret),
				"a minted operator": h.Bearer(mint(t, "/tokens/mint", h.Object{"actor": "root", "scope": "admin *"})),
				"a route's token":   h.Owner("alice"),
				"a claimed admin":   h.Bearer(h.SharedKey.Sign(h.Claims("tidepool:admin", "operator"))),
				"a cookie":          h.Header("Cookie", "token="+adminToken),
				"a subprotocol":     h.Subprotocols(adminToken),
			} {
				for _, reply := range []*h.Reply{
					api.Do(t, http.MethodPost, "/tokens/mint", credential, body(h.Object{"actor": "x"})),
					api.Do(t, http.MethodPut, "/routes/intruder", credential, body(h.To(c.Upstream.Address))),
					api.Get(t, "/no-such-path", credential),
				} {
					assert.NotEmpty(t, reply.Is(401).Code(), name)
				}
			}
			api.Get(t, "/routes?token="+adminToken).Is(401)
			assert.NotContains(t, c.RouteNames(t), "intruder")
		})

		t.Run("the bearer opens no route", func(t *testing.T) {
			c.Site().Get(t, "/ws/alice/", h.Bearer(adminToken)).Is(401).Blocked()
		})

		t.Run("errors keep their shape, and Caddy's own API is not there", func(t *testing.T) {
			admin.Get(t, "/routes/ghost").Refused(404, "no_route")
			admin.Get(t, "/config/").Refused(404, "not_found")
			admin.Get(t, "/tidepool/routes").Refused(404, "not_found")
			admin.Do(t, http.MethodPost, "/routes", h.Body("application/json", strings.Repeat(" ", 1<<20+1))).Refused(413, "too_large")
		})

		t.Run("it can be mounted under a prefix", func(t *testing.T) {
			mounted := c.SiteOn("PORT_MOUNTED")
			mounted.Get(t, "/control/routes", h.Bearer(adminToken)).Is(200).Decode(new(any))
			mounted.Get(t, "/control/routes").Refused(401, "missing")
			assert.Equal(t, "the site", mounted.Get(t, "/routes").Body)
		})

		assert.NotContains(t, c.Log(), adminToken)
	})
}
