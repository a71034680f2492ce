package routes

import (
	"net/http"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

// drain repeats a request until it is rate-limited, and returns how many passed before that.
func drain(t *testing.T, site h.Site, target string, options ...h.Option) int {
	t.Helper()
	for passed := range 100 {
		if reply := site.Get(t, target, options...); reply.Status != http.StatusOK {
			reply.Refused(429, "rate_limited")
			return passed
		}
	}
	require.FailNow(t, "the limit never refused")
	return 0
}

func TestPublicRoutes(t *testing.T) {
	caddyfile := edge() +
		h.SiteBlock("PORT_STAFF", pathPatterns, "tidepool_auth audience staff", proxy) +
		h.SiteBlock("PORT_LIMITED", pathPatterns, ownerAuthWith("limit guests 2/h"), proxy)

	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, caddyfile)
		shown, hidden := c.Upstream.Branch(t), c.Upstream.Branch(t)
		route := h.To(c.Upstream.Address).With("ports", []int{shown.Port, hidden.Port})
		c.PutRoute(t, "blog", route.With("public", true).With("hosts", []string{"blog.example.test"}))
		c.PutRoute(t, "demo", route.With("public_ports", []int{shown.Port}))
		byPath, byHost := c.Site(), c.SiteOn("PORT_HOST")

		t.Run("public opens the upstream alone", func(t *testing.T) {
			arrival := byPath.Get(t, "/ws/blog/", h.Header("X-Authenticated-User", "blog")).Passes()
			assert.Empty(t, arrival.User())
			assert.Equal(t, "public", arrival.Header.Get("X-Authenticated-Method"))
			byHost.Get(t, "/", h.Host("blog.ws.test")).Passes()
			byHost.Get(t, "/", h.Host("blog.example.test")).Passes()
			byPath.Get(t, portPath("blog", shown.Port)).Refused(401, "missing")
			byHost.Get(t, "/", portHost("blog", shown.Port)).Refused(401, "missing")
		})

		t.Run("public_ports opens those ports alone", func(t *testing.T) {
			assert.Equal(t, shown.Address, byPath.Get(t, portPath("demo", shown.Port)).Passes().Address)
			byHost.Get(t, "/", portHost("demo", shown.Port)).Passes()
			byPath.Get(t, portPath("demo", hidden.Port)).Refused(401, "missing")
			byPath.Get(t, "/ws/demo/").Refused(401, "missing")
			byPath.Get(t, portPath("demo", shown.Port)+"../../").Refused(400, "bad_path")
		})

		t.Run("an owner is still recognised, and a stranger is a guest", func(t *testing.T) {
			arrival := byPath.Get(t, "/ws/blog/", h.Owner("blog")).Passes()
			assert.Equal(t, "blog", arrival.User())
			assert.Empty(t, arrival.Header.Values("Authorization"))
			assert.Empty(t, byPath.Get(t, "/ws/blog/", h.Owner("demo")).Passes().User())
		})

		t.Run("limits still hold", func(t *testing.T) {
			assert.Equal(t, 2, drain(t, c.SiteOn("PORT_LIMITED"), "/ws/blog/"))
		})

		t.Run("a block with a fixed audience is not opened", func(t *testing.T) {
			c.SiteOn("PORT_STAFF").Get(t, "/ws/blog/").Refused(401, "missing")
		})

		t.Run("a port that is removed and added again is private", func(t *testing.T) {
			c.API(t, http.MethodDelete, portCall("demo", shown.Port), "").Is(204)
			c.API(t, http.MethodPut, portCall("demo", shown.Port), "").Is(201)
			byPath.Get(t, portPath("demo", shown.Port)).Refused(401, "missing")
		})

		t.Run("going private holds for the next request", func(t *testing.T) {
			c.PutRoute(t, "blog", route)
			byPath.Get(t, "/ws/blog/").Refused(401, "missing")
		})
	})
}

