//go:build slow

package apikeys

import (
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

func nodeOn(redisURL string) string {
	return h.Global("redis "+redisURL) + h.Service("PORT", "log", takesStoredKeys)
}

func startNode(t *testing.T, like *h.Caddy, redisURL string) *h.Caddy {
	t.Helper()
	node := h.New(t, like.Bridge)
	node.Upstream = like.Upstream
	node.Start(t, nodeOn(redisURL))
	awaitRedis(t, node)
	return node
}

func awaitRedis(t *testing.T, c *h.Caddy) {
	t.Helper()
	h.Await(t, "Redis to be healthy", func() bool {
		var status struct{ Redis struct{ Healthy bool } }
		c.API(t, http.MethodGet, "/status", "").Is(200).Decode(&status)
		return status.Redis.Healthy
	})
}

func TestStoredKeysOnThreeNodes(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		redis := h.StartRedis(t)
		nodes := []*h.Caddy{startNode(t, c, redis.URL()), startNode(t, c, redis.URL()), startNode(t, c, redis.URL())}
		var keys []storedKey
		commands := redis.Monitor(t, func() {
			for index := range 30 {
				keys = append(keys, createKey(t, nodes[index%3], chatKey))
				nodes[(index+1)%3].Site().Get(t, "/", keys[index].bearer()).Passes()
			}
		})
		sent := strings.Join(commands, "\n")
		for _, key := range keys {
			assert.True(t, strings.Contains(sent, key.ID) && !strings.Contains(sent, key.Key[4:]), "Redis gets the record, and not the key")
		}
		h.Await(t, "the last use to reach a third node", func() bool { return !getKey(t, nodes[2], keys[0]).LastUsed.IsZero() })

		// Neither of two nodes' changes undoes the other's.
		for _, key := range keys[1:] {
			var both sync.WaitGroup
			both.Go(func() { patchKey(t, nodes[0], key, h.Object{"scopes": "read"}) })
			both.Go(func() { patchKey(t, nodes[1], key, h.Object{"meta": "kept"}) })
			both.Wait()
			changed := patchKey(t, nodes[2], key, h.Object{})
			assert.Equal(t, []any{[]string{"read"}, "kept"}, []any{changed.Scopes, changed.Meta})
		}

		socket := nodes[2].Site().With(keys[0].bearer()).Dial(t, "/")
		successor := rotateKey(t, nodes[0], keys[0], "1h")
		deleteKey(t, nodes[1], keys[0])
		assert.True(t, socket.EndsBy(time.Now().Add(changeTime)), "the socket on the third node")
		for _, node := range append(nodes, startNode(t, c, redis.URL())) {
			h.AwaitStatus(t, node.Site(), 401, keys[0].bearer())
			node.Site().Get(t, "/", successor.bearer()).Passes()
			assert.Len(t, storedKeys(t, node), len(keys))
			node.Stop(t)
			assertKeptSecret(t, node, keys...)
		}
		assert.Empty(t, redis.Keys(t, "*"+keys[0].ID), "a deleted key's last use goes with it")
	})
}

func TestMadeUpKeysCostRedisLittle(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		redis := h.StartRedis(t)
		node, start := startNode(t, c, redis.URL()), time.Now()
		commands := redis.Monitor(t, func() {
			madeUp := func(index int) h.Option { return h.Bearer(fmt.Sprintf("tpk_%048x", index)) }
			assert.Equal(t, map[int]int{401: 400}, h.StatusesInParallel(t, node.Site(), 400, madeUp))
		})
		// Up to 50 a second for the requests, and a few for following the log.
		looks := strings.Count(strings.ToLower(strings.Join(commands, "\n")), `"hmget"`)
		assert.Positive(t, looks)
		assert.LessOrEqual(t, float64(looks), 10+65*time.Since(start).Seconds())
	})
}

