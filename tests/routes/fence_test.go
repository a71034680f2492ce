package routes

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

// These all mean 127.0.0.1 to some dialer. None needs a name server.
var loopbackSpellings = []string{
	"127.0.0.1", "localhost", "LOCALHOST", "localhost.", "0.0.0.0", "[::]", "[::ffff:127.0.0.1]", "[::ffff:7f00:1]",
	"[0:0:0:0:0:ffff:127.0.0.1]", "[::ffff:0.0.0.0]", "[::ffff:127.0.0.1%lo]", "127.0.0.1.", "127.1", "127.000.000.001",
	"0177.0.0.1", "0x7f.0.0.1", "0x7f000001", "2130706433", "0", "",
}

func TestFence(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		// The allow list covers the edge's own address, and must not open it.
		c.Start(t, edge("allow_upstream 127.0.0.0/8 ::1 0.0.0.0 :: localhost")+h.SiteBlock("PORT_API", siteAPI))
		app := c.Upstream.Branch(t)
		put := func(t *testing.T, route h.Object) *h.Reply {
			return c.API(t, http.MethodPut, "/routes/tried", route.JSON())
		}
		ownPorts := []int{c.Port("PORT_ADMIN"), c.Port("PORT"), c.Port("PORT_HOST"), c.Port("PORT_API")}

		t.Run("the admin endpoint and the listeners, under every spelling", func(t *testing.T) {
			for _, port := range ownPorts {
				for _, host := range loopbackSpellings {
					for _, format := range []string{"%s:%d", "%s:0%d"} {
						upstream := fmt.Sprintf(format, host, port)
						assert.Equal(t, 400, put(t, h.To(upstream)).Status, upstream)
					}
				}
			}
			assertMistake(t, put(t, h.To(c.Admin().Address)), 400, "upstream")
			assert.Empty(t, c.RouteTable(t))
		})

		t.Run("the admin port on the machine's other addresses", func(t *testing.T) {
			for _, host := range []string{"127.0.0.2", "[::1]"} {
				assertMistake(t, put(t, h.To(fmt.Sprintf("%s:%d", host, c.Port("PORT_ADMIN")))), 400, "admin endpoint")
			}
		})

		t.Run("a listener's port on an address where it does not listen is fine", func(t *testing.T) {
			put(t, h.To(fmt.Sprintf("127.0.0.2:%d", c.Port("PORT")))).Is(201)
			c.DeleteRoute(t, "tried")
		})

		t.Run("through a forwarded port", func(t *testing.T) {
			for _, host := range []string{"127.0.0.1", "localhost", "0.0.0.0", "[::ffff:127.0.0.1]"} {
				route := h.To(fmt.Sprintf("%s:%d", host, app.Port))
				c.PutRoute(t, "alice", route)
				for _, port := range ownPorts {
					assertMistake(t, put(t, route.With("ports", []int{port})), 400, "ports")
					assertMistake(t, c.API(t, http.MethodPut, portCall("alice", port), ""), 400, "port")
					c.Site().Get(t, portPath("alice", port), h.Owner("alice")).Refused(404, "no_route")
				}
			}
		})

		t.Run("through every other way in", func(t *testing.T) {
			route := h.To(c.Admin().Address)
			assertMistake(t, c.API(t, http.MethodPost, "/routes", route.JSON()), 400, "upstream")
			assertMistake(t, c.API(t, http.MethodPost, "/imports", h.Object{"routes": []h.Object{route.With("name", "tried")}}.JSON()), 400, "upstream")
			onSite := c.SiteOn("PORT_API").Do(t, http.MethodPut, "/routes/tried", h.Bearer(adminToken), h.Body("application/json", route.JSON()))
			assertMistake(t, onSite, 400, "upstream")
		})

		t.Run("allow_upstream", func(t *testing.T) {
			at := func(host string) h.Object { return h.To(fmt.Sprintf("%s:%d", host, app.Port)) }
			for _, each := range []struct {
				allow           string
				inside, outside []string
			}{
				{"127.0.0.0/31", []string{"127.0.0.1", "[::ffff:127.0.0.1]", "localhost"}, []string{"127.0.0.2", "[::1]", "0.0.0.0"}},
				{"localhost", []string{"localhost", "LocalHost."}, []string{"127.0.0.1"}},
				{"127.0.0.2", nil, []string{"127.0.0.1", "[::ffff:127.0.0.1]", "localhost"}},
			} {
				c.Reload(t, edge("allow_upstream "+each.allow))
				for _, host := range each.inside {
					c.PutRoute(t, "alice", at(host))
					c.Site().Get(t, "/ws/alice/", h.Owner("alice")).Passes()
				}
				for _, host := range each.outside {
					assertMistake(t, put(t, at(host)), 400, "allow_upstream")
				}
			}
		})

		t.Run("a narrowed allow_upstream holds at the next dial", func(t *testing.T) {
			c.Reload(t, edge())
			c.PutRoute(t, "alice", h.To(app.Address))
			c.Site().Get(t, "/ws/alice/", h.Owner("alice")).Passes()
			c.Reload(t, edge("allow_upstream 127.0.0.2"))
			c.Site().Get(t, "/ws/alice/", h.Owner("alice")).Is(502).Blocked()
			c.AwaitLog(t, "outside allow_upstream")
		})

		t.Run("a stored route is stopped at the dial when the edge moves onto its port", func(t *testing.T) {
			c.Reload(t, edge())
			listener, admin := c.Port("PORT_LATE"), c.Port("PORT_LATE_ADMIN")
			hosts := map[string]string{"address": "127.0.0.1", "name": "localhost", "any": "0.0.0.0"}
			for name, host := range hosts {
				c.PutRoute(t, name, h.To(fmt.Sprintf("%s:%d", host, admin)).With("ports", []int{listener}))
			}

			// Each transport has a dialer of its own.
			transports := map[string]string{"PORT": "", "PORT_H2C": "versions h2c", "PORT_TLS": "tls"}
			caddyfile := h.Global() + h.SiteBlock("PORT_LATE", "reverse_proxy {$UPSTREAM}")
			for port, option := range transports {
				caddyfile += h.SiteBlock(port, pathPatterns, "tidepool_proxy {\ntransport http {", option, "}\n}")
			}
			c.StartVerbatim(t, strings.Replace(c.Render(caddyfile), c.Admin().Address, c.SiteOn("PORT_LATE_ADMIN").Address, 1))
			c.SiteOn("PORT_LATE_ADMIN").Get(t, "/tidepool/status").Is(200)
			c.SiteOn("PORT_LATE").Get(t, "/").Passes()

			const refusal = "which no route may reach"
			refused := c.LogCount(refusal)
			for port := range transports {
				for name := range hosts {
					for _, path := range []string{"/ws/" + name + "/tidepool/status", portPath(name, listener)} {
						c.SiteOn(port).Get(t, path).Is(502).Blocked()
						refused++
						h.Await(t, "the log to give the cause for "+port+path, func() bool { return c.LogCount(refusal) >= refused })
					}
				}
			}
		})
	})
}
