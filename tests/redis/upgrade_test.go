//go:build slow

package redis

import (
	"testing"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

func TestARollingUpgrade(t *testing.T) {
	upgradeOneAtATime(t, func(t *testing.T) string { return h.StartRedis(t).URL() })
}

func TestARollingUpgradeOnACluster(t *testing.T) {
	upgradeOneAtATime(t, func(t *testing.T) string { return h.StartCluster(t, nil).URL() })
}

func upgradeOneAtATime(t *testing.T, startRedis func(*testing.T) (url string)) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		config, route := sharing(startRedis(t))+shardedSites, h.To(c.Upstream.Address)
		old := h.New(t, h.Released(t))
		old.Upstream = c.Upstream
		old.Start(t, config)
		old.PutRoute(t, "kept", route.With("limit", "100000/s"))
		firstBlock := takeBlock(t, old, "kept")
		old.Revoke(t, "sub", "mallory")
		assert.Equal(t, 2, admitted(t, []*h.Caddy{old}, "PORT_LIMITED", 2, chatUser("alice")))

		c.Start(t, config)
		nodes := []*h.Caddy{c, old}
		assert.Equal(t, map[string]int{"kept": firstBlock}, blocksOf(t, c))
		c.Site().Get(t, "/ws/kept/", h.Visitor("mallory", "kept")).Refused(401, "revoked")
		assert.Equal(t, 1, admitted(t, nodes, "PORT_LIMITED", 6, chatUser("alice")))

		t.Run("both kinds share limits and records", func(t *testing.T) {
			underLoad(t, nodes)
			stop := keepWriting(t, nodes, "mixed")
			crowd, sites := users("crowd", 50), [2]h.Site{c.SiteOn("PORT_BOTH"), old.SiteOn("PORT_BOTH")}
			assert.Equal(t, map[int]int{200: 100, 429: 100}, atOnce(200, func(n int) int { return statusOf(t, sites[n%2], "/", crowd[n/4]) }))
			c.PutRoute(t, "new", route)
			assert.NotEqual(t, firstBlock, takeBlock(t, c, "new"))
			routes, revoked := stop()
			assertNothingIsLost(t, nodes, config, append(routes, "new"), revoked)
			c.DeleteRoute(t, "new")
			awaitRoutes(t, old, c.RouteNames(t)...)
			awaitHealth(t, true, nodes...)
		})

		old.Bridge = c.Bridge
		old.Restart(t)
		assert.Equal(t, blocksOf(t, c), blocksOf(t, old))
		assert.Zero(t, admitted(t, nodes, "PORT_TOGETHER", 2, chatUser("dave")))
	})
}
