package routes

import (
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

func TestPatterns(t *testing.T) {
	const showReading = `respond "{tidepool.name}|{tidepool.port}"`
	caddyfile := edge() +
		h.SiteBlock("PORT_READING", pathPatterns, hostPatterns, "tidepool_route path /@<name>-app", showReading) +
		h.SiteBlock("PORT_REVERSED", "tidepool_route path /ws/<name>/port/<port>", "tidepool_route path /ws/<name>", ownerAuth, proxy) +
		h.SiteBlock("PORT_MATCHER", "@chosen header X-Chosen yes", "tidepool_route @chosen path /ws/<name>", ownerAuth, proxy) +
		h.SiteBlock("PORT_NESTED", "handle_path /outer/* {", pathPatterns, ownerAuth, proxy, "}")

	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, caddyfile)
		app, preview := c.Upstream.Branch(t), c.Upstream.Branch(t)
		c.PutRoute(t, "alice", h.To(app.Address).With("ports", []int{preview.Port}).With("hosts", []string{"App.Example.Test."}))
		byPath, byHost := c.Site().With(h.Owner("alice")), c.SiteOn("PORT_HOST").With(h.Owner("alice"))

		t.Run("the name and port become placeholders", func(t *testing.T) {
			longest := strings.Repeat("a", 63)
			for _, each := range []struct{ host, path, want string }{
				{"edge.test", "/ws/alice/x", "alice|"},
				{"edge.test", "/ws/not-stored_1", "not-stored_1|"},
				{"edge.test", "/ws/" + longest + "/", longest + "|"},
				{"edge.test", "/ws/alice/port/3000/x", "alice|3000"},
				{"edge.test", "/ws/alice/port/x", "alice|"},
				{"edge.test", "/ws/alice/portal/3000", "alice|"},
				{"edge.test", "/@my-own-app/x", "my-own|"},
				{"alice.ws.test", "/", "alice|"},
				{"3000-alice.ws.test", "/", "alice|3000"},
				{"app.example.test", "/", "alice|"},
			} {
				reply := c.SiteOn("PORT_READING").Get(t, each.path, h.Host(each.host)).Is(200)
				assert.Equal(t, each.want, reply.Body, "%s%s", each.host, each.path)
			}
		})

		t.Run("with no match the request goes on with no name", func(t *testing.T) {
			for _, path := range []string{"/", "/ws", "/ws/", "/wsx/alice/", "/x/ws/alice/", "/ws/-alice/", "/ws/al.ice/", "/ws/" + strings.Repeat("a", 64)} {
				assert.Equal(t, "|", c.SiteOn("PORT_READING").Get(t, path).Is(200).Body, path)
			}
			for _, host := range []string{"ws.test", "a.alice.ws.test", "alice.ws.test.example.test", "alicews.test", "x.app.example.test"} {
				assert.Equal(t, "|", c.SiteOn("PORT_READING").Get(t, "/", h.Host(host)).Is(200).Body, host)
			}
		})

		t.Run("an audience with no name matches nothing", func(t *testing.T) {
			for _, audience := range []string{"svc:", "svc:<name>", "svc:alice"} {
				c.Site().Get(t, "/elsewhere", h.Bearer(h.SharedKey.Sign(h.Claims("alice", audience)))).Refused(401, "wrong_audience")
			}
		})

		t.Run("the longest pattern wins, in either order", func(t *testing.T) {
			for _, site := range []h.Site{byPath, c.SiteOn("PORT_REVERSED").With(h.Owner("alice"))} {
				assert.Equal(t, app.Address, site.Get(t, "/ws/alice/x").Passes().Address)
				arrival := site.Get(t, portPath("alice", preview.Port)+"x").Passes()
				assert.Equal(t, preview.Address, arrival.Address)
				assert.Equal(t, "/x", arrival.Target)
			}
			assert.Equal(t, preview.Address, byHost.Get(t, "/", portHost("alice", preview.Port)).Passes().Address)
		})

		t.Run("a port that cannot exist is not the workspace's own path", func(t *testing.T) {
			for _, port := range []string{"0", "99999", "0" + strconv.Itoa(preview.Port), strconv.Itoa(preview.Port + 65536)} {
				byPath.Get(t, "/ws/alice/port/"+port+"/").Refused(404, "no_route")
				byHost.Get(t, "/", h.Host(port+"-alice.ws.test")).Refused(404, "no_route")
			}
		})

		t.Run("hosts match in any case, with any port or a final dot", func(t *testing.T) {
			for _, name := range []string{"alice.ws.test", "app.example.test"} {
				for _, host := range []string{name, strings.ToUpper(name), name + ":8443", name + ".", name + ".:80"} {
					arrival := byHost.Get(t, "/ws/bob/x", h.Host(host)).Passes()
					assert.Equal(t, app.Address, arrival.Address, host)
					assert.Equal(t, host, arrival.Host)
					assert.Equal(t, "/ws/bob/x", arrival.Target, "host mode strips nothing")
				}
			}
		})

		t.Run("a custom host follows the table", func(t *testing.T) {
			carol := c.SiteOn("PORT_HOST").With(h.Owner("carol"))
			c.PutRoute(t, "carol", h.To(app.Address).With("hosts", []string{"old.example.test"}))
			carol.Get(t, "/", h.Host("old.example.test")).Passes()
			c.PutRoute(t, "carol", h.To(app.Address).With("hosts", []string{"new.example.test"}))
			carol.Get(t, "/", h.Host("new.example.test")).Passes()
			carol.Get(t, "/", h.Host("old.example.test")).Refused(401, "wrong_audience")
			c.DeleteRoute(t, "carol")
			carol.Get(t, "/", h.Host("new.example.test")).Refused(401, "wrong_audience")
		})

		t.Run("a matcher can skip the router", func(t *testing.T) {
			site := c.SiteOn("PORT_MATCHER").With(h.Owner("alice"))
			site.Get(t, "/ws/alice/", h.Header("X-Chosen", "yes")).Passes()
			site.Get(t, "/ws/alice/").Refused(401, "wrong_audience")
		})

		t.Run("inside handle_path the prefix is the client's whole one", func(t *testing.T) {
			site := c.SiteOn("PORT_NESTED").With(h.Owner("alice"))
			arrival := site.Get(t, "/outer/ws/alice/x").Passes()
			assert.Equal(t, "/x", arrival.Target)
			assert.Equal(t, "/outer/ws/alice", arrival.Header.Get("X-Forwarded-Prefix"))
			assert.Equal(t, "/outer/ws/alice/", site.Get(t, "/outer/ws/alice").Is(308).Header.Get("Location"))
		})

		t.Run("a pattern wins over a custom host that was stored before it", func(t *testing.T) {
			c.PutRoute(t, "early", h.To(preview.Address).With("hosts", []string{"alice.late.test"}))
			c.Reload(t, h.Global()+h.SiteBlock("PORT_HOST", hostPatterns, "tidepool_route host <name>.late.test", ownerAuth, proxy))
			assert.Equal(t, app.Address, byHost.Get(t, "/", h.Host("alice.late.test")).Passes().Address)
			c.SiteOn("PORT_HOST").Get(t, "/", h.Host("alice.late.test"), h.Owner("early")).Refused(401, "wrong_audience")
		})
	})
}

