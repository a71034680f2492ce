//go:build slow

package redis

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

func TestChangesReachEveryNode(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		nodes := startNodes(t, c, 3, sharing(h.StartRedis(t).URL())+workspaces)
		answers := func(t *testing.T, status int, route string, credential h.Option) func(*h.Caddy) bool {
			return func(node *h.Caddy) bool { return statusOf(t, node.Site(), "/ws/"+route+"/", credential) == status }
		}
		addRoute := func(t *testing.T, name string) {
			c.PutRoute(t, name, h.To(c.Upstream.Address))
			withinASecond(t, "the route", nodes, answers(t, 200, name, h.Visitor("owner", name)))
		}

		t.Run("a route, its change and its deletion", func(t *testing.T) {
			addRoute(t, "alice")
			moved, owner := c.Upstream.Branch(t), h.Visitor("owner", "alice")
			nodes[1].PutRoute(t, "alice", h.To(moved.Address))
			withinASecond(t, "the new upstream", nodes, func(node *h.Caddy) bool {
				return node.Site().Get(t, "/ws/alice/", owner).Passes().Address == moved.Address
			})
			etag := func(node *h.Caddy) string { return node.API(t, http.MethodGet, "/routes/alice", "").Header.Get("ETag") }
			assert.Equal(t, etag(nodes[1]), etag(nodes[2]))

			socket := c.Site().With(owner).Dial(t, "/ws/alice/")
			nodes[2].DeleteRoute(t, "alice")
			assert.True(t, socket.EndsBy(time.Now().Add(time.Second)))
			withinASecond(t, "the deletion", nodes, answers(t, 404, "alice", owner))
		})

		t.Run("a block and its release", func(t *testing.T) {
			addRoute(t, "vm")
			assert.Equal(t, 20000, takeBlock(t, nodes[1], "vm"))
			withinASecond(t, "the block", nodes, func(node *h.Caddy) bool { return blocksOf(t, node)["vm"] == 20000 })
			nodes[2].API(t, http.MethodDelete, "/routes/vm/port_block", "").Is(204)
			withinASecond(t, "the release", nodes, func(node *h.Caddy) bool { return blocksOf(t, node)["vm"] == 0 })
		})

		for claim, value := range map[string]string{"jti": "id-jti", "sub": "user-sub", "aud": "svc:aud"} {
			t.Run("a revocation by "+claim+" closes a socket on another node", func(t *testing.T) {
				addRoute(t, claim)
				addRoute(t, "other")
				token := h.Bearer(h.SharedKey.Sign(h.Claims("user-"+claim, "svc:"+claim).With("jti", "id-"+claim)))
				socket := nodes[1].Site().With(token).Dial(t, "/ws/"+claim+"/")
				bystander := nodes[1].Site().With(h.Visitor("bystander", "other")).Dial(t, "/ws/other/")
				require.NoError(t, socket.Echo())

				c.Revoke(t, claim, value)
				deadline := time.Now().Add(time.Second)
				withinASecond(t, "the revocation", nodes, answers(t, 401, claim, token))
				assert.True(t, socket.EndsBy(deadline.Add(100*time.Millisecond)))
				nodes[2].Site().Get(t, "/ws/"+claim+"/", token).Refused(401, "revoked")
				assert.NoError(t, bystander.Echo())
			})
		}

		t.Run("a write sees what another node has just acknowledged", func(t *testing.T) {
			for range 10 {
				nodes[0].API(t, http.MethodPut, "/routes/relay", h.To(c.Upstream.Address).JSON()).Is(201)
				nodes[1].API(t, http.MethodPut, "/routes/relay/ports/3000", "").Is(201)
				nodes[2].DeleteRoute(t, "relay")
			}
		})

		t.Run("a token minted on one node passes on another", func(t *testing.T) {
			var minted struct{ Token string }
			c.API(t, http.MethodPost, "/tokens/route", `{"actor":"owner","service":"vm"}`).Is(200).Decode(&minted)
			nodes[2].Site().Get(t, "/ws/vm/", h.Bearer(minted.Token)).Passes()
		})
	})
}

