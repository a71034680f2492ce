//go:build slow

package redis

import (
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

func TestAReusedNameRefusesItsLastTenantOnEveryNode(t *testing.T) {
	const plain = "http://:{$PORT_PLAIN} {\ntidepool_route path /ws/<name>\ntidepool_auth audience svc:<name>\nreverse_proxy {$UPSTREAM}\n}\n"

	h.Run(t, func(t *testing.T, c *h.Caddy) {
		redis, route := h.StartRedis(t), h.To(c.Upstream.Address)
		config := sharing(redis.URL()) + workspaces + plain
		nodes := startNodes(t, c, 3, config)
		peer, absent := nodes[1], nodes[2]
		c.PutRoute(t, "alice", route)
		old := c.Tenant(t, "alice")
		for _, node := range nodes {
			awaitRoutes(t, node, "alice")
			node.Site().Get(t, "/ws/alice/", old).Passes()
		}
		socket := peer.SiteOn("PORT_PLAIN").With(old).Dial(t, "/ws/alice/")
		absent.Kill(t)

		c.DeleteRoute(t, "alice")
		current := c.Tenant(t, "alice")
		peer.PutRoute(t, "alice", route)
		assertHandedOver := func(t *testing.T, node *h.Caddy) {
			t.Helper()
			awaitRoutes(t, node, "alice")
			node.Site().Get(t, "/ws/alice/", old).Refused(401, "revoked")
			node.Site().Get(t, "/ws/alice/", current).Passes()
			assert.Equal(t, c.Bounds(t), node.Bounds(t))
		}

		t.Run("those that took part", func(t *testing.T) {
			assertHandedOver(t, peer)
			assertHandedOver(t, c)
			assert.True(t, socket.EndsBy(time.Now().Add(2*time.Second)))
		})

		t.Run("one that never saw the name vacant", func(t *testing.T) {
			absent.Restart(t)
			assertHandedOver(t, absent)
		})

		t.Run("a new one, after Redis has lost everything", func(t *testing.T) {
			redis.Restart(t)
			h.Await(t, "writes to work again", func() bool { return c.API(t, http.MethodDelete, "/routes/absent", "").Status == 404 })
			fresh := peerOf(t, c)
			fresh.Start(t, config)
			assertHandedOver(t, fresh)
		})
	})
}

func TestAFolderBringsItsBoundsToRedis(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		shared, route, peer := sharing(h.StartRedis(t).URL())+workspaces, h.To(c.Upstream.Address), peerOf(t, c)
		c.Start(t, global(secretLine)+workspaces)
		peer.Start(t, shared)
		c.PutRoute(t, "alice", route)
		old := c.Tenant(t, "alice")
		c.DeleteRoute(t, "alice")

		c.Reload(t, shared)
		c.PutRoute(t, "joined", route)
		peer.PutRoute(t, "alice", route)
		peer.Site().Get(t, "/ws/alice/", old).Refused(401, "revoked")
		peer.Site().Get(t, "/ws/alice/", peer.Tenant(t, "alice")).Passes()
	})
}

func TestNodesAgreeOnWhoForwardsAPort(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		nodes := startNodes(t, c, 2, sharing(h.StartRedis(t).URL())+workspaces)
		upstreams := []string{c.Upstream.Branch(t).Address, c.Upstream.Branch(t).Address}
		for range 5 {
			ports := []int{h.ReservePort(t)}
			assert.Equal(t, map[int]int{201: 1, 409: 1}, atOnce(2, func(client int) int {
				return tryAPI(t, nodes[client], http.MethodPost, "/routes", h.To(upstreams[client]).With("ports", ports).JSON()).Status
			}))
		}
	})
}
