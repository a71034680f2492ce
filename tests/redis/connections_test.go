//go:build slow

package redis

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

func node(redisURL string) string {
	return h.Global("redis "+redisURL) + h.Service("PORT", h.Auth("audience api", "limit shared 1000/100d"))
}

// remaining charges one request to the user.
func remaining(t *testing.T, c *h.Caddy, user string) int {
	t.Helper()
	return c.Site().Get(t, "/", h.Bearer(h.SharedKey.Sign(h.Claims(user, "api")))).Is(200).Number("RateLimit-Remaining")
}

func awaitRedis(t *testing.T, c *h.Caddy) {
	t.Helper()
	h.Await(t, "Redis to be healthy", func() bool {
		var status struct{ Redis struct{ Healthy bool } }
		c.API(t, "GET", "/status", "").Is(200).Decode(&status)
		return status.Redis.Healthy
	})
}

// Under TLS, a client cannot see that an idle connection was closed until it uses it.
func TestRedisThatClosesIdleConnections(t *testing.T) {
	h.Run(t, func(t *testing.T, writer *h.Caddy) {
		redis, counter := h.NewRedis(t), h.New(t, writer.Bridge)
		certificate := redis.RequireTLS(t)
		redis.Start(t)
		redis.Do(t, "CONFIG", "SET", "timeout", "2")
		for _, c := range []*h.Caddy{writer, counter} {
			c.Setenv("SSL_CERT_FILE", certificate)
			c.Start(t, node("rediss://"+redis.Address))
			awaitRedis(t, c)
		}

		const rounds = 4
		for round := range rounds {
			time.Sleep(4 * time.Second)
			assert.Equal(t, 204, writer.TryRevoke(t, fmt.Sprint("user", round)).Status, "round %d", round)
			remaining(t, counter, "alice")
		}
		assert.Equal(t, 1000-rounds-1, remaining(t, writer, "alice"), "a request was counted on its node alone, or twice")
	})
}

func TestRedisNameIsFollowed(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		former, primary := h.StartRedis(t), h.StartRedis(t)
		name := h.NewRelay(t, former.Address)
		c.Start(t, node("redis://"+name.Address))
		awaitRedis(t, c)
		c.TryRevoke(t, "before").Is(204)
		remaining(t, c, "alice")

		// The former primary stays up and writable, so nothing fails.
		name.Redirect(primary.Address)
		peer := h.New(t, c.Bridge)
		peer.Start(t, node("redis://"+name.Address))
		awaitRedis(t, peer)
		peer.TryRevoke(t, "after").Is(204)
		awaitRefusal := func(node *h.Caddy, user string) {
			// With no iat, a token counts as older than any revocation.
			token := h.Bearer(h.SharedKey.Sign(h.Claims(user, "api")))
			h.Await(t, "the revocation of "+user, func() bool {
				time.Sleep(250 * time.Millisecond)
				return node.Site().Get(t, "/", token).Status == 401
			})
		}
		awaitRefusal(c, "after")
		awaitRefusal(peer, "before")

		c.TryRevoke(t, "last").Is(204)
		awaitRefusal(peer, "last")
		assert.Equal(t, []int{999, 998}, []int{remaining(t, c, "bob"), remaining(t, peer, "bob")})
	})
}
