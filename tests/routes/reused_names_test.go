package routes

import (
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

func mint(t *testing.T, c *h.Caddy, subject, audience string, scopes ...string) string {
	t.Helper()
	return c.Mint(t, h.Object{"actor": subject, "audience": audience, "scope": strings.Join(scopes, " ")})
}

// issued presents an outside signer's token, dated this far from now.
func issued(offset time.Duration, subject string, audiences ...string) h.Option {
	return h.Bearer(h.SharedKey.Sign(h.Claims(subject, "").With("aud", audiences).With("iat", h.In(offset))))
}

// followLink presents the session that the token gets as a link.
func followLink(t *testing.T, site h.Site, path, token string) h.Option {
	t.Helper()
	reply := site.Get(t, path+"?token="+token, h.Header("Sec-Fetch-Mode", "navigate")).Is(http.StatusSeeOther)
	cookie, err := http.ParseSetCookie(reply.Header.Get("Set-Cookie"))
	require.NoError(t, err)
	return h.Header("Cookie", cookie.Name+"="+cookie.Value)
}

// handOver gives a name to its next tenant, with the same settings.
func handOver(t *testing.T, c *h.Caddy, name string, route h.Object) {
	t.Helper()
	c.DeleteRoute(t, name)
	c.PutRoute(t, name, route)
}

func TestAReusedNameRefusesItsLastTenant(t *testing.T) {
	caddyfile := h.Global() +
		h.SiteBlock("PORT", pathPatterns, ownerAuthWith("audience svc:<name>:{tidepool.port} staff", "session", "shared_origin", "admin_token "+adminToken), proxy) +
		h.SiteBlock("PORT_HOST", hostPatterns, ownerAuth, proxy) +
		h.SiteBlock("PORT_BY_HOST", hostPatterns, "tidepool_auth audience {host}", proxy) +
		h.SiteBlock("PORT_BY_PLACEHOLDER", pathPatterns, "tidepool_auth audience ws:{tidepool.name}", proxy) +
		h.SiteBlock("PORT_PLAIN", pathPatterns, ownerAuth, "reverse_proxy {$UPSTREAM}") +
		h.SiteBlock("PORT_MAIL", "tidepool_auth audience mail", "reverse_proxy {$UPSTREAM}") +
		h.SiteBlock("PORT_API", siteAPI)

	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, caddyfile)
		preview := c.Upstream.Branch(t)
		route, edge := h.To(c.Upstream.Address).With("ports", []int{preview.Port}), c.Site()
		// Each case has a name of its own, which starts out with a route.
		step := func(title, name string, test func(t *testing.T, name, path string)) {
			t.Run(title, func(t *testing.T) {
				c.PutRoute(t, name, route)
				test(t, name, "/ws/"+name+"/")
			})
		}

		step("by the commands", "alice", func(t *testing.T, name, path string) {
			old := c.Tenant(t, name)
			edge.Get(t, path, old).Passes()
			c.CLI(t, "route", "rm", name).Succeeds()
			edge.Get(t, path, old).Refused(404, "no_route")
			between := c.Tenant(t, name)
			c.CLI(t, "route", "add", name, c.Upstream.Address).Succeeds()

			edge.Get(t, path, old).Refused(401, "revoked")
			edge.Get(t, path, old, h.Handshake()).Refused(401, "revoked")
			c.SiteOn("PORT_HOST").Get(t, "/", old, h.Host("alice.ws.test")).Refused(401, "revoked")
			edge.Get(t, path, between).Passes()
			edge.Get(t, path, c.Tenant(t, name)).Passes()
		})

		step("each tenant in turn, whether or not the token was used", "turns", func(t *testing.T, name, path string) {
			var earlier []h.Option
			for range 5 {
				used, unused := c.Tenant(t, name), c.Tenant(t, name)
				for range 3 {
					edge.Get(t, path, used).Passes()
				}
				handOver(t, c, name, route)
				earlier = append(earlier, used, unused)
				for _, token := range earlier {
					edge.Get(t, path, token).Refused(401, "revoked")
				}
			}
		})

		step("a session, and its link", "browsed", func(t *testing.T, name, path string) {
			link := mint(t, c, name, "svc:"+name)
			session := followLink(t, edge, path, link)
			edge.Get(t, path, session).Passes()
			handOver(t, c, name, route)

			edge.Get(t, path, session).Refused(401, "revoked")
			again := edge.Get(t, path+"?token="+link, h.Header("Sec-Fetch-Mode", "navigate")).Refused(401, "revoked")
			assert.Empty(t, again.Header.Values("Set-Cookie"))
			edge.Get(t, path, followLink(t, edge.With(session), path, mint(t, c, name, "svc:"+name))).Passes()
		})

		step("a link for one port", "shared", func(t *testing.T, name, _ string) {
			path, audience := portPath(name, preview.Port), "svc:"+name+":"+strconv.Itoa(preview.Port)
			link := mint(t, c, "guest", audience)
			session := followLink(t, edge, path, link)
			edge.Get(t, path, session).Passes()
			handOver(t, c, name, route)

			edge.Get(t, path, h.Bearer(link)).Refused(401, "revoked")
			edge.Get(t, path, session).Refused(401, "revoked")
			edge.Get(t, path, h.Bearer(mint(t, c, "guest", audience))).Passes()
		})

		step("an outside signer's token counts from the start of its second", "outside", func(t *testing.T, name, path string) {
			tokens := []h.Option{issued(-time.Hour, name, "svc:"+name), issued(0, name, "svc:"+name), h.Owner(name)}
			for _, token := range tokens {
				edge.Get(t, path, token).Passes()
			}
			handOver(t, c, name, route)
			for _, token := range tokens {
				edge.Get(t, path, token).Refused(401, "revoked")
			}
			edge.Get(t, path, issued(2*time.Second, name, "svc:"+name)).Passes()
		})

		step("an audience whose placeholder holds the name", "held", func(t *testing.T, name, path string) {
			byHost, byName := c.SiteOn("PORT_BY_HOST").With(h.Host("held.ws.test")), c.SiteOn("PORT_BY_PLACEHOLDER")
			forHost, forName := h.Bearer(mint(t, c, name, "held.ws.test")), h.Bearer(mint(t, c, name, "ws:held"))
			byHost.Get(t, "/", forHost).Passes()
			byName.Get(t, path, forName).Passes()
			handOver(t, c, name, route)

			byHost.Get(t, "/", forHost).Refused(401, "revoked")
			byName.Get(t, path, forName).Refused(401, "revoked")
			byHost.Get(t, "/", h.Bearer(mint(t, c, name, "held.ws.test"))).Passes()
		})

		step("on a public route the last tenant is a guest", "blog", func(t *testing.T, name, path string) {
			old := c.Tenant(t, name)
			handOver(t, c, name, route.With("public", true))
			assert.Empty(t, edge.Get(t, path, old).Passes().User())
			assert.Equal(t, name, edge.Get(t, path, c.Tenant(t, name)).Passes().User())
		})

		step("behind another handler", "plain", func(t *testing.T, name, path string) {
			plain, old := c.SiteOn("PORT_PLAIN"), c.Tenant(t, name)
			running, bystander := visit(t, plain.With(old), path), visit(t, plain.With(h.Owner("unrouted")), "/ws/unrouted/")
			c.DeleteRoute(t, name)
			plain.Get(t, path, old).Refused(404, "no_route")
			assertClosedWithinASecond(t, running)
			c.PutRoute(t, name, route)
			plain.Get(t, path, old).Refused(401, "revoked")
			assertOpen(t, bystander, visit(t, plain.With(c.Tenant(t, name)), path))
		})

		step("behind another proxy", "asked", func(t *testing.T, name, _ string) {
			api, question, old := c.SiteOn("PORT_API"), "/edge/verify?service="+name, c.Tenant(t, name)
			api.Get(t, question, old).Is(200)
			c.DeleteRoute(t, name)
			assert.Contains(t, []int{401, 404}, api.Get(t, question, old).Status)
			c.PutRoute(t, name, route)
			api.Get(t, question, old).Refused(401, "revoked")
			api.Get(t, question, c.Tenant(t, name)).Is(200)
		})

		step("what did not match through the name goes on", "partly", func(t *testing.T, name, path string) {
			c.PutRoute(t, "partly2", route)
			several := issued(-time.Minute, name, "svc:partly", "svc:partly2", "mail")
			staff := []h.Option{issued(-time.Minute, "ops", "staff"), issued(-time.Minute, "ops", "svc:partly", "staff"), h.Bearer(adminToken)}
			handOver(t, c, name, route)

			for _, credential := range staff {
				edge.Get(t, path, credential).Passes()
			}
			edge.Get(t, "/ws/partly2/", several).Passes()
			edge.Get(t, "/ws/partly2/", h.Owner("partly2")).Passes()
			c.SiteOn("PORT_MAIL").Get(t, "/", several).Passes()
			edge.Get(t, path, several).Refused(401, "revoked")
		})

		step("no other change ends anything", "kept", func(t *testing.T, name, path string) {
			credentials := []h.Option{c.Tenant(t, name), h.Owner(name), followLink(t, edge, path, mint(t, c, name, "svc:"+name))}
			c.PutRoute(t, name, route.With("asleep", true))
			c.PutRoute(t, name, h.To(c.Upstream.Branch(t).Address).With("ports", []int{3000}))
			c.API(t, http.MethodDelete, portCall(name, 3000), "").Is(204)
			c.API(t, http.MethodPut, "/routes/kept/port_block", "").Is(200)
			c.API(t, http.MethodDelete, "/routes/kept/port_block", "").Is(204)
			c.API(t, http.MethodDelete, "/routes/kept", "", h.Header("If-Match", `"stale"`)).Is(412)
			c.API(t, http.MethodPost, "/imports", h.Object{"routes": []h.Object{route.With("name", name)}}.JSON()).Is(200)
			for _, credential := range credentials {
				edge.Get(t, path, credential).Passes()
			}
		})

		t.Run("nor does deleting a route that was never there", func(t *testing.T) {
			early := c.Tenant(t, "ghost")
			c.API(t, http.MethodDelete, "/routes/ghost", "").Is(404)
			c.PutRoute(t, "ghost", route)
			edge.Get(t, "/ws/ghost/", early).Passes()
		})
	})
}

