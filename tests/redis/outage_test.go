//go:build slow

package redis

import (
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

// chargeTimeout is how long a request waits for a Redis that has not yet been found to hang.
const chargeTimeout = 500 * time.Millisecond

var outageSites = workspaces + h.Service("PORT_LIMITED", h.ChatAuthWith("limit three 3/h"))

// underLoad keeps asking each node for a route with a limit, as its owner and as a revoked user,
// until t ends. Every answer must be the right one.
func underLoad(t *testing.T, nodes []*h.Caddy) {
	var clients sync.WaitGroup
	owner, revoked := h.Visitor("alice", "kept"), h.Visitor("mallory", "kept")
	for _, node := range slices.Concat(nodes, nodes) {
		site := node.Site()
		clients.Go(func() {
			for t.Context().Err() == nil &&
				assert.Equal(t, 200, statusOf(t, site, "/ws/kept/", owner)) &&
				assert.Equal(t, 401, statusOf(t, site, "/ws/kept/", revoked)) {
				time.Sleep(20 * time.Millisecond)
			}
		})
	}
	t.Cleanup(clients.Wait)
}

func assertWritesAreRefused(t *testing.T, c *h.Caddy) {
	t.Helper()
	before := blocksOf(t, c)
	c.API(t, http.MethodPut, "/routes/refused", h.To(c.Upstream.Address).JSON()).Refused(503, "unavailable")
	c.API(t, http.MethodDelete, "/routes/kept", "").Refused(503, "unavailable")
	c.API(t, http.MethodPut, "/routes/kept/port_block", "").Refused(503, "unavailable")
	c.API(t, http.MethodPost, "/revocations", `{"sub":"alice"}`).Refused(503, "unavailable")
	assert.Equal(t, before, blocksOf(t, c))
}

func assertLimitsAreLocal(t *testing.T, nodes []*h.Caddy, user h.Option) {
	t.Helper()
	var took []time.Duration
	for _, node := range nodes {
		passes := 0
		for range 5 {
			start := time.Now()
			passes += admitted(t, []*h.Caddy{node}, "PORT_LIMITED", 1, user)
			took = append(took, time.Since(start))
		}
		assert.Equal(t, 3, passes)
	}
	slices.Sort(took)
	assert.Less(t, took[len(took)/2], chargeTimeout/2, "requests wait for Redis")
}

func TestRedisFailsUnderLoad(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		redis, route := h.StartRedis(t), h.To(c.Upstream.Address)
		config := sharing(redis.URL()) + outageSites
		nodes := startNodes(t, c, 2, config)
		c.PutRoute(t, "kept", route.With("limit", "100000/s"))
		c.Revoke(t, "sub", "mallory")
		awaitRevoked(t, nodes[1], "mallory", "kept")
		socket := nodes[1].Site().With(h.Visitor("alice", "kept")).Dial(t, "/ws/kept/")

		kill, start := func(testing.TB) { redis.Kill() }, redis.Start
		for index, outage := range []struct {
			name       string
			begin, end func(testing.TB)
		}{
			{"killed, and back empty", kill, start},
			{"frozen", redis.Freeze, redis.Thaw},
			{"frozen, then replaced", redis.Freeze, redis.Restart},
			{"emptied", nil, redis.Empty},
			{"a replica", func(t testing.TB) {
				redis.Do(t, "REPLICAOF", "127.0.0.1", fmt.Sprint(c.Port("PORT_CLOSED")))
			}, func(t testing.TB) { redis.Do(t, "REPLICAOF", "NO", "ONE") }},
			{"restored from an older snapshot", kill, start},
		} {
			t.Run(outage.name, func(t *testing.T) {
				underLoad(t, nodes)
				added, revoked := fmt.Sprint("added", index), fmt.Sprint("trudy", index)
				c.PutRoute(t, "gone", route)
				if strings.Contains(outage.name, "snapshot") {
					redis.Snapshot(t)
				}
				c.DeleteRoute(t, "gone")
				c.PutRoute(t, added, route)
				takeBlock(t, c, added)
				c.Revoke(t, "sub", revoked)
				want := blocksOf(t, c)

				if outage.begin != nil {
					outage.begin(t)
					awaitHealth(t, false, nodes...)
					assertLimitsAreLocal(t, nodes, chatUser("during "+outage.name))
					assertWritesAreRefused(t, c)
					assert.Zero(t, scrape(t, c).value("tidepool_redis_up"))
				}
				outage.end(t)

				for _, node := range nodes {
					h.Await(t, "writes to work again", func() bool { return node.API(t, http.MethodDelete, "/routes/absent", "").Status == 404 })
				}
				for _, node := range nodes {
					h.Await(t, "the table from before", func() bool { return maps.Equal(want, blocksOf(t, node)) })
					awaitRevoked(t, node, revoked, "kept")
				}
				awaitHealth(t, true, nodes...)
				assert.Equal(t, 3, admitted(t, nodes, "PORT_LIMITED", 8, chatUser("after "+outage.name)))
				assert.Contains(t, redis.Do(t, "HGET", "tidepool:records", "route/"+added), "port_block")
				assert.NoError(t, socket.Echo())
			})
		}

		t.Run("a new node then finds all of it in Redis", func(t *testing.T) {
			fresh := peerOf(t, c)
			fresh.Start(t, config)
			assert.Equal(t, blocksOf(t, c), blocksOf(t, fresh))
			for _, user := range []string{"mallory", "trudy0", "trudy5"} {
				fresh.Site().Get(t, "/ws/kept/", h.Visitor(user, "kept")).Refused(401, "revoked")
			}
		})
	})
}

