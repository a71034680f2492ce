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

func TestAcknowledgedChangesSurvive(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, edge())
		added, removed := c.Upstream.Branch(t), c.Upstream.Branch(t)
		plain := h.To(c.Upstream.Address)
		c.PutRoute(t, "alice", plain.With("ports", []int{removed.Port}).With("hosts", []string{"app.example.test"}))
		c.PutRoute(t, "open", plain.With("public", true).With("limit", "1000/s").With("ports", []int{added.Port}).With("public_ports", []int{added.Port}))
		c.PutRoute(t, "deleted", plain)
		c.DeleteRoute(t, "deleted")
		c.API(t, http.MethodPut, portCall("alice", added.Port), "").Is(201)
		c.API(t, http.MethodDelete, portCall("alice", removed.Port), "").Is(204)
		table, tag := c.RouteTable(t), c.API(t, http.MethodGet, "/routes/alice", "").Header.Get("ETag")

		assertIntact := func(t *testing.T) {
			t.Helper()
			assert.Equal(t, table, c.RouteTable(t))
			assert.Equal(t, tag, c.API(t, http.MethodGet, "/routes/alice", "").Header.Get("ETag"))
			c.Site().Get(t, portPath("alice", added.Port), h.Owner("alice")).Passes()
			c.Site().Get(t, portPath("alice", removed.Port), h.Owner("alice")).Refused(404, "no_route")
			c.SiteOn("PORT_HOST").Get(t, "/", h.Host("app.example.test"), h.Owner("alice")).Passes()
			assert.Equal(t, 1000, c.Site().Get(t, "/ws/open/").Is(200).Number("RateLimit-Limit"))
		}

		t.Run("kill -9", func(t *testing.T) {
			c.Kill(t)
			c.Restart(t)
			assertIntact(t)
		})

		t.Run("a reload", func(t *testing.T) {
			c.Reload(t, edge("max_ports 9"))
			assertIntact(t)
		})

		t.Run("a load that fails while it starts", func(t *testing.T) {
			taken := fmt.Sprintf("http://:%d {\nbind 127.0.0.1\nrespond taken\n}\n", added.Port)
			require.Error(t, c.TryReload(t, edge()+taken))
			assertIntact(t)
			c.PutRoute(t, "open", h.Object{"upstream": c.Upstream.Address, "public": true, "limit": "1000/s"})
			table = c.RouteTable(t)
		})

		t.Run("a whole new config, even one without Tidepool", func(t *testing.T) {
			c.ReloadJSON(t, fmt.Sprintf(`{"admin":{"listen":%q},"apps":{"tidepool":{}}}`, c.Admin().Address))
			assert.Equal(t, table, c.RouteTable(t))
			c.ReloadJSON(t, fmt.Sprintf(`{"admin":{"listen":%q}}`, c.Admin().Address))
			c.API(t, http.MethodGet, "/routes", "").Refused(503, "unavailable")
			c.Reload(t, edge())
			assertIntact(t)
		})

		t.Run("a visit to another state folder", func(t *testing.T) {
			c.Reload(t, edge("state_dir elsewhere"))
			assert.Empty(t, c.RouteTable(t))
			c.PutRoute(t, "stranger", plain)
			c.Reload(t, edge())
			assertIntact(t)
		})

		t.Run("kill -9 in the midst of writes", func(t *testing.T) {
			var acknowledged atomic.Int64
			admin, done := c.Admin().With(h.Body("application/json", plain.JSON())), make(chan struct{})
			go func() {
				defer close(done)
				for i := range 100_000 {
					reply, err := admin.Try(t, http.MethodPut, fmt.Sprint("/tidepool/routes/busy", i))
					if err != nil || !assert.Equal(t, 201, reply.Status) {
						return
					}
					acknowledged.Add(1)
				}
			}()
			h.Await(t, "some writes", func() bool { return acknowledged.Load() >= 50 })
			c.Kill(t)
			<-done
			c.Restart(t)

			names := c.RouteNames(t)
			for i := range acknowledged.Load() {
				assert.Contains(t, names, fmt.Sprint("busy", i))
			}
		})
	})
}

func TestValidateBesideARunningServer(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, edge()+h.SiteBlock("PORT_API", siteAPI))
		c.PutRoute(t, "alice", h.To(c.Upstream.Address))
		before := h.Snapshot(t, c.StateDir())
		require.NotEmpty(t, before)

		c.Exec(t, "validate", "--config", "Caddyfile").Succeeds()
		assert.Equal(t, before, h.Snapshot(t, c.StateDir()))

		c.WriteFile(t, "candidate/Caddyfile", c.Render(edge("state_dir untouched")))
		c.Exec(t, "validate", "--config", "candidate/Caddyfile").Succeeds()
		assert.NoDirExists(t, c.Path("untouched"))

		c.PutRoute(t, "bob", h.To(c.Upstream.Address))
		c.Site().Get(t, "/ws/alice/", h.Owner("alice")).Passes()
	})
}
