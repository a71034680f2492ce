//go:build slow

package state

import (
	"net/http"
	"testing"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

func TestFullDiskWithoutRedis(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, h.Edge())

		// The state file does not exist yet, so this write could leave half of one.
		c.FillDisk(t)
		c.TryPutRoute(t, "first").Refused(503, "unavailable")
		c.FreeDisk(t)
		c.TryPutRoute(t, "app").Is(201)
		socket := c.Visitor("alice", "app").Dial(t, "/ws/app/")

		c.FillDisk(t)
		c.TryRevoke(t, "alice").Refused(503, "unavailable")
		c.TryPutRoute(t, "refused").Refused(503, "unavailable")
		c.API(t, http.MethodDelete, "/routes/app", "").Refused(503, "unavailable")
		assert.Equal(t, []string{"app"}, c.RouteNames(t))
		c.Visitor("alice", "app").Get(t, "/ws/app/").Passes()
		h.AssertKept(t, socket)

		// What was refused must not be stored along with a later write.
		c.FreeDisk(t)
		c.TryPutRoute(t, "later").Is(201)
		assert.Empty(t, stateError(t, c))
		c.Restart(t)
		assert.Equal(t, []string{"app", "later"}, c.RouteNames(t))
		c.Visitor("alice", "app").Get(t, "/ws/app/").Passes()
	})
}