func TestCaddyStartsWithoutRedis(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		redis := h.NewRedis(t)
		config := sharing(redis.URL()) + outageSites
		c.Start(t, config)
		status := redisStatusOf(t, c)
		assert.False(t, status.Healthy)
		assert.Equal(t, redis.Address, status.Address)
		assert.Contains(t, c.CLI(t, "status").Succeeds(), "connection refused")
		c.CLI(t, "revoke", "--sub", "alice").Fails("Redis")
		c.SiteOn("PORT_LIMITED").Get(t, "/", chatUser("early")).Refused(503, "unavailable")
		assertWritesAreRefused(t, c)
		assert.Equal(t, 1, c.LogCount("Redis is down"), "an outage is logged once")

		redis.Start(t)
		awaitHealth(t, true, c)
		c.PutRoute(t, "kept", h.To(c.Upstream.Address))
		c.Revoke(t, "sub", "mallory")
		servesWhatItKnows := func() {
			t.Helper()
			c.Site().Get(t, "/ws/kept/", h.Visitor("alice", "kept")).Passes()
			c.Site().Get(t, "/ws/kept/", h.Visitor("mallory", "kept")).Refused(401, "revoked")
			c.API(t, http.MethodPost, "/tokens/mint", `{"actor":"alice"}`).Is(200)
			assertWritesAreRefused(t, c)
		}

		redis.Freeze(t)
		c.Kill(t)
		c.Restart(t)
		servesWhatItKnows()
		c.Reload(t, config)
		servesWhatItKnows()

		redis.Kill()
		c.Restart(t)
		servesWhatItKnows()

		redis.Start(t)
		awaitHealth(t, true, c)
		c.DeleteRoute(t, "kept")
	})
}

func TestAFallbackStartsFromTheLastAdmittedRequest(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		redis := h.StartRedis(t)
		nodes := startNodes(t, c, 2, sharing(redis.URL())+outageSites)
		require.Equal(t, 2, admitted(t, nodes, "PORT_LIMITED", 2, chatUser("alice")))

		// The request that finds Redis hanging is answered too, and charged once.
		redis.Freeze(t)
		assert.Equal(t, 1, admitted(t, nodes[1:], "PORT_LIMITED", 3, chatUser("alice")))
	})
}

func TestWritersLoseNothingWhileRedisIsEmptied(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		redis, route := h.StartRedis(t), h.To(c.Upstream.Address)
		nodes := startNodes(t, c, 2, sharing(redis.URL())+workspaces)
		// More than travel in one batch.
		var imported []h.Object
		for index := range 600 {
			imported = append(imported, route.With("name", fmt.Sprint("imported", index)))
		}
		c.API(t, http.MethodPost, "/imports", h.Object{"routes": imported}.JSON()).Is(200)

		const rounds = 4
		for round := range rounds {
			var writers sync.WaitGroup
			for index, node := range nodes {
				writers.Go(func() {
					for write := range 5 {
						name := fmt.Sprintf("n%d-%d-%d", index, round, write)
						assert.Equal(t, 201, tryAPI(t, node, http.MethodPut, "/routes/"+name, route.JSON()).Status)
						assert.Equal(t, 204, tryAPI(t, node, http.MethodPost, "/revocations", h.Object{"sub": name}.JSON()).Status)
					}
				})
			}
			redis.Empty(t)
			writers.Wait()
		}

		for _, node := range nodes {
			h.Await(t, "all that was acknowledged", func() bool {
				metrics := scrape(t, node)
				return metrics.value("tidepool_routes") == 600+rounds*10 && metrics.value("tidepool_revocations") == rounds*10
			})
		}
	})
}
