//go:build slow

package redis

import (
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

// Caddy starts its apps in random order, so Tidepool has started in only some of the failed loads.
const failedLoads = 8

// contentsOf lists Redis's keys and records, in no meaningful order.
func contentsOf(t *testing.T, redis *h.Redis) []string {
	t.Helper()
	lines := strings.Split(redis.Do(t, "KEYS", "*")+"\n"+redis.Do(t, "HGETALL", "tidepool:records"), "\n")
	return slices.Sorted(slices.Values(lines))
}

func TestFailedLoadLeavesRedisAlone(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		redis := h.StartRedis(t)
		sharing := "redis " + redis.URL()
		failing := h.Global(sharing) + h.SiteBlock("PORT_BUSY", h.Workspaces)
		c.Occupy(t)

		// On a folder of its own, this Caddy stands in for another node.
		c.Start(t, h.Edge(sharing, "state_dir other"))
		c.TryPutRoute(t, "theirs").Is(201)
		c.TryRevoke(t, "alice").Is(204)
		c.Reload(t, h.Edge())
		c.TryPutRoute(t, "ours").Is(201)
		c.TryRevoke(t, "bob").Is(204)
		h.Await(t, "the health probe's bucket to expire", func() bool { return redis.Do(t, "KEYS", "tidepool:limit:*") == "" })
		before := contentsOf(t, redis)

		assertApart := func(t *testing.T) {
			t.Helper()
			assert.Equal(t, before, contentsOf(t, redis))
			assert.Equal(t, []string{"ours"}, c.RouteNames(t))
			c.Visitor("alice", "ours").Get(t, "/ws/ours/").Passes()
		}
		assertJoined := func(t *testing.T) {
			t.Helper()
			c.Visitor("alice", "theirs").Get(t, "/ws/theirs/").Refused(401, "revoked")
			c.Visitor("bob", "theirs").Get(t, "/ws/theirs/").Refused(401, "revoked")
			c.Visitor("carol", "theirs").Get(t, "/ws/theirs/").Passes()
			c.Visitor("carol", "ours").Get(t, "/ws/ours/").Passes()
		}

		t.Run("a failed reload", func(t *testing.T) {
			for range failedLoads {
				c.FailReload(t, failing)
			}
			// Later writes are still the node's own.
			c.TryRevoke(t, "dave").Is(204)
			assertApart(t)
		})

		t.Run("a failed start", func(t *testing.T) {
			c.Stop(t)
			c.WriteFile(t, "Caddyfile.failing", c.Render(failing))
			for range failedLoads / 2 {
				assert.Contains(t, c.Exec(t, "run", "--config", "Caddyfile.failing").Stderr, "address already in use")
			}
			c.Restart(t)
			assertApart(t)
		})

		t.Run("a reload that succeeds holds for the first request", func(t *testing.T) {
			c.Reload(t, h.Edge(sharing))
			assertJoined(t)
		})

		t.Run("a failed move to another database", func(t *testing.T) {
			for range failedLoads {
				c.FailReload(t, h.Global(sharing+"/1")+h.SiteBlock("PORT_BUSY", h.Workspaces))
			}
			c.TryPutRoute(t, "later").Is(201)
			assert.Contains(t, contentsOf(t, redis), "route/later")
			assert.NotContains(t, redis.Do(t, "INFO", "keyspace"), "db1")
		})

		t.Run("a new node's start holds for the first request", func(t *testing.T) {
			c.Start(t, h.Edge(sharing, "state_dir new"))
			assertJoined(t)
		})
	})
}
