//go:build slow

// Package redis tests several Caddys on a real Redis, and the metrics, as black boxes.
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

const secretLine = "secret \"" + h.Secret + "\""

var workspaces = h.SiteBlock("PORT", h.Workspaces)

// global is the global options block, with these lines in the tidepool option.
func global(options ...string) string {
	return fmt.Sprintf("{\ntidepool {\n%s\n}\n}\n", strings.Join(options, "\n"))
}

// sharing is [global] for a node of a cluster.
func sharing(url string, options ...string) string {
	return global(append([]string{secretLine, "redis " + url}, options...)...)
}

func chatUser(name string) h.Option {
	return h.Signed(h.Chat(name))
}

// peerOf prepares another node, with the same upstream so that any node's replies can be traced.
func peerOf(t *testing.T, first *h.Caddy) *h.Caddy {
	peer := h.New(t, first.Bridge)
	peer.Upstream = first.Upstream
	return peer
}

// startNodes starts first and count-1 more Caddys on one config.
func startNodes(t *testing.T, first *h.Caddy, count int, caddyfile string) []*h.Caddy {
	t.Helper()
	nodes := []*h.Caddy{first}
	for len(nodes) < count {
		nodes = append(nodes, peerOf(t, first))
	}
	for _, node := range nodes {
		node.Start(t, caddyfile)
	}
	return nodes
}

type redisStatus struct {
	Address, Error string
	Healthy        bool
}

func redisStatusOf(t *testing.T, c *h.Caddy) redisStatus {
	t.Helper()
	var status struct{ Redis *redisStatus }
	c.API(t, http.MethodGet, "/status", "").Is(200).Decode(&status)
	require.NotNil(t, status.Redis)
	return *status.Redis
}

func awaitHealth(t *testing.T, healthy bool, nodes ...*h.Caddy) {
	t.Helper()
	for _, node := range nodes {
		h.Await(t, fmt.Sprint("Redis's health to be ", healthy), func() bool { return redisStatusOf(t, node).Healthy == healthy })
	}
}

// withinASecond fails if a look that began a second from now still finds a node behind.
func withinASecond(t *testing.T, what string, nodes []*h.Caddy, holds func(*h.Caddy) bool) {
	t.Helper()
	deadline := time.Now().Add(time.Second)
	for index, node := range nodes {
		for began := time.Now(); !holds(node); began = time.Now() {
			require.True(t, began.Before(deadline), "%s had not reached node %d after a second", what, index)
			time.Sleep(5 * time.Millisecond)
		}
	}
}

func awaitRoutes(t *testing.T, c *h.Caddy, names ...string) {
	t.Helper()
	h.Await(t, fmt.Sprint("the routes to be ", names), func() bool { return slices.Equal(c.RouteNames(t), names) })
}

// blocksOf gives each route's first port, or 0.
func blocksOf(t *testing.T, c *h.Caddy) map[string]int {
	t.Helper()
	var list struct {
		Routes []struct {
			Name      string
			PortBlock struct{ Base int } `json:"port_block"`
		}
	}
	c.API(t, http.MethodGet, "/routes", "").Is(200).Decode(&list)
	blocks := map[string]int{}
	for _, route := range list.Routes {
		blocks[route.Name] = route.PortBlock.Base
	}
	return blocks
}

func takeBlock(t *testing.T, c *h.Caddy, name string) int {
	t.Helper()
	var block struct{ Base int }
	c.API(t, http.MethodPut, "/routes/"+name+"/port_block", "").Is(200).Decode(&block)
	return block.Base
}

// tryAPI is [h.Caddy.API] for other goroutines. A broken connection is a reply with status 0.
func tryAPI(t *testing.T, c *h.Caddy, method, path, body string, options ...h.Option) *h.Reply {
	reply, err := c.Admin().With(h.Body("application/json", body)).Try(t, method, "/tidepool"+path, options...)
	if !assert.NoError(t, err) {
		return &h.Reply{}
	}
	return reply
}

// statusOf is a GET for other goroutines, and for one that a change may cut off: that gives 0.
func statusOf(t *testing.T, site h.Site, target string, options ...h.Option) int {
	reply, err := site.Try(t, http.MethodGet, target, options...)
	if err != nil {
		return 0
	}
	return reply.Status
}

// atOnce releases count clients together, and counts their results.
func atOnce(count int, client func(index int) int) map[int]int {
	results, start := make([]int, count), make(chan struct{})
	var clients sync.WaitGroup
	for index := range count {
		clients.Go(func() {
			<-start
			results[index] = client(index)
		})
	}
	close(start)
	clients.Wait()
	counts := map[int]int{}
	for _, result := range results {
		counts[result]++
	}
	return counts
}

// admitted sends count requests to the nodes in turn, and counts those that pass.
func admitted(t *testing.T, nodes []*h.Caddy, port string, count int, options ...h.Option) (passes int) {
	t.Helper()
	for index := range count {
		if reply := nodes[index%len(nodes)].SiteOn(port).Get(t, "/", options...); reply.Status == http.StatusOK {
			passes++
		} else {
			reply.Refused(429, "rate_limited")
		}
	}
	return passes
}
