package routes

import (
	"fmt"
	"net/http"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

func forwarding(upstream string, ports ...int) h.Object {
	return h.To(upstream).With("ports", ports)
}

// assertNotForwardable tries each call by which mallory could come to forward the port.
func assertNotForwardable(t *testing.T, c *h.Caddy, upstream string, port int) {
	t.Helper()
	c.PutRoute(t, "mallory", h.To(upstream))
	before, route, cause := c.RouteTable(t), forwarding(upstream, port), fmt.Sprint(port)
	assertMistake(t, c.API(t, http.MethodPut, portCall("mallory", port), ""), 409, cause)
	assertMistake(t, c.API(t, http.MethodPut, "/routes/mallory", route.JSON()), 409, cause)
	assertMistake(t, c.API(t, http.MethodPost, "/routes", route.JSON()), 409, cause)
	assertMistake(t, c.API(t, http.MethodPost, "/imports", h.Object{"routes": []h.Object{route.With("name", "mallory")}}.JSON()), 409, cause)
	assert.Equal(t, before, c.RouteTable(t))
	c.Site().Get(t, portPath("mallory", port), h.Owner("mallory")).Refused(404, "no_route")
}

// countDials listens on a port, and hangs up on whoever calls.
func countDials(t *testing.T, address string) *atomic.Int32 {
	listener := h.Listen(t, address)
	t.Cleanup(func() { _ = listener.Close() })
	var dials atomic.Int32
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			dials.Add(1)
			_ = conn.Close()
		}
	}()
	return &dials
}

func TestAPortOfAnotherRouteCannotBeForwarded(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, edge())
		mallory := c.Site().With(h.Owner("mallory"))
		// Each case has a host to itself, in that it shares no port with another.
		step := func(title string, test func(t *testing.T, own, bobs *h.Branch)) {
			t.Run(title, func(t *testing.T) {
				for _, name := range c.RouteNames(t) {
					c.PutRoute(t, name, h.To(c.Upstream.Address))
				}
				test(t, c.Upstream.Branch(t), c.Upstream.Branch(t))
			})
		}

		step("its upstream", func(t *testing.T, own, bobs *h.Branch) {
			c.PutRoute(t, "bob", h.To(bobs.Address))
			assertNotForwardable(t, c, own.Address, bobs.Port)
			c.CLI(t, "route", "add", "mallory", own.Address, "--port", fmt.Sprint(bobs.Port)).Fails(fmt.Sprint(bobs.Port))
		})

		step("its forwarded port", func(t *testing.T, own, bobs *h.Branch) {
			preview := c.Upstream.Branch(t)
			c.PutRoute(t, "bob", forwarding(bobs.Address, preview.Port))
			assertNotForwardable(t, c, own.Address, preview.Port)
			c.Site().Get(t, portPath("bob", preview.Port), h.Owner("bob")).Passes()
		})

		step("under another spelling of the host", func(t *testing.T, own, bobs *h.Branch) {
			for _, hosts := range [][2]string{{"127.0.0.1", "localhost"}, {"localhost", "127.0.0.1"}, {"127.0.0.1", "[::1]"}, {"127.0.0.1", "[::ffff:127.0.0.1]"}} {
				c.PutRoute(t, "bob", h.To(fmt.Sprint(hosts[0], ":", bobs.Port)))
				assertNotForwardable(t, c, fmt.Sprint(hosts[1], ":", own.Port), bobs.Port)
			}
		})

		step("by moving to its host with the port", func(t *testing.T, own, bobs *h.Branch) {
			c.PutRoute(t, "bob", h.To(bobs.Address))
			c.PutRoute(t, "mallory", forwarding(fmt.Sprint("127.0.0.2:", own.Port), bobs.Port))
			c.API(t, http.MethodPut, "/routes/mallory", forwarding(own.Address, bobs.Port).JSON()).Is(409)
		})

		step("in the import that brings both", func(t *testing.T, own, bobs *h.Branch) {
			hers, his := forwarding(own.Address, bobs.Port).With("name", "mallory"), h.To(bobs.Address).With("name", "bob")
			for _, routes := range [][]h.Object{{hers, his}, {his, hers}} {
				assertMistake(t, c.API(t, http.MethodPost, "/imports", h.Object{"routes": routes}.JSON()), 409, fmt.Sprint(bobs.Port))
			}
		})

		step("unless both have one upstream", func(t *testing.T, own, preview *h.Branch) {
			for _, name := range []string{"bob", "mallory"} {
				c.PutRoute(t, name, forwarding(own.Address, own.Port, preview.Port))
			}
			for _, name := range []string{"bob", "mallory"} {
				c.Site().Get(t, portPath(name, preview.Port), h.Owner(name)).Passes()
				c.Site().Get(t, portPath(name, own.Port), h.Owner(name)).Passes()
			}
		})

		step("an upstream wins over a port that was forwarded first", func(t *testing.T, own, bobs *h.Branch) {
			preview, path := c.Upstream.Branch(t), portPath("mallory", bobs.Port)
			c.PutRoute(t, "mallory", forwarding(own.Address, bobs.Port, preview.Port).With("public_ports", []int{bobs.Port}))
			squatting, rightful := visit(t, mallory, path), visit(t, mallory, portPath("mallory", preview.Port))
			// This leaves an idle connection, over which a request needs no dial.
			mallory.Get(t, path).Passes()

			c.PutRoute(t, "bob", h.To(bobs.Address))
			c.Site().Get(t, "/ws/bob/", h.Owner("bob")).Passes()
			mallory.Get(t, path).Refused(502, "upstream_down")
			c.Site().Get(t, path).Refused(502, "upstream_down")
			assertClosedWithinASecond(t, squatting)
			assertOpen(t, rightful)
			mallory.Get(t, "/ws/mallory/").Passes()

			c.PutRoute(t, "bob", h.To(c.Upstream.Address))
			mallory.Get(t, path).Passes()
		})

		step("a sleeping route's address is free until it wakes", func(t *testing.T, own, _ *h.Branch) {
			bobs := c.Upstream.ClosedBranch(t)
			dials := countDials(t, bobs.Address)
			c.PutRoute(t, "bob", h.To(bobs.Address).With("asleep", true))
			c.PutRoute(t, "mallory", forwarding(own.Address, bobs.Port))
			mallory.Get(t, portPath("mallory", bobs.Port)).Is(502)
			require.Positive(t, dials.Swap(0))

			c.PutRoute(t, "bob", h.To(bobs.Address))
			mallory.Get(t, portPath("mallory", bobs.Port)).Refused(502, "upstream_down")
			c.Restart(t)
			mallory.Get(t, portPath("mallory", bobs.Port)).Refused(502, "upstream_down")
			assert.Zero(t, dials.Load())
		})

		step("a deleted route's is free", func(t *testing.T, own, bobs *h.Branch) {
			c.PutRoute(t, "gone", h.To(bobs.Address))
			c.DeleteRoute(t, "gone")
			c.PutRoute(t, "mallory", forwarding(own.Address, bobs.Port))
			mallory.Get(t, portPath("mallory", bobs.Port)).Passes()
		})
	})
}