func TestExplainKnowsOfAReusedName(t *testing.T) {
	caddyfile := h.Global() + h.SiteBlock("PORT", pathPatterns, ownerAuthWith("audience svc:<name>:{tidepool.port}"), proxy) + h.SiteBlock("PORT_API", siteAPI)

	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, caddyfile)
		c.PutRoute(t, "alice", h.To(c.Upstream.Address))
		old, oldLink := mint(t, c, "alice", "svc:alice"), mint(t, c, "guest", "svc:alice:3000")
		handOver(t, c, "alice", h.To(c.Upstream.Address))
		for index, question := range []h.Object{{"token": old}, {"token": old, "audience": "svc:alice"}, {"token": oldLink}} {
			var verdict struct{ Code string }
			c.API(t, http.MethodPost, "/tokens/explain", question.JSON()).Is(200).Decode(&verdict)
			assert.Equal(t, "revoked", verdict.Code, "question %d", index)
		}
		c.CLI(t, "explain", mint(t, c, "alice", "svc:alice")).Succeeds()
	})
}

func TestAReusedNameRefusesItsLastTenantsKeys(t *testing.T) {
	const dated, undated, everywhere = "key-dated-0123456789abcdef", "key-undated-0123456789abcdef", "key-everywhere-0123456789abcdef"

	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.WriteFile(t, "keys.json", h.Object{
			dated:      h.Object{"name": "dated", "audience": []string{"svc:alice", "svc:bob"}, "created": "2020-01-01"},
			undated:    h.Object{"name": "undated", "audience": []string{"svc:alice", "svc:bob"}},
			everywhere: h.Object{"name": "everywhere", "created": "2020-01-01"},
		}.JSON())
		c.Start(t, h.Global()+h.SiteBlock("PORT", pathPatterns, ownerAuthWith("api_keys keys.json"), proxy))
		route := h.To(c.Upstream.Address)
		c.PutRoute(t, "alice", route)
		c.PutRoute(t, "bob", route)
		c.Site().Get(t, "/ws/alice/", h.Bearer(dated)).Passes()
		c.Site().Get(t, "/ws/alice/", h.Bearer(undated)).Passes()
		handOver(t, c, "alice", route)

		for _, key := range []string{dated, undated} {
			c.Site().Get(t, "/ws/alice/", h.Bearer(key)).Refused(401, "revoked")
			c.Site().Get(t, "/ws/bob/", h.Bearer(key)).Passes()
		}
		c.Site().Get(t, "/ws/alice/", h.Bearer(everywhere)).Passes()

		newKey := func(args ...string) h.Option {
			return h.Bearer(strings.TrimSpace(c.Exec(t, append([]string{"tidepool", "keys"}, args...)...).Succeeds()))
		}
		rotated := newKey("rotate", "--file", "keys.json", "dated")
		rotatedUndated := newKey("rotate", "--file", "keys.json", "undated")
		added := newKey("add", "--file", "keys.json", "next", "--aud", "svc:alice")
		h.Await(t, "the new tenant's key", func() bool { return c.Site().Get(t, "/ws/alice/", added).Status == 200 })
		for _, key := range []h.Option{rotated, rotatedUndated} {
			c.Site().Get(t, "/ws/alice/", key).Refused(401, "revoked")
			c.Site().Get(t, "/ws/bob/", key).Passes()
		}

		handOver(t, c, "alice", route)
		c.Site().Get(t, "/ws/alice/", added).Refused(401, "revoked")
	})
}

