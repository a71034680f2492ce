package harness

import (
	"net/http"
	"testing"
)

// Nodes are Caddys that share a Redis and an upstream.
type Nodes []*Caddy

// StartNodes starts c and count-1 more on one config, and returns once each has reached its Redis.
func (c *Caddy) StartNodes(t testing.TB, count int, caddyfile string) Nodes {
	t.Helper()
	nodes := Nodes{c}
	for len(nodes) < count {
		peer := New(t, c.Bridge)
		peer.Upstream = c.Upstream
		nodes = append(nodes, peer)
	}
	for _, node := range nodes {
		node.Start(t, caddyfile)
	}
	nodes.AwaitRedis(t, true)
	return nodes
}

// AwaitRedis waits until each node's /status says this of Redis's health.
func (n Nodes) AwaitRedis(t testing.TB, healthy bool) {
	t.Helper()
	for _, node := range n {
		Await(t, "Redis's health to change", func() bool {
			var status struct{ Redis struct{ Healthy bool } }
			node.API(t, http.MethodGet, "/status", "").Is(http.StatusOK).Decode(&status)
			return status.Redis.Healthy == healthy
		})
	}
}

// AwaitUsed waits until each node's /usage has exactly this for the caller.
func (n Nodes) AwaitUsed(t testing.TB, who string, wanted Used) {
	t.Helper()
	for index, node := range n {
		last := wanted
		Await(t, "each node to have the usage of "+who, func() bool {
			used := node.Used(t, who)
			if used != last && used != wanted {
				t.Logf("node %d has %+v of %+v", index, used, wanted)
			}
			last = used
			return used == wanted
		})
	}
}
