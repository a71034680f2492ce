//go:build slow

package state

import (
	"testing"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

func TestStateFileReplacedWithRedis(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, h.Edge("state_dir state", "redis "+h.StartRedis(t).URL()))
		c.TryPutRoute(t, "saved").Is(201)
		c.ReplaceFile(t, stateFile, c.ReadFile(t, stateFile))

		c.TryPutRoute(t, "later").Is(201)
		c.TryRevoke(t, "alice").Is(204)
		c.Visitor("alice", "later").Get(t, "/ws/later/").Refused(401, "revoked")
		assert.Contains(t, stateError(t, c), "restart")

		c.Restart(t)
		assert.Equal(t, []string{"later", "saved"}, c.RouteNames(t))
		c.Visitor("alice", "later").Get(t, "/ws/later/").Refused(401, "revoked")
		assert.Empty(t, stateError(t, c))
	})
}

func TestAnOverwrittenStateFileDoesNotStopRevocationOnceRedisHasRestarted(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		redis := h.StartRedis(t)
		c.Start(t, h.Edge("state_dir state", "redis "+redis.URL()))
		c.TryPutRoute(t, "saved").Is(201)
		backup := c.ReadFile(t, stateFile)
		c.TryPutRoute(t, "later").Is(201)
		c.WriteFile(t, stateFile, backup)
		c.TryRevoke(t, "alice").Is(204)

		redis.Restart(t)
		h.Await(t, "a revocation", func() bool { return c.TryRevoke(t, "bob").Status == 204 })
		c.Visitor("bob", "later").Get(t, "/ws/later/").Refused(401, "revoked")
		assert.Contains(t, redis.Do(t, "HKEYS", "tidepool:records"), "alice")
	})
}