func TestRouteLimits(t *testing.T) {
	caddyfile := edge() +
		h.SiteBlock("PORT_OPEN", pathPatterns, proxy) +
		h.SiteBlock("PORT_BY_ROUTE", pathPatterns, ownerAuthWith("limit each 3/h by route"), proxy) +
		h.SiteBlock("PORT_METER", pathPatterns, "tidepool_limit metered 3/h by route", proxy) +
		h.SiteBlock("PORT_BOTH", pathPatterns, ownerAuthWith("limit user 4/h"), "tidepool_limit wide 1000/h by all", proxy)

	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, caddyfile)
		preview := c.Upstream.Branch(t)
		route := h.To(c.Upstream.Address).With("ports", []int{preview.Port})
		colleague := func(name string) h.Option { return h.Bearer(h.SharedKey.Sign(h.Claims("colleague", "svc:"+name))) }

		t.Run("a route's limit covers all its callers and ports, and no other route", func(t *testing.T) {
			c.PutRoute(t, "a", route.With("limit", "5/h").With("public", true))
			c.PutRoute(t, "b", route.With("limit", "5/h"))
			reply := c.Site().Get(t, "/ws/a/", h.Owner("a")).Is(200)
			assert.Equal(t, 5, reply.Number("RateLimit-Limit"))
			assert.Equal(t, 4, reply.Number("RateLimit-Remaining"))
			c.Site().Get(t, portPath("a", preview.Port), colleague("a")).Passes()
			c.SiteOn("PORT_HOST").Get(t, "/", h.Host("a.ws.test")).Passes()
			assert.Equal(t, 2, drain(t, c.Site(), "/ws/a/"))
			assert.Equal(t, 5, drain(t, c.Site(), "/ws/b/", h.Owner("b")))
		})

		t.Run("refused requests do not use it up", func(t *testing.T) {
			c.PutRoute(t, "c", route.With("limit", "2/h"))
			for range 5 {
				c.Site().Get(t, "/ws/c/", h.Owner("b")).Refused(401, "wrong_audience")
			}
			assert.Equal(t, 2, drain(t, c.Site(), "/ws/c/", h.Owner("c")))
		})

		t.Run("it holds with no tidepool_auth", func(t *testing.T) {
			c.PutRoute(t, "d", route.With("limit", "2/h"))
			assert.Equal(t, 2, drain(t, c.SiteOn("PORT_OPEN"), "/ws/d/"))
		})

		t.Run("it is charged once, and all or none with the block's limits", func(t *testing.T) {
			c.PutRoute(t, "e", route.With("limit", "3/h"))
			assert.Equal(t, 3, drain(t, c.SiteOn("PORT_BOTH"), "/ws/e/", h.Owner("e")))
			c.PutRoute(t, "e", route)
			assert.Equal(t, 1, drain(t, c.SiteOn("PORT_BOTH"), "/ws/e/", h.Owner("e")))
		})

		t.Run("its usage outlives an edit and a reload", func(t *testing.T) {
			c.PutRoute(t, "f", route.With("limit", "2/h"))
			assert.Equal(t, 2, drain(t, c.Site(), "/ws/f/", h.Owner("f")))
			c.PutRoute(t, "f", route.With("limit", "5/h"))
			c.Reload(t, caddyfile)
			assert.Equal(t, 3, drain(t, c.Site(), "/ws/f/", h.Owner("f")))
		})

		t.Run("by route gives each route one bucket", func(t *testing.T) {
			c.PutRoute(t, "g", route)
			c.PutRoute(t, "h", route)
			for _, site := range []h.Site{c.SiteOn("PORT_BY_ROUTE"), c.SiteOn("PORT_METER")} {
				site.Get(t, portPath("g", preview.Port), colleague("g")).Passes()
				assert.Equal(t, 2, drain(t, site, "/ws/g/", h.Owner("g")))
				assert.Equal(t, 3, drain(t, site, "/ws/h/", colleague("h")))
			}
		})
	})
}
