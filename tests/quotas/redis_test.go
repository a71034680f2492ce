//go:build slow

package quotas

import (
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

func sharing(url string) string { return h.Global("redis "+url) + sites }

// tally is a user of the large quota, and the requests that they have made.
type tally struct {
	t          *testing.T
	who        string
	credential h.Option
	sent       int
}

func newTally(t *testing.T) *tally {
	who, credential := newUser()
	return &tally{t: t, who: who, credential: credential}
}

// send makes requests on each node, and returns how many the last reply says have been counted.
func (u *tally) send(nodes h.Nodes, each int) (counted int) {
	u.t.Helper()
	for _, node := range slices.Repeat(nodes, each) {
		u.sent++
		counted = 1000000 - node.SiteOn("PORT_LARGE").Get(u.t, "/", u.credential).Is(200).Number("RateLimit-Remaining")
		require.LessOrEqual(u.t, counted, u.sent, "something counts twice")
	}
	return counted
}

// awaitExact waits until the quota and /usage have each request once, on every node.
func (u *tally) awaitExact(nodes h.Nodes) {
	u.t.Helper()
	for _, node := range nodes {
		h.Await(u.t, "the quota to have every request", func() bool { return u.send(h.Nodes{node}, 1) == u.sent })
	}
	nodes.AwaitUsed(u.t, u.who, h.Used{Requests: u.sent})
	// By now each node has reported, so one that reports too much has done so.
	u.send(nodes, 1)
}

func TestQuotasOnThreeNodes(t *testing.T) {
	run(t, func(t *testing.T, c *h.Caddy) {
		redis := h.StartRedis(t)
		nodes := c.StartNodes(t, 3, sharing(redis.URL()))
		testQuotas(t, nodes)
		testAmounts(t, nodes)

		t.Run("nodes stop, die and join", func(t *testing.T) {
			u := newTally(t)
			u.send(nodes, 5)
			nodes[1].Stop(t)
			u.awaitExact(nodes[:1])
			nodes[1].Restart(t)
			u.awaitExact(nodes)
			u.awaitExact(nodes[:1])
			nodes[2].Kill(t)
			nodes[2].Restart(t)
			joined := h.New(t, c.Bridge).StartNodes(t, 1, sharing(redis.URL()))
			u.awaitExact(slices.Concat(nodes, joined))
		})

		t.Run("while Redis is down, each node counts on from the last total", func(t *testing.T) {
			who, user := newUser()
			for _, node := range nodes {
				node.Site().Get(t, "/", user).Passes()
			}
			redis.Snapshot(t)
			redis.Kill()
			nodes.AwaitRedis(t, false)
			assert.Equal(t, 2, drain(t, nodes[2:], "PORT", spent, user))
			redis.Start(t)
			nodes.AwaitRedis(t, true)
			nodes.AwaitUsed(t, who, h.Used{Requests: 5})
			assert.Zero(t, drain(t, nodes, "PORT", spent, user))
		})
	})
}

func TestQuotasThroughRedisFailures(t *testing.T) {
	run(t, func(t *testing.T, c *h.Caddy) {
		redis := h.StartRedis(t)
		nodes := c.StartNodes(t, 2, sharing(redis.URL()))
		for _, each := range []struct {
			name        string
			fail, renew func(testing.TB)
		}{
			{"it hangs, and then runs what it was sent", redis.Freeze, redis.Thaw},
			{"it is emptied", redis.Empty, func(testing.TB) {}},
			{"it comes back empty", func(testing.TB) { redis.Kill() }, redis.Start},
			{"it goes back to a snapshot", redis.Snapshot, redis.Restart},
			{"a node restarts while it is down", func(testing.TB) { redis.Kill() }, func(t testing.TB) {
				nodes[1].Restart(t)
				redis.Start(t)
			}},
		} {
			t.Run(each.name, func(t *testing.T) {
				u := newTally(t)
				idle, idleUser := newUser()
				assert.Equal(t, 5, drain(t, nodes, "PORT", spent, idleUser))
				c.Refill(t, idle, "five")
				h.Await(t, "the reset", func() bool { return nodes[1].Site().Get(t, "/", idleUser).Status == 200 })
				u.send(nodes, 4)
				u.awaitExact(nodes)

				each.fail(t)
				u.send(nodes, 3)
				each.renew(t)
				nodes.AwaitRedis(t, true)
				u.awaitExact(nodes)
				nodes.AwaitUsed(t, idle, h.Used{Requests: 6})
				assert.Equal(t, 4, drain(t, nodes, "PORT", spent, idleUser), "for a caller who was idle meanwhile")
			})
		}
	})
}

func TestQuotasThroughASentinelFailover(t *testing.T) {
	h.RunOnce(t, func(t *testing.T, c *h.Caddy) {
		h.AvoidMonthEnd()
		fleet := h.StartSentinels(t, nil)
		primary, replica := fleet.Servers[0], fleet.Servers[1]
		nodes, u := c.StartNodes(t, 2, sharing(fleet.URL())), newTally(t)
		u.send(nodes, 5)
		u.awaitExact(nodes)

		// From here on, the replica gets nothing.
		replica.Do(t, "CONFIG", "SET", "masterauth", "wrong", "masteruser", "nobody")
		primary.Do(t, "CLIENT", "KILL", "TYPE", "replica")
		u.send(nodes, 5)
		u.awaitExact(nodes)
		primary.Kill()
		for range 10 {
			u.send(nodes, 1)
			time.Sleep(100 * time.Millisecond)
		}
		replica.AwaitPromotion(t)
		nodes.AwaitRedis(t, true)
		u.awaitExact(nodes)
		u.awaitExact(h.New(t, c.Bridge).StartNodes(t, 1, sharing(fleet.URL())))
	})
}

func TestQuotasOnACluster(t *testing.T) {
	h.RunOnce(t, func(t *testing.T, c *h.Caddy) {
		h.AvoidMonthEnd()
		nodes := c.StartNodes(t, 3, sharing(h.StartCluster(t, nil).URL()))
		testQuotas(t, nodes)
		testAmounts(t, nodes)
	})
}