func TestAControlPlaneIsAskedAgainAboutAReusedName(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		var tenant atomic.Value
		plane := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("X-Tidepool-Audience", r.Header.Get("X-Tidepool-Audience"))
			w.Header().Set("X-Authenticated-User", "someone")
			w.Header().Set("X-Tidepool-Issued-At", strconv.FormatInt(h.In(-time.Hour), 10))
			if r.Header.Get("Cookie") != tenant.Load() {
				w.WriteHeader(http.StatusForbidden)
			}
		}))
		t.Cleanup(plane.Close)
		c.Start(t, h.Global()+h.SiteBlock("PORT", pathPatterns, ownerAuthWith("shared_origin", "session sid {", "verify "+plane.URL+" 1h", "}"), proxy))
		c.PutRoute(t, "alice", h.To(c.Upstream.Address))
		tenant.Store("sid=first")
		c.Site().Get(t, "/ws/alice/", h.Header("Cookie", "sid=first")).Passes()

		tenant.Store("sid=second")
		handOver(t, c, "alice", h.To(c.Upstream.Address))
		c.Site().Get(t, "/ws/alice/", h.Header("Cookie", "sid=first")).Refused(401, "wrong_audience")
		// This login is older than the deletion, but the control plane knows whose the name is now.
		c.Site().Get(t, "/ws/alice/", h.Header("Cookie", "sid=second")).Passes()
	})
}