func TestConfigMistakesFailTheLoad(t *testing.T) {
	routed := func(directives ...string) string { return h.Global() + h.SiteBlock("PORT", directives...) }
	proxyWith := func(option string) string { return routed(pathPatterns, "tidepool_proxy {", option, "}") }
	mistakes := []struct{ name, caddyfile, cause string }{
		{"<name> with no router", routed(ownerAuth), "tidepool_route"},
		{"a proxy with no router", routed(proxy), "tidepool_route"},
		{"a router in another listener", routed(ownerAuth) + h.SiteBlock("PORT_OTHER", pathPatterns), "tidepool_route"},
		{"no pattern", routed("tidepool_route path"), "path|host PATTERN"},
		{"an unknown kind of pattern", routed("tidepool_route query <name>"), "path|host PATTERN"},
		{"no <name>", routed("tidepool_route path /ws/<port>"), "<name> once"},
		{"<name> twice", routed("tidepool_route host <name>.<name>.test"), "<name> once"},
		{"a relative path", routed("tidepool_route path ws/<name>"), "starts with /"},
		{"a wildcard", routed("tidepool_route path /ws/<name>/*"), "/ws/<name>/*"},
		{"nothing between the variables", routed("tidepool_route host <name><port>.test"), "between"},
		{"a proxy with an upstream", proxyWith("to {$UPSTREAM}"), "route table"},
		{"a proxy with health checks", proxyWith("health_uri /up"), "health"},
		{"an API with no bearer", routed("tidepool_api"), "admin_token"},
		{"an API with an empty bearer", routed("tidepool_api {\nadmin_token {env.NOT_SET}\n}"), "admin_token"},
		{"a public_url with no name", edge("public_url https://ws.test/"), "public_url"},
		{"an allow_upstream with a port", edge("allow_upstream {$UPSTREAM}"), "allow_upstream"},
		{"a negative max_ports", edge("max_ports -1"), "max_ports"},
		{"a permission with arguments", h.GlobalWith("on_demand_tls {\npermission tidepool all\n}"), "permission tidepool"},
	}

	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, edge())
		c.PutRoute(t, "alice", h.To(c.Upstream.Address))
		for _, each := range mistakes {
			t.Run(each.name, func(t *testing.T) {
				assert.ErrorContains(t, c.TryReload(t, each.caddyfile), each.cause)
				c.Site().Get(t, "/ws/alice/", h.Owner("alice")).Passes()
			})
		}
	})
}

func TestJSONForm(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, edge())
		c.PutRoute(t, "alice", h.To(c.Upstream.Address))

		c.ReloadJSON(t, fmt.Sprintf(`{
			"admin": {"listen": %q},
			"apps": {
				"tidepool": {"max_ports": 0, "allow_upstream": ["127.0.0.1"], "public_url": "https://<name>.json.test/"},
				"http": {"servers": {
					"edge": {"listen": [%q], "routes": [{"handle": [
						{"handler": "tidepool_route", "path": "/json/<name>"},
						{"handler": "tidepool_route", "host": "<name>.json.test"},
						{"handler": "tidepool_proxy", "headers": {"request": {"set": {"X-Name": ["{tidepool.name}"]}}}}
					]}]},
					"api": {"listen": [%q], "routes": [{"handle": [{"handler": "tidepool_api", "admin_token": %q}]}]}
				}}
			}
		}`, c.Admin().Address, c.SiteOn("PORT_JSON").Address, c.SiteOn("PORT_API").Address, adminToken))

		assert.Equal(t, "alice", c.SiteOn("PORT_JSON").Get(t, "/json/alice/").Passes().Header.Get("X-Name"))
		c.SiteOn("PORT_JSON").Get(t, "/", h.Host("alice.json.test")).Passes()
		api := c.SiteOn("PORT_API").With(h.Bearer(adminToken))
		assert.Contains(t, api.Get(t, "/services/alice/endpoint").Is(200).Body, "https://alice.json.test/")
		assertMistake(t, api.Do(t, http.MethodPut, portCall("alice", h.ReservePort(t))), 409, "max_ports")
		assertMistake(t, c.API(t, http.MethodPut, "/routes/admin", h.To(c.Admin().Address).JSON()), 400, "admin endpoint")
	})
}