func TestAFullRedisTakesTheEndOfAStoredKey(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		redis := h.StartRedis(t)
		first, second := startNode(t, c, redis.URL()), startNode(t, c, redis.URL())
		deleted, suspended := createKey(t, first, chatKey), createKey(t, first, chatKey)
		sockets := []*h.Socket{second.Site().With(deleted.bearer()).Dial(t, "/"), second.Site().With(suspended.bearer()).Dial(t, "/")}
		redis.Do(t, "CONFIG", "SET", "maxmemory", "1")
		first.API(t, http.MethodPost, "/keys", chatKey.JSON()).Is(503)
		first.API(t, http.MethodPost, deleted.path()+"/rotate", "").Is(503)
		assert.Len(t, storedKeys(t, first), 2)

		deleteKey(t, first, deleted)
		patchKey(t, first, suspended, h.Object{"expires": "0s"})
		for _, socket := range sockets {
			assert.True(t, socket.EndsBy(time.Now().Add(changeTime)), "a socket on the other node")
		}
		second.Site().Get(t, "/", deleted.bearer()).Refused(401, "unknown_key")
		second.Site().Get(t, "/", suspended.bearer()).Refused(401, "expired")
	})
}

func TestAKeysDeletionBeatsTheWritesOfANodeThatMissedIt(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		redis := h.StartRedis(t)
		deleter, unaware := startNode(t, c, redis.URL()), startNode(t, c, redis.URL())
		key, bystander := createKey(t, deleter, chatKey), createKey(t, deleter, chatKey)
		unaware.Site().Get(t, "/", bystander.bearer()).Passes()
		unaware.Stop(t)
		deleteKey(t, deleter, key)
		deleter.Stop(t)
		redis.Empty(t)

		unaware.Restart(t)
		awaitRedis(t, unaware)
		patchKey(t, unaware, key, h.Object{"scopes": "admin"})
		successor := rotateKey(t, unaware, key, "1h")
		socket := unaware.Site().With(successor.bearer()).Dial(t, "/")

		deleter.Restart(t)
		assert.True(t, socket.EndsBy(time.Now().Add(changeTime)), "the successor's socket")
		for _, node := range []*h.Caddy{deleter, unaware, startNode(t, c, redis.URL())} {
			node.Site().Get(t, "/", bystander.bearer()).Passes()
			node.Site().Get(t, "/", key.bearer()).Refused(401, "unknown_key")
			node.Site().Get(t, "/", successor.bearer()).Refused(401, "unknown_key")
			assert.Len(t, storedKeys(t, node), 1)
		}
	})
}

func TestStoredKeysWhileRedisIsDown(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		redis := h.StartRedis(t)
		node := startNode(t, c, redis.URL())
		key := createKey(t, node, chatKey)
		redis.Kill()
		node.API(t, http.MethodDelete, key.path(), "").Is(503)
		node.Site().Get(t, "/", key.bearer()).Passes()
		node.Site().Get(t, "/", h.Bearer("tpk_"+strings.Repeat("0", 48))).Refused(401, "unknown_key")
		assert.False(t, getKey(t, node, key).LastUsed.IsZero())

		c.Start(t, nodeOn(redis.URL()))
		c.Site().Get(t, "/", key.bearer()).Refused(503, "unavailable")
		redis.Start(t)
		h.AwaitStatus(t, c.Site(), 200, key.bearer())
	})
}

func TestAStoredKeysMetaIsAnyJSON(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		redis := h.StartRedis(t)
		writer, reader := startNode(t, c, redis.URL()), startNode(t, c, redis.URL())
		for _, meta := range []string{`"\ud800\u0000"`, "1e999", `{"a":1,"a":12345678901234567890123}`, strings.Repeat("[", 2000) + strings.Repeat("]", 2000)} {
			var key struct{ ID string }
			writer.API(t, http.MethodPost, "/keys", `{"name":"ci","audience":"a","meta":`+meta+"}").Is(201).Decode(&key)
			assert.Contains(t, reader.API(t, http.MethodPost, "/keys/"+key.ID+"/rotate", "").Is(201).Body, `"meta":`+meta)
		}
	})
}
