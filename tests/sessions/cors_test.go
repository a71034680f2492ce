package sessions

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

const (
	sharedSession = "session {\ndomain ws.test\n}\n"
	allowOrigin   = "Access-Control-Allow-Origin"
)

func preflight(t *testing.T, site h.Site, target string, options ...h.Option) *h.Reply {
	return site.With(options...).Do(t, "OPTIONS", target, h.Header("Origin", "https://app.test"), h.Header("Access-Control-Request-Method", "PUT"))
}

func TestPortsCallEachOtherAndNothingElse(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		ide, front, back := c.Upstream.Branch(t), c.Upstream.Branch(t), c.Upstream.Branch(t)
		c.Start(t, h.AppEdge(sharedSession+"allow_origin http://<port>-<name>.ws.test", "", ""))
		for _, name := range []string{"alice", "bob"} {
			c.PutRoute(t, name, h.To(ide.Address).With("ports", []int{ide.Port, front.Port, back.Port}))
		}
		alice, page := c.SignInOnHost(t, "alice"), from(front.Port, "-alice")
		assert.Equal(t, "alice", c.OnHost(back.Port, "-alice").Do(t, "POST", "/", alice, page).Passes().User())

		for _, refused := range []*h.Reply{
			c.OnHost("alice").Do(t, "POST", "/", alice, page),
			c.OnHost(ide.Port, "-alice").Do(t, "POST", "/", alice, page),
			c.OnHost(back.Port, "-bob").Do(t, "POST", "/", c.SignInOnHost(t, "bob"), page),
			c.OnHost(back.Port, "-alice").Do(t, "POST", "/", alice, from(front.Port, "-bob")),
			c.OnHost(back.Port, "-alice").Do(t, "POST", "/", alice, from(1234, "-alice")),
		} {
			assert.Empty(t, refused.Refused(403, "cross_origin").Header.Get(allowOrigin))
		}
		// The same request passed a moment ago, which must count for nothing.
		c.OnHost(back.Port, "-alice").Do(t, "POST", "/", alice, page).Passes()
		c.API(t, "DELETE", fmt.Sprint("/routes/alice/ports/", front.Port), "").Is(204)
		c.OnHost(back.Port, "-alice").Do(t, "POST", "/", alice, page).Refused(403, "cross_origin")
	})
}

func TestAnAllowedOriginReadsEveryRefusal(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, h.AppEdge("allow_origin https://app.test\nlimit own 3/h", "", "tidepool_limit /ws/alice/rare rare 1/h"))
		c.PutRoute(t, "alice", h.To(c.Upstream.Address))
		c.PutRoute(t, "down", h.To(c.Upstream.ClosedBranch(t).Address))
		page := h.Header("Origin", "https://app.test")
		assert.Empty(t, c.Owner("alice").Get(t, "/ws/alice/rare", page).Is(200).Header.Get(allowOrigin), "a pass is the app's to grant")
		refusals := []*h.Reply{
			c.Site().Get(t, "/ws/alice/", page).Refused(401, "missing"),
			c.Owner("alice").Get(t, "/ws/alice/rare", page).Refused(429, "rate_limited"),
			c.Owner("gone").Get(t, "/ws/gone/", page).Refused(404, "no_route"),
			c.Owner("down").Get(t, "/ws/down/", page).Refused(502, "upstream_down"),
		}
		c.Owner("alice").Get(t, "/ws/alice/").Passes()
		for _, reply := range append(refusals, c.Owner("alice").Get(t, "/ws/alice/", page).Refused(429, "rate_limited")) {
			assert.Equal(t, []string{"https://app.test"}, reply.Header.Values(allowOrigin), "%v", reply)
			assert.Equal(t, "true", reply.Header.Get("Access-Control-Allow-Credentials"))
			assert.Contains(t, reply.Header.Get("Access-Control-Expose-Headers"), "Retry-After")
		}
		assert.Empty(t, c.Site().Get(t, "/ws/alice/", h.Header("Origin", "https://evil.test")).Header.Get(allowOrigin))
	})
}

func TestGrantsAreDroppedOnlyWhereACookieCounted(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		address, port := h.StartMirror(t)
		c.Start(t, h.AppEdge(sharedSession+"allow_preflight", "", ""))
		c.PutRoute(t, "alice", h.To(address).With("ports", []int{port}).With("public_ports", []int{port}))
		const granting = "/?" + allowOrigin + "=*&Set-Cookie=tidepool_session=planted"
		cookie, public, private := c.SignInOnHost(t, "alice"), c.OnHost(port, "-alice"), c.OnHost("alice")
		for _, reply := range []*h.Reply{
			public.Get(t, granting, from("bob")),
			public.Get(t, granting, from("bob"), cookie),
			private.Get(t, granting, from("bob"), h.Bearer(h.RouteToken("alice", "alice"))),
			preflight(t, private, granting),
		} {
			assert.Equal(t, "*", reply.Is(200).Header.Get(allowOrigin), "%v", reply)
			assert.Empty(t, reply.Header.Get("Set-Cookie"))
		}
		assert.Empty(t, private.Get(t, granting, cookie).Is(200).Header.Get(allowOrigin))
		assert.Empty(t, public.Get(t, granting, cookie).Is(200).Header.Get(allowOrigin))
	})
}

func TestPreflightsHaveTheirOwnAllowance(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, h.AppEdge("allow_preflight\nlimit calls 3/h", "", "tidepool_limit later 4/h"))
		c.PutRoute(t, "alice", h.To(c.Upstream.Address).With("limit", "5/h"))
		before := c.Route(t, "alice")
		for range 30 {
			preflight(t, c.Site(), "/ws/alice/").Passes()
		}
		preflight(t, c.Site(), "/ws/alice/").Refused(429, "rate_limited")
		preflight(t, c.Site(), "/ws/alice/", h.ForwardedFor("192.0.2.1")).Passes()
		after := c.Route(t, "alice")
		assert.Equal(t, []any{before.LastActivity, 0}, []any{after.LastActivity, after.BytesOut})
		for user := range 5 {
			c.Site().Do(t, "PUT", "/ws/alice/", h.Bearer(h.RouteToken(fmt.Sprint("user", user), "alice"))).Passes()
		}
		c.Owner("alice").Get(t, "/ws/alice/").Refused(429, "rate_limited")
	})
}

func TestAPreflightsHeadersMakeNoOtherRequestFree(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, h.AppEdge("limit calls 1/h", "", ""))
		c.PutRoute(t, "alice", h.To(c.Upstream.Address).With("public", true))
		preflight(t, c.Owner("alice"), "/ws/alice/").Passes()
		preflight(t, c.Owner("alice"), "/ws/alice/").Refused(429, "rate_limited")
		preflight(t, c.Site(), "/ws/alice/?_method=POST").Passes()
		preflight(t, c.Site(), "/ws/alice/", h.Header("X-HTTP-Method-Override", "POST")).Refused(429, "rate_limited")
		preflight(t, c.Site(), "/ws/alice/").Passes()
	})
}
