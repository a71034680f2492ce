package routes

import (
	"fmt"
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

// visitor has one of each kind of lasting connection.
type visitor struct {
	socket *h.Socket
	stream *h.Stream
}

func visit(t *testing.T, site h.Site, prefix string) visitor {
	t.Helper()
	return visitor{site.Dial(t, prefix+"terminal"), site.Stream(t, prefix+"stream")}
}

func assertOpen(t *testing.T, visitors ...visitor) {
	t.Helper()
	for i, each := range visitors {
		assert.NoError(t, each.socket.Echo(), "socket %d", i)
		assert.NoError(t, each.stream.Flows(), "stream %d", i)
	}
}

func assertClosedWithinASecond(t *testing.T, visitors ...visitor) {
	t.Helper()
	deadline := time.Now().Add(time.Second)
	for i, each := range visitors {
		assert.True(t, each.socket.EndsBy(deadline), "socket %d is still open", i)
		assert.True(t, each.stream.EndsBy(deadline), "stream %d is still open", i)
	}
}

func TestChangesCloseOnlyWhatTheyMust(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, edge())
		first, second := c.Upstream.Branch(t), c.Upstream.Branch(t)
		route := h.To(c.Upstream.Address).With("ports", []int{first.Port, second.Port})
		var alice h.Site

		// The same upstream, the same ports, and a name that starts alike.
		c.PutRoute(t, "alice2", route)
		neighbour := c.Site().With(h.Owner("alice2"))
		bystanders := []visitor{visit(t, neighbour, "/ws/alice2/"), visit(t, neighbour, portPath("alice2", first.Port))}
		step := func(name string, test func(*testing.T)) {
			t.Run(name, func(t *testing.T) {
				c.PutRoute(t, "alice", route)
				alice = c.Site().With(c.Tenant(t, "alice"))
				test(t)
				assertOpen(t, bystanders...)
			})
		}

		step("deleting a route closes all of its own", func(t *testing.T) {
			own := []visitor{
				visit(t, alice, "/ws/alice/"),
				visit(t, alice, portPath("alice", first.Port)),
				visit(t, c.SiteOn("PORT_HOST").With(h.Owner("alice"), h.Host("alice.ws.test")), "/"),
			}
			c.DeleteRoute(t, "alice")
			assertClosedWithinASecond(t, own...)
			h.Await(t, "only the bystanders to be left", func() bool { return c.Count(t, "connections") == 2*len(bystanders) })
		})

		step("putting the name back at once saves none", func(t *testing.T) {
			old := visit(t, alice, "/ws/alice/")
			c.DeleteRoute(t, "alice")
			c.PutRoute(t, "alice", route)
			assertClosedWithinASecond(t, old)
			assertOpen(t, visit(t, c.Site().With(c.Tenant(t, "alice")), "/ws/alice/"))
		})

		step("removing a port closes that port's alone", func(t *testing.T) {
			main := visit(t, alice, "/ws/alice/")
			onFirst, onSecond := visit(t, alice, portPath("alice", first.Port)), visit(t, alice, portPath("alice", second.Port))
			c.API(t, http.MethodDelete, portCall("alice", first.Port), "").Is(204)
			assertClosedWithinASecond(t, onFirst)
			assertOpen(t, main, onSecond)

			c.PutRoute(t, "alice", route.Without("ports"))
			assertClosedWithinASecond(t, onSecond)
			assertOpen(t, main)
		})

		step("going private closes those that came with no credential", func(t *testing.T) {
			c.PutRoute(t, "alice", route.With("public", true).With("public_ports", []int{first.Port}))
			own, guest, portGuest := visit(t, alice, "/ws/alice/"), visit(t, c.Site(), "/ws/alice/"), visit(t, c.Site(), portPath("alice", first.Port))
			c.PutRoute(t, "alice", route.With("public", true))
			assertClosedWithinASecond(t, portGuest)
			assertOpen(t, guest)
			c.PutRoute(t, "alice", route)
			assertClosedWithinASecond(t, guest)
			assertOpen(t, own)
		})

		step("other edits close nothing", func(t *testing.T) {
			own := visit(t, alice, "/ws/alice/")
			c.PutRoute(t, "alice", h.To(c.Upstream.Branch(t).Address).With("limit", "100/s").With("hosts", []string{"a.example.test"}))
			c.API(t, http.MethodDelete, "/routes/alice", "", h.Header("If-Match", `"stale"`)).Is(412)
			assertOpen(t, own)
		})

		step("reloads close nothing, and a deletion still reaches every old config", func(t *testing.T) {
			var own []visitor
			for i := range 3 {
				own = append(own, visit(t, alice, "/ws/alice/"))
				c.Reload(t, edge(fmt.Sprint("max_ports ", 10+i)))
			}
			require.Error(t, c.TryReload(t, edge("max_ports -1")))
			assertOpen(t, own...)
			awaitConnections(t, c, "alice", 2*len(own))
			c.DeleteRoute(t, "alice")
			assertClosedWithinASecond(t, own...)
		})
	})
}

func TestExpiry(t *testing.T) {
	caddyfile := h.Global() +
		h.SiteBlock("PORT", pathPatterns, ownerAuthWith("leeway 0s"), proxy) +
		h.SiteBlock("PORT_CLOSING", pathPatterns, ownerAuthWith("leeway 0s", "close_on_expiry"), proxy) +
		h.SiteBlock("PORT_PLAIN", "tidepool_auth {\naudience plain\nleeway 0s\nclose_on_expiry\n}", "reverse_proxy {$UPSTREAM} {\nstream_close_delay 1h\n}")

	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, caddyfile)
		c.PutRoute(t, "alice", h.To(c.Upstream.Address))
		lasting := visit(t, c.SiteOn("PORT_CLOSING").With(h.Owner("alice")), "/ws/alice/")

		expiry := time.Unix(h.In(5*time.Second), 0)
		brief := h.Bearer(h.SharedKey.Sign(h.Claims("alice", "").With("aud", []string{"svc:alice", "plain"}).With("exp", expiry.Unix())))
		outliving := visit(t, c.Site().With(brief), "/ws/alice/")
		closing := []visitor{visit(t, c.SiteOn("PORT_CLOSING").With(brief), "/ws/alice/"), visit(t, c.SiteOn("PORT_PLAIN").With(brief), "/")}
		assertOpen(t, closing...)
		// The timers must not end with the config that set them.
		c.Reload(t, caddyfile)

		deadline := time.Now().Add(max(0, time.Until(expiry)) + time.Second)
		assert.True(t, closing[0].socket.EndsBy(deadline), "the socket outlived its token")
		assert.Less(t, time.Until(expiry), 50*time.Millisecond, "the socket closed early")
		assertClosedWithinASecond(t, closing...)

		h.Await(t, "the token to expire", func() bool { return c.Site().Get(t, "/ws/alice/", brief).Status == 401 })
		assertOpen(t, outliving, lasting)
	})
}
