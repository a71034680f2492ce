//go:build slow

package redis

import (
	"fmt"
	"maps"
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

// link is one node's own Redis user, so that it alone can be cut off.
type link struct {
	redis *h.Redis
	node  *h.Caddy
}

func startLinked(t *testing.T, node *h.Caddy, redis *h.Redis) link {
	l := link{redis, node}
	l.mend(t)
	node.Start(t, sharing("redis://linked:word@"+redis.Address)+workspaces)
	return l
}

func (l link) cut(t *testing.T) {
	l.redis.Do(t, "ACL", "DELUSER", "linked")
	awaitHealth(t, false, l.node)
}

// mend grants what docs/redis.md says that a node needs.
func (l link) mend(t *testing.T) {
	l.redis.Do(t, "ACL", "SETUSER", "linked", "on", ">word", "~tidepool:*", "+@read", "+@write", "+@scripting", "+@transaction", "+@connection", "+time", "-@dangerous")
}

func awaitRevoked(t *testing.T, c *h.Caddy, user, route string) {
	t.Helper()
	h.Await(t, user+" to be revoked", func() bool { return statusOf(t, c.Site(), "/ws/"+route+"/", h.Visitor(user, route)) == 401 })
	c.Site().Get(t, "/ws/"+route+"/", h.Visitor(user, route)).Refused(401, "revoked")
}

// oneBlock makes a freed block go to the next route at once, with no rest.
const oneBlock = "port_range 20000-20009"

func TestANodeThatMissedChangesCatchesUp(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		redis, late, route := h.StartRedis(t), peerOf(t, c), h.To(c.Upstream.Address)
		c.Start(t, sharing(redis.URL(), oneBlock)+workspaces)
		c.PutRoute(t, "kept", route)
		link := startLinked(t, late, redis)
		assert.Equal(t, []string{"kept"}, late.RouteNames(t), "a new node has caught up when it starts to serve")

		for index, absence := range []struct {
			name         string
			leave, enter func(*testing.T)
		}{
			{"killed", func(t *testing.T) { late.Kill(t) }, func(*testing.T) { late.Restart(t) }},
			{"cut off", link.cut, link.mend},
			{"cut off while the log was trimmed", link.cut, func(t *testing.T) {
				redis.Do(t, "XTRIM", "tidepool:log", "MAXLEN", "1")
				link.mend(t)
			}},
			{"cut off while the log was lost", link.cut, func(t *testing.T) {
				redis.Do(t, "DEL", "tidepool:log")
				link.mend(t)
			}},
		} {
			t.Run(absence.name, func(t *testing.T) {
				user := fmt.Sprint("mallory", index)
				c.PutRoute(t, "gone", route)
				c.PutRoute(t, "reused", route)
				block := takeBlock(t, c, "gone")
				h.Await(t, "the block", func() bool { return blocksOf(t, late)["gone"] == block })
				sockets := map[string]*h.Socket{
					"a deleted route's":                late.Site().With(c.Tenant(t, "gone")).Dial(t, "/ws/gone/"),
					"a revoked user's":                 late.Site().With(h.Visitor(user, "kept")).Dial(t, "/ws/kept/"),
					"a deleted and re-created route's": late.Site().With(c.Tenant(t, "reused")).Dial(t, "/ws/reused/"),
				}

				absence.leave(t)
				c.DeleteRoute(t, "gone")
				c.DeleteRoute(t, "reused")
				c.PutRoute(t, "reused", route)
				c.Revoke(t, "sub", user)
				require.Equal(t, block, takeBlock(t, c, "reused"))
				absence.enter(t)

				want := map[string]int{"kept": 0, "reused": block}
				h.Await(t, "the node to catch up", func() bool { return maps.Equal(want, blocksOf(t, late)) })
				awaitRevoked(t, late, user, "kept")
				for whose, socket := range sockets {
					assert.True(t, socket.EndsBy(time.Now().Add(2*time.Second)), "%s socket stays open", whose)
				}
				awaitHealth(t, true, late)
				late.DeleteRoute(t, "reused")
				awaitRoutes(t, c, "kept")
			})
		}
	})
}

func TestAnOldCopyBringsNothingBack(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		redis, route := h.StartRedis(t), h.To(c.Upstream.Address)
		stale := startNodes(t, c, 2, sharing(redis.URL(), oneBlock)+workspaces)[1]
		stale.PutRoute(t, "gone", route.With("hosts", []string{"app.example.test"}))
		stale.PutRoute(t, "kept", route)
		takeBlock(t, stale, "gone")
		stale.Stop(t)

		c.DeleteRoute(t, "gone")
		c.PutRoute(t, "kept", route.With("hosts", []string{"app.example.test"}))
		takeBlock(t, c, "kept")
		c.Revoke(t, "sub", "mallory")
		c.Stop(t)

		// The worst order: the old copy is the first to fill an empty Redis.
		redis.Restart(t)
		stale.Restart(t)
		c.Restart(t)
		for _, node := range []*h.Caddy{c, stale} {
			h.Await(t, "the newer table", func() bool { return maps.Equal(map[string]int{"kept": 20000}, blocksOf(t, node)) })
			awaitRevoked(t, node, "mallory", "kept")
			node.API(t, http.MethodPost, "/routes", route.With("hosts", []string{"app.example.test"}).JSON()).Is(409)
		}
	})
}

