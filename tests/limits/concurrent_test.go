package limits

import (
	"testing"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

func awaitPlace(t *testing.T, site h.Site) {
	t.Helper()
	h.Await(t, "a place to be free", func() bool { return site.Get(t, "/ws/alice/").Status != 429 })
}

func TestAPlaceIsGivenBackHoweverTheRequestEnds(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		config := h.AppEdge("limit open 1 concurrent", "", "abort /ws/alice/abort\nerror /ws/alice/error 500")
		c.Start(t, config)
		c.PutRoute(t, "alice", h.To(c.Upstream.Address))
		alice := c.Owner("alice")
		socket := alice.Dial(t, "/ws/alice/")
		alice.Get(t, "/ws/alice/").Refused(429, "rate_limited")
		c.Site().Get(t, "/ws/alice/", h.Bearer(h.RouteToken("bob", "alice"))).Passes()
		c.Reload(t, config)
		c.AwaitOldListeners(t)
		alice.Get(t, "/ws/alice/").Refused(429, "rate_limited")

		for name, end := range map[string]func(){
			"a socket closes":   func() { _ = socket.CloseNow() },
			"the client leaves": func() { alice.Stream(t, "/ws/alice/stream").Close() },
			"a handler aborts":  func() { _, _ = alice.Try(t, "GET", "/ws/alice/abort") },
			"a handler fails":   func() { alice.Get(t, "/ws/alice/error").Is(500) },
			"the route goes": func() {
				alice.Dial(t, "/ws/alice/")
				c.DeleteRoute(t, "alice")
				c.PutRoute(t, "alice", h.To(c.Upstream.Address))
				alice = c.Site().With(c.Tenant(t, "alice"))
			},
		} {
			_ = socket.CloseNow()
			awaitPlace(t, alice)
			t.Log(name)
			end()
			awaitPlace(t, alice)
		}
	})
}

func TestPlacesAndRatesAreAllOrNone(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, h.AppEdge("limit calls 3/h\nlimit own 5 concurrent\nlimit open 1 concurrent by route", "", "tidepool_limit watch 1 concurrent by all soft"))
		for _, name := range []string{"alice", "bob"} {
			c.PutRoute(t, name, h.To(c.Upstream.Address))
		}
		alice := c.Owner("alice")
		socket := alice.Dial(t, "/ws/alice/")
		for range 10 {
			alice.Get(t, "/ws/alice/").Refused(429, "rate_limited")
		}
		c.Owner("bob").Get(t, "/ws/bob/").Passes()
		c.AwaitLog(t, "soft limit exceeded: watch")
		assert.NoError(t, socket.CloseNow())
		awaitPlace(t, alice)
		assert.Equal(t, 0, alice.Get(t, "/ws/alice/").Is(200).Number("RateLimit-Remaining"))
		alice.Get(t, "/ws/alice/").Refused(429, "rate_limited")
		c.Site().Get(t, "/ws/alice/", h.Bearer(h.RouteToken("carol", "alice"))).Passes()
	})
}