func TestAPortOfTheConfigCannotBeForwarded(t *testing.T) {
	// In each, %d is the port.
	neighbours := map[string]string{
		"verify":        "tidepool_auth {\nsession sid {\nverify http://127.0.0.1:%d/verify\n}\n}",
		"wake":          pathPatterns + ownerAuth + "tidepool_proxy {\nwake http://localhost:%d/wake\n}",
		"reverse_proxy": "tidepool_auth audience staff\nreverse_proxy 127.0.0.1:%d",
		"no host":       "reverse_proxy :%d",
		"the second":    "handle /a/* {\nroute {\nreverse_proxy {$UPSTREAM} localhost:%d\n}\n}",
		"handle_errors": "handle_errors {\nreverse_proxy 127.0.0.1:%d\n}",
		"forward_auth":  "forward_auth 127.0.0.1:%d {\nuri /check\n}",
	}

	h.Run(t, func(t *testing.T, c *h.Caddy) {
		own, ports, sites := c.Upstream.Branch(t), map[string]int{}, ""
		for name, directives := range neighbours {
			ports[name] = c.Upstream.Branch(t).Port
			sites += h.SiteBlock(fmt.Sprint("PORT_", len(ports)), fmt.Sprintf(directives, ports[name]))
		}
		c.Start(t, edge("max_ports 10")+sites)
		for name, port := range ports {
			t.Run(name, func(t *testing.T) { assertNotForwardable(t, c, own.Address, port) })
		}

		t.Run("but it may be a route's upstream", func(t *testing.T) {
			c.PutRoute(t, "staff-app", h.To(fmt.Sprint("127.0.0.1:", ports["reverse_proxy"])))
			c.Site().Get(t, "/ws/staff-app/", h.Owner("staff-app")).Passes()
			c.DeleteRoute(t, "staff-app")
		})

		t.Run("one that was forwarded before a reload is shut", func(t *testing.T) {
			c.Reload(t, edge("max_ports 10"))
			mallory := c.Site().With(h.Owner("mallory"))
			c.PutRoute(t, "mallory", h.To(own.Address))
			for _, port := range ports {
				c.API(t, http.MethodPut, portCall("mallory", port), "").Is(201)
				mallory.Get(t, portPath("mallory", port)).Passes()
			}
			c.Reload(t, edge("max_ports 10")+sites)
			for _, port := range ports {
				mallory.Get(t, portPath("mallory", port)).Refused(502, "upstream_down")
			}
			mallory.Get(t, "/ws/mallory/").Passes()
			c.API(t, http.MethodDelete, portCall("mallory", ports["wake"]), "").Is(204)
		})
	})
}
