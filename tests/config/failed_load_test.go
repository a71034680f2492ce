package config

import (
	"fmt"
	"net"
	"net/http"
	"testing"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

func listens(site h.Site) bool {
	conn, err := net.Dial("tcp", site.Address)
	return err == nil && conn.Close() == nil
}

// Caddy moves its admin endpoint before it starts a config, and does not move it back.
func TestFailedReloadThatMovedAdmin(t *testing.T) {
	const moved = "admin 127.0.0.1:{$PORT_MOVED}\n"
	for name, failing := range map[string]string{
		"with Tidepool":    "{\n" + moved + h.GlobalSecret + "}\n" + h.SiteBlock("PORT_BUSY", h.Workspaces),
		"without Tidepool": "{\n" + moved + "}\n" + h.SiteBlock("PORT_BUSY", "respond 200"),
	} {
		t.Run(name, func(t *testing.T) {
			h.Run(t, func(t *testing.T, c *h.Caddy) {
				c.Occupy(t)
				c.Start(t, h.Edge())
				admin, port := c.SiteOn("PORT_MOVED"), c.Port("PORT_MOVED")
				c.PutRoute(t, "early", h.To(admin.Address))
				c.TryPutRoute(t, "app").Is(201)

				c.FailReload(t, failing)
				h.Await(t, "the admin endpoint to move", func() bool { return listens(admin) && !listens(c.Admin()) })

				// The admin endpoint answers only to its own name.
				dialled := c.Visitor("alice", "early").Get(t, "/ws/early/tidepool/status", h.Host(admin.Address))
				assert.Equal(t, 502, dialled.Status, "%v", dialled)
				for _, route := range []h.Object{
					h.To(admin.Address),
					h.To(fmt.Sprint("localhost:", port)),
					h.To(c.Upstream.Address).With("ports", []int{port}),
				} {
					stored := admin.Do(t, http.MethodPut, "/tidepool/routes/late", h.Body("application/json", route.JSON()))
					assert.Equal(t, 400, stored.Status, "%v", stored)
					assert.Contains(t, stored.Body, "admin endpoint")
				}
				c.Visitor("alice", "app").Get(t, "/ws/app/").Passes()
			})
		})
	}
}

func TestFailedReloadKeepsMetrics(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Occupy(t)
		c.Start(t, h.Edge())
		c.TryPutRoute(t, "app").Is(201)
		c.Visitor("alice", "app").Get(t, "/ws/app/").Passes()
		assertMetrics := func(after string) {
			metrics := c.Admin().Get(t, "/metrics").Is(200).Body
			for _, series := range []string{"tidepool_routes", `tidepool_decisions_total\{handler="auth",reason="pass"\}`} {
				assert.Regexp(t, "(?m)^"+series+" 1$", metrics, "after %s", after)
			}
		}

		c.FailReload(t, h.SiteBlock("PORT_BUSY", "respond 200"))
		assertMetrics("a config without Tidepool")
		c.FailReload(t, h.Global()+h.SiteBlock("PORT_BUSY", h.Workspaces))
		assertMetrics("a config with Tidepool")
		c.Reload(t, h.Edge())
		assertMetrics("a reload that succeeds")
	})
}
