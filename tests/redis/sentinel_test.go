//go:build slow

package redis

import (
	"fmt"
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

// keepWriting adds routes and revocations through each node. stop returns those that were acknowledged.
func keepWriting(t *testing.T, nodes []*h.Caddy, prefix string) (stop func() (routes, revoked []string)) {
	var mutex sync.Mutex
	var routes, revoked []string
	var writers sync.WaitGroup
	done := make(chan struct{})
	note := func(list *[]string, name string, status, acknowledged int) {
		assert.Contains(t, []int{acknowledged, 503}, status)
		mutex.Lock()
		defer mutex.Unlock()
		if status == acknowledged {
			*list = append(*list, name)
		}
	}
	for index, node := range nodes {
		writers.Go(func() {
			for n := 0; ; n++ {
				name := fmt.Sprintf("%s-%d-%d", prefix, index, n)
				note(&routes, name, tryAPI(t, node, http.MethodPut, "/routes/"+name, h.To(node.Upstream.Address).JSON()).Status, 201)
				note(&revoked, name, tryAPI(t, node, http.MethodPost, "/revocations", h.Object{"sub": name}.JSON()).Status, 204)
				select {
				case <-done:
					return
				case <-t.Context().Done():
					return
				case <-time.After(100 * time.Millisecond):
				}
			}
		})
	}
	t.Cleanup(writers.Wait)
	return func() ([]string, []string) {
		close(done)
		writers.Wait()
		return routes, revoked
	}
}

func awaitWrites(t *testing.T, nodes []*h.Caddy, name string) {
	t.Helper()
	for _, node := range nodes {
		h.Await(t, "writes to work again", func() bool {
			return node.API(t, http.MethodPost, "/revocations", h.Object{"sub": name}.JSON()).Status == 204
		})
	}
}

// assertNothingIsLost also asks a new node, which has only what Redis has.
func assertNothingIsLost(t *testing.T, nodes []*h.Caddy, config string, routes, revoked []string) {
	t.Helper()
	require.NotEmpty(t, routes)
	fresh := peerOf(t, nodes[0])
	fresh.Start(t, config)
	for _, node := range append(slices.Clone(nodes), fresh) {
		h.Await(t, "every acknowledged route", func() bool {
			names := node.RouteNames(t)
			return !slices.ContainsFunc(routes, func(name string) bool { return !slices.Contains(names, name) })
		})
		for _, user := range revoked {
			awaitRevoked(t, node, user, "kept")
		}
	}
}

func startUnderLoad(t *testing.T, c *h.Caddy, config string) []*h.Caddy {
	nodes := startNodes(t, c, 2, config)
	awaitHealth(t, true, nodes...)
	c.PutRoute(t, "kept", h.To(c.Upstream.Address).With("limit", "100000/s"))
	c.Revoke(t, "sub", "mallory")
	awaitRevoked(t, nodes[1], "mallory", "kept")
	underLoad(t, nodes)
	return nodes
}

func TestSentinelFailover(t *testing.T) {
	for name, fail := range map[string]func(*testing.T, *h.Sentinels){
		"killed": func(_ *testing.T, s *h.Sentinels) { s.Servers[0].Kill() },
		"frozen, with a Sentinel": func(t *testing.T, s *h.Sentinels) {
			s.Servers[0].Freeze(t)
			s.Watchers[0].Freeze(t)
		},
	} {
		t.Run(name, func(t *testing.T) {
			h.Run(t, func(t *testing.T, c *h.Caddy) {
				fleet := h.StartSentinels(t, nil)
				primary, replica := fleet.Servers[0], fleet.Servers[1]
				config := sharing(fleet.URL()) + outageSites
				nodes := startUnderLoad(t, c, config)
				socket := nodes[1].Site().With(h.Visitor("alice", "kept")).Dial(t, "/ws/kept/")
				c.PutRoute(t, "gone", h.To(c.Upstream.Address))
				stop := keepWriting(t, nodes, "busy")
				h.Await(t, "the replica to have it", func() bool { return replica.Do(t, "HEXISTS", "tidepool:records", "route/gone") == "1" })

				// From here on, the replica gets nothing.
				replica.Do(t, "CONFIG", "SET", "masterauth", "wrong", "masteruser", "nobody")
				primary.Do(t, "CLIENT", "KILL", "TYPE", "replica")
				c.PutRoute(t, "late", h.To(c.Upstream.Address))
				c.DeleteRoute(t, "gone")
				c.Revoke(t, "sub", "trudy")
				require.Equal(t, "0", replica.Do(t, "HEXISTS", "tidepool:records", "route/late"))
				fail(t, fleet)

				replica.AwaitPromotion(t)
				promoted := time.Now()
				awaitWrites(t, nodes, "after")
				t.Logf("writes worked %v after the promotion", time.Since(promoted))
				assert.Less(t, time.Since(promoted), 10*time.Second)

				routes, revoked := stop()
				assertNothingIsLost(t, nodes, config, append(routes, "late"), append(revoked, "trudy"))
				assert.NotContains(t, nodes[1].RouteNames(t), "gone")
				assert.NotContains(t, replica.Do(t, "HGET", "tidepool:records", "route/gone"), "upstream")
				awaitHealth(t, true, nodes...)
				assert.Equal(t, 3, admitted(t, nodes, "PORT_LIMITED", 8, chatUser("later")))
				assert.NoError(t, socket.Echo())
			})
		})
	}
}

// The old primary takes writes for some seconds more, and then loses them.
func TestPlannedSentinelFailover(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		fleet := h.StartSentinels(t, nil)
		// The others are discovered.
		config := sharing("redis+sentinel://"+fleet.Watchers[0].Address+"/"+h.MasterName+"/3") + outageSites
		nodes := startUnderLoad(t, c, config)
		stop := keepWriting(t, nodes, "busy")
		fleet.Watchers[1].Do(t, "SENTINEL", "FAILOVER", h.MasterName)
		fleet.Servers[1].AwaitPromotion(t)
		h.Await(t, "the nodes to follow the new primary", func() bool {
			return strings.Contains(fleet.Servers[1].Do(t, "INFO", "clients"), "blocked_clients:2")
		})
		routes, revoked := stop()
		assertNothingIsLost(t, nodes, config, routes, revoked)
		assert.Contains(t, fleet.Servers[1].Do(t, "INFO", "keyspace"), "db3:")

		fleet.Watchers[0].Kill()
		fleet.Servers[1].Do(t, "CLIENT", "KILL", "TYPE", "normal")
		awaitWrites(t, nodes, "without the Sentinel in the URL")
	})
}