func TestTurningRedisOnAndOff(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		redis, route, alone := h.StartRedis(t), h.To(c.Upstream.Address), global(secretLine)+workspaces
		nodes := startNodes(t, c, 2, alone)
		other, hosts := nodes[1], []string{"app.example.test"}
		c.PutRoute(t, "older", route.With("hosts", hosts))
		other.PutRoute(t, "newer", route.With("hosts", hosts))
		require.Equal(t, takeBlock(t, c, "older"), takeBlock(t, other, "newer"))
		c.Revoke(t, "sub", "mallory")
		other.Revoke(t, "sub", "trudy")
		// A workspace that moved from one machine to the other.
		other.PutRoute(t, "moved", route)
		c.PutRoute(t, "moved", route)
		other.DeleteRoute(t, "moved")
		// And one that moved the other way, which is deleted once the first machine has joined.
		c.PutRoute(t, "returned", route)
		other.PutRoute(t, "returned", route)
		socket := c.Site().With(h.Visitor("alice", "older")).Dial(t, "/ws/older/")

		c.Reload(t, sharing(redis.URL())+workspaces)
		c.DeleteRoute(t, "returned")
		other.Stop(t)
		other.Start(t, sharing(redis.URL())+workspaces)

		t.Run("keeps what both folders held", func(t *testing.T) {
			for _, node := range nodes {
				awaitRevoked(t, node, "mallory", "older")
				awaitRevoked(t, node, "trudy", "older")
				assert.Subset(t, node.RouteNames(t), []string{"newer", "older"})
			}
			assert.NoError(t, socket.Echo())
		})

		t.Run("leaves a host and a block with the older route", func(t *testing.T) {
			other.AwaitLog(t, "the route newer loses the ports 20000-20009")
			other.AwaitLog(t, "the route newer loses the host app.example.test")
			for _, node := range nodes {
				h.Await(t, "the conflict to end", func() bool { return blocksOf(t, node)["newer"] == 0 })
				assert.Equal(t, 20000, blocksOf(t, node)["older"])
				assert.Equal(t, hosts, node.Route(t, "older").Hosts)
				assert.Empty(t, node.Route(t, "newer").Hosts)
			}
			assert.Equal(t, 20010, takeBlock(t, c, "newer"))
		})

		t.Run("keeps a route whose name another folder had deleted before", func(t *testing.T) {
			for _, node := range nodes {
				assert.Subset(t, node.RouteNames(t), []string{"moved", "returned"})
			}
		})

		t.Run("off keeps all, and on again shares what changed meanwhile", func(t *testing.T) {
			c.Reload(t, alone)
			c.Site().Get(t, "/ws/newer/", h.Visitor("trudy", "newer")).Refused(401, "revoked")
			c.DeleteRoute(t, "newer")
			c.PutRoute(t, "offline", route)
			other.PutRoute(t, "online", route)
			assert.NotContains(t, other.RouteNames(t), "offline")

			c.Reload(t, sharing(redis.URL())+workspaces)
			withinASecond(t, "the merged table", nodes, func(node *h.Caddy) bool {
				return maps.Equal(map[string]int{"moved": 0, "offline": 0, "older": 20000, "online": 0, "returned": 0}, blocksOf(t, node))
			})
		})

		t.Run("another Redis gets all", func(t *testing.T) {
			next := h.StartRedis(t)
			c.Reload(t, sharing(next.URL())+workspaces)
			fresh := peerOf(t, c)
			fresh.Start(t, sharing(next.URL())+workspaces)
			assert.Equal(t, blocksOf(t, c), blocksOf(t, fresh))
			fresh.Site().Get(t, "/ws/older/", h.Visitor("trudy", "older")).Refused(401, "revoked")
		})
	})
}

func TestDataThatCannotBeUsed(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		redis, route := h.StartRedis(t), h.To(c.Upstream.Address)
		c.Start(t, sharing(redis.URL())+workspaces)
		c.PutRoute(t, "kept", route)
		carriesOn := func(t *testing.T, cause string) {
			awaitHealth(t, false, c)
			assert.Contains(t, redisStatusOf(t, c).Error, cause)
			c.AwaitLog(t, cause)
			c.Site().Get(t, "/ws/kept/", h.Visitor("alice", "kept")).Passes()
			c.API(t, http.MethodPut, "/routes/new", route.JSON()).Refused(503, "unavailable")
		}

		redis.Do(t, "HSET", "tidepool:records", "format", "2")
		carriesOn(t, "format version 2")
		assert.Equal(t, "2", redis.Do(t, "HGET", "tidepool:records", "format"))

		redis.Do(t, "HSET", "tidepool:records", "format", "1", "route/odd", `9 {"key":"route/odd","stamp":9,"value":{"upstream":7}}`)
		c.Restart(t)
		carriesOn(t, "route/odd")

		redis.Do(t, "HDEL", "tidepool:records", "route/odd")
		awaitHealth(t, true, c)
		c.PutRoute(t, "new", route)
		assert.Equal(t, []string{"kept", "new"}, c.RouteNames(t))
	})
}
