//go:build slow

package redis

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

// dropAsLapsed does to a subject's revocation what a node would whose clock is this far ahead, and
// returns the record's key.
func dropAsLapsed(t *testing.T, redis *h.Redis, subject string, ahead time.Duration) string {
	t.Helper()
	const write = `local head = redis.call('HGET', KEYS[1], 'head')
		local id = redis.call('XADD', KEYS[2], '*', 'after', head, 'records', '[' .. ARGV[3] .. ']')
		return redis.call('HSET', KEYS[1], 'head', id, ARGV[1], ARGV[2] .. ' ' .. ARGV[3])`
	for key := range strings.FieldsSeq(redis.Do(t, "HKEYS", "tidepool:records")) {
		if strings.HasPrefix(key, "revocation/sub/") && strings.HasSuffix(key, "/"+subject) {
			stamp := time.Now().Add(ahead).UnixMicro()
			redis.Do(t, "EVAL", write, "2", "tidepool:records", "tidepool:log", key, fmt.Sprint(stamp), h.Object{"key": key, "stamp": stamp}.JSON())
			return key
		}
	}
	require.FailNow(t, "Redis has no revocation of "+subject)
	return ""
}

// catchUp returns once the node has read Redis's log, as it does before any write.
func catchUp(t *testing.T, node *h.Caddy) {
	t.Helper()
	node.PutRoute(t, "marker", h.To(node.Upstream.Address))
}

func TestAFastClockEndsNoRevocationForTheOthers(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		redis := h.StartRedis(t)
		config := sharing(redis.URL()) + h.Service("PORT", h.ChatAuthWith())
		nodes := startNodes(t, c, 2, config)
		revokeUntil := func(t *testing.T, subject string, until time.Time) {
			c.API(t, http.MethodPost, "/revocations", h.Object{"sub": subject, "until": until}.JSON()).Is(204)
			catchUp(t, nodes[1])
		}
		assertRevoked := func(t *testing.T, subject string, nodes ...*h.Caddy) {
			t.Helper()
			for _, node := range nodes {
				catchUp(t, node)
				node.Site().Get(t, "/", chatUser(subject)).Refused(401, "revoked")
			}
		}

		for subject, ahead := range map[string]time.Duration{"an-hour": time.Hour, "a-year": 365 * 24 * time.Hour} {
			t.Run("it is ahead by "+subject, func(t *testing.T) {
				revokeUntil(t, subject, time.Now().Add(30*time.Minute))
				since := h.Bearer(strings.TrimSpace(c.CLI(t, "mint", "--sub", subject, "--aud", "svc:chat").Succeeds()))
				key := dropAsLapsed(t, redis, subject, ahead)
				assertRevoked(t, subject, nodes...)
				h.Await(t, "Redis to have it back", func() bool { return strings.Contains(redis.Do(t, "HGET", "tidepool:records", key), `"value"`) })

				fresh := peerOf(t, c)
				fresh.Start(t, config)
				nodes[1].Restart(t)
				assertRevoked(t, subject, fresh, nodes[1])
				// It is put back as it was, and so spares what was issued since.
				fresh.Site().Get(t, "/", since).Passes()
			})
		}

		t.Run("while they are stopped", func(t *testing.T) {
			revokeUntil(t, "unseen", time.Now().Add(30*time.Minute))
			for _, node := range nodes {
				node.Stop(t)
			}
			dropAsLapsed(t, redis, "unseen", time.Hour)
			fresh := peerOf(t, c)
			fresh.Start(t, config)
			for _, node := range nodes {
				node.Restart(t)
			}
			assertRevoked(t, "unseen", c, nodes[1], fresh)
		})

		t.Run("it still ends on time", func(t *testing.T) {
			until := time.Now().Add(2 * time.Second)
			revokeUntil(t, "brief", until)
			dropAsLapsed(t, redis, "brief", time.Hour)
			for _, node := range nodes {
				h.Await(t, "the revocation to end", func() bool { return statusOf(t, node.Site(), "/", chatUser("brief")) == 200 })
				assert.False(t, time.Now().Before(until), "it ended early")
			}
		})
	})
}

// A token that is dated ahead is what a node sees once its clock has stepped back after the mint.
func TestARevocationReachesATokenThatIsDatedAhead(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		nodes := startNodes(t, c, 2, sharing(h.StartRedis(t).URL())+h.Service("PORT", h.ChatAuthWith()))
		issuedAt := h.In(4 * time.Second)
		ahead := func(subject string) h.Option {
			return h.Bearer(h.SharedKey.Sign(h.Claims(subject, "svc:chat").With("iat", issuedAt)))
		}
		mallory, alice := ahead("mallory"), ahead("alice")
		socket := c.Site().With(mallory).Dial(t, "/")
		c.Site().Get(t, "/", alice).Passes()

		c.Revoke(t, "sub", "mallory")
		var minted struct{ Token string }
		c.API(t, http.MethodPost, "/tokens/route", `{"actor":"mallory","service":"chat"}`).Is(200).Decode(&minted)
		assertRevoked := func() {
			t.Helper()
			for _, node := range nodes {
				catchUp(t, node)
				node.Site().Get(t, "/", mallory).Refused(401, "revoked")
				node.Site().Get(t, "/", alice).Passes()
				node.Site().Get(t, "/", h.Bearer(minted.Token)).Passes()
			}
		}
		assertRevoked()
		assert.True(t, socket.EndsBy(time.Now().Add(2*time.Second)))

		time.Sleep(time.Until(time.Unix(issuedAt+1, 0)))
		c.Restart(t)
		assertRevoked()
	})
}
