//go:build slow

package state

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

func TestFullDiskWithRedis(t *testing.T) {
	h.Run(t, func(t *testing.T, full *h.Caddy) {
		redis, peer := h.StartRedis(t), h.New(t, full.Bridge)
		peer.Upstream = full.Upstream
		for _, node := range []*h.Caddy{full, peer} {
			node.Start(t, h.Edge("redis "+redis.URL()))
		}
		for _, name := range []string{"app", "doomed"} {
			full.TryPutRoute(t, name).Is(201)
		}
		open := func(user, route string) *h.Socket { return full.Visitor(user, route).Dial(t, "/ws/"+route+"/") }
		alices, bobs, carols, doomed := open("alice", "app"), open("bob", "app"), open("carol", "app"), open("carol", "doomed")
		require.Empty(t, stateError(t, full))
		full.FillDisk(t)

		t.Run("another node's changes hold", func(t *testing.T) {
			peer.TryRevoke(t, "alice").Is(204)
			peer.DeleteRoute(t, "doomed")
			h.AssertCloses(t, alices, "the revoked user's socket")
			h.AssertCloses(t, doomed, "the deleted route's socket")
			full.Visitor("alice", "app").Get(t, "/ws/app/").Refused(401, "revoked")
			full.Visitor("carol", "doomed").Get(t, "/ws/doomed/").Refused(404, "no_route")
		})

		t.Run("a write that Redis took succeeds", func(t *testing.T) {
			full.TryRevoke(t, "bob").Is(204)
			full.Visitor("bob", "app").Get(t, "/ws/app/").Refused(401, "revoked")
			h.AssertCloses(t, bobs, "the revoked user's socket")
			full.TryPutRoute(t, "added").Is(201)
			full.Visitor("carol", "added").Get(t, "/ws/added/").Passes()
			h.Await(t, "the route to reach the other node", func() bool { return slices.Contains(peer.RouteNames(t), "added") })
		})

		t.Run("the status gives the cause", func(t *testing.T) {
			assert.Contains(t, stateError(t, full), "file too large")
			assert.Empty(t, stateError(t, peer))
			assert.NoError(t, carols.Echo())
		})

		t.Run("a reload forgets nothing", func(t *testing.T) {
			full.Reload(t, h.Edge("redis "+redis.URL()))
			full.Visitor("alice", "app").Get(t, "/ws/app/").Refused(401, "revoked")
			assert.Equal(t, []string{"added", "app"}, full.RouteNames(t))
		})

		t.Run("the records are stored once there is room", func(t *testing.T) {
			full.FreeDisk(t)
			h.Await(t, "state_error to clear", func() bool { return stateError(t, full) == "" })
			// With no clean stop and no Redis, the node has only what reached its disk.
			full.Kill(t)
			redis.Kill()
			full.Restart(t)
			assert.Equal(t, []string{"added", "app"}, full.RouteNames(t))
			for _, user := range []string{"alice", "bob"} {
				full.Visitor(user, "app").Get(t, "/ws/app/").Refused(401, "revoked")
			}
		})
	})
}