func TestBoundsAreKept(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, edge())
		route := h.To(c.Upstream.Address)
		c.PutRoute(t, "reused", route)
		c.PutRoute(t, "vacant", route)
		assert.NotContains(t, c.API(t, http.MethodGet, "/routes", "").Body, "bounds")
		old := map[string]h.Option{"reused": c.Tenant(t, "reused"), "vacant": c.Tenant(t, "vacant")}
		began := time.Now()
		handOver(t, c, "reused", route)
		c.DeleteRoute(t, "vacant")
		current, bounds := c.Tenant(t, "reused"), c.Bounds(t)
		backup := c.CLI(t, "route", "list", "--json").Succeeds()

		assertKept := func(t *testing.T) {
			t.Helper()
			c.PutRoute(t, "vacant", route)
			for name, token := range old {
				c.Site().Get(t, "/ws/"+name+"/", token).Refused(401, "revoked")
			}
			c.Site().Get(t, "/ws/reused/", current).Passes()
			assert.Equal(t, bounds, c.Bounds(t))
		}
		importBound := func(t *testing.T, query, name string, at time.Time) {
			t.Helper()
			c.API(t, http.MethodPost, "/imports"+query, h.Object{"routes": []h.Object{}, "bounds": []h.Bound{{Name: name, At: at}}}.JSON()).Is(200)
		}

		t.Run("in the listing", func(t *testing.T) {
			require.Len(t, bounds, 2)
			assert.WithinRange(t, bounds["reused"].At, began, bounds["vacant"].At)
			assert.WithinRange(t, bounds["vacant"].At, began, time.Now())
			assert.JSONEq(t, c.API(t, http.MethodGet, "/routes", "").Body, backup)
		})

		t.Run("over a crash", func(t *testing.T) {
			c.Kill(t)
			c.Restart(t)
			assertKept(t)
		})

		t.Run("in a backup", func(t *testing.T) {
			c.Reload(t, edge("state_dir by-command"))
			require.Empty(t, c.Bounds(t))
			c.WriteFile(t, "backup.json", backup)
			c.CLI(t, "route", "import", "backup.json").Succeeds()
			assertKept(t)

			c.Reload(t, edge("state_dir by-call"))
			c.API(t, http.MethodPost, "/imports", backup).Is(200)
			assertKept(t)
		})

		t.Run("whatever an import says", func(t *testing.T) {
			importBound(t, "", "reused", began.Add(-time.Hour))
			importBound(t, "?dry_run=true", "reused", time.Now())
			c.API(t, http.MethodPost, "/imports", h.Object{"routes": []h.Object{route.With("name", "reused")}}.JSON()).Is(200)
			for _, mistake := range []h.Object{{"name": "Not A Name", "at": began}, {"name": "reused", "at": "yesterday"}, {"name": "reused"}} {
				body := h.Object{"routes": []h.Object{route.With("name", "partial")}, "bounds": []h.Object{mistake}}
				c.API(t, http.MethodPost, "/imports", body.JSON()).Is(400)
			}
			assertKept(t)
			assert.NotContains(t, c.RouteNames(t), "partial")
		})

		t.Run("an imported one ends what runs", func(t *testing.T) {
			running := visit(t, c.Site().With(current), "/ws/reused/")
			importBound(t, "", "reused", time.Now())
			c.Site().Get(t, "/ws/reused/", current).Refused(401, "revoked")
			assertClosedWithinASecond(t, running)
		})

		t.Run("a forgotten deletion bounds the routes that are created later", func(t *testing.T) {
			c.PutRoute(t, "earlier", route)
			importBound(t, "", "*", time.Now())
			c.PutRoute(t, "later", route)
			c.PutRoute(t, "earlier", route.With("limit", "100/s"))

			c.Site().Get(t, "/ws/later/", issued(-time.Hour, "later", "svc:later")).Refused(401, "revoked")
			c.Site().Get(t, "/ws/later/", c.Tenant(t, "later")).Passes()
			// With no time of issue, it is refused only where this name is known to have been deleted.
			c.Site().Get(t, "/ws/later/", h.Owner("later")).Passes()
			c.Site().Get(t, "/ws/earlier/", issued(-time.Hour, "earlier", "svc:earlier")).Passes()
		})
	})
}