func TestWritersOnDifferentNodes(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		nodes := startNodes(t, c, 3, sharing(h.StartRedis(t).URL())+workspaces)
		route := h.To(c.Upstream.Address)

		t.Run("never get one block twice", func(t *testing.T) {
			want := map[int]int{}
			for index := range 60 {
				want[20000+10*index] = 1
			}
			assert.Equal(t, want, atOnce(len(want), func(client int) int {
				var block struct{ Base int }
				path := fmt.Sprint("/routes/vm", client)
				assert.Equal(t, 201, tryAPI(t, nodes[client%3], http.MethodPut, path, route.JSON()).Status)
				reply := tryAPI(t, nodes[(client+1)%3], http.MethodPut, path+"/port_block", "")
				assert.NoError(t, json.Unmarshal([]byte(reply.Body), &block))
				return block.Base
			}))
			withinASecond(t, "the blocks", nodes, func(node *h.Caddy) bool {
				return slices.Equal(slices.Sorted(maps.Values(blocksOf(t, node))), slices.Sorted(maps.Keys(want)))
			})
		})

		t.Run("never get one host twice", func(t *testing.T) {
			for round := range 10 {
				body := route.With("hosts", []string{fmt.Sprintf("app%d.example.test", round)}).JSON()
				assert.Equal(t, map[int]int{201: 1, 409: 5}, atOnce(6, func(client int) int {
					return tryAPI(t, nodes[client%3], http.MethodPost, "/routes", body).Status
				}))
			}
		})

		t.Run("create a name once", func(t *testing.T) {
			assert.Equal(t, map[int]int{201: 1, 412: 8}, atOnce(9, func(client int) int {
				return tryAPI(t, nodes[client%3], http.MethodPut, "/routes/counter", route.With("limit", "1/h").JSON(), h.Header("If-None-Match", "*")).Status
			}))
		})

		t.Run("lose no update under If-Match", func(t *testing.T) {
			withinASecond(t, "the route", nodes, func(node *h.Caddy) bool { return slices.Contains(node.RouteNames(t), "counter") })
			assert.Equal(t, map[int]int{5: 6}, atOnce(6, func(client int) (done int) {
				for attempt := 0; done < 5 && attempt < 2000; attempt++ {
					if status := increment(t, nodes[client%3], route); status == http.StatusOK {
						done++
					} else if !assert.Equal(t, 412, status) {
						break
					}
				}
				return done
			}))
			withinASecond(t, "the last update", nodes, func(node *h.Caddy) bool { return node.Route(t, "counter").Limit == "31/h" })
		})
	})
}

// increment uses the route's limit as a counter.
func increment(t *testing.T, node *h.Caddy, route h.Object) (status int) {
	var count int
	var read h.RouteSettings
	reply := tryAPI(t, node, http.MethodGet, "/routes/counter", "")
	assert.NoError(t, json.Unmarshal([]byte(reply.Body), &read))
	_, err := fmt.Sscanf(read.Limit, "%d/h", &count)
	assert.NoError(t, err)
	body := route.With("limit", fmt.Sprintf("%d/h", count+1)).JSON()
	return tryAPI(t, node, http.MethodPut, "/routes/counter", body, h.Header("If-Match", reply.Header.Get("ETag"))).Status
}

func TestTrafficIsSummedAcrossNodes(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		redis := h.StartRedis(t)
		nodes := startNodes(t, c, 2, sharing(redis.URL())+workspaces)
		for _, name := range []string{"busy", "idle", "remote"} {
			c.PutRoute(t, name, h.To(c.Upstream.Address))
		}
		awaitRoutes(t, nodes[1], "busy", "idle", "remote")
		inactive := "/routes?inactive_since=" + time.Now().UTC().Format(time.RFC3339Nano)

		bytesOut := 0
		for _, node := range nodes {
			bytesOut += len(node.Site().Do(t, http.MethodPost, "/ws/busy/", h.Visitor("alice", "busy"), h.Body("text/plain", "0123456789")).Is(200).Body)
		}
		nodes[1].Site().With(h.Visitor("alice", "remote")).Dial(t, "/ws/remote/")
		awaitSums := func() {
			for _, node := range nodes {
				h.Await(t, "both nodes' traffic", func() bool { return node.Route(t, "busy").BytesIn == 20 && node.Route(t, "remote").Connections == 1 })
				assert.Equal(t, bytesOut, node.Route(t, "busy").BytesOut)
			}
		}
		awaitSums()
		var list struct{ Routes []h.Route }
		c.API(t, http.MethodGet, inactive, "").Is(200).Decode(&list)
		require.Len(t, list.Routes, 1)
		assert.Equal(t, "idle", list.Routes[0].Name)

		redis.Kill()
		awaitHealth(t, false, c)
		assert.Equal(t, 10, c.Route(t, "busy").BytesIn)
		c.API(t, http.MethodGet, inactive, "").Refused(503, "unavailable")

		redis.Start(t)
		awaitSums()
		c.DeleteRoute(t, "busy")
		assert.Equal(t, "0", redis.Do(t, "EXISTS", "tidepool:usage:route/busy"))
	})
}
