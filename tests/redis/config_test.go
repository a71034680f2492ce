//go:build slow

package redis

import (
	"fmt"
	"net/http"
	"net/url"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

func TestPasswordAndTLS(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		const password = "p@ss/w:rd-0123456789"
		trusted, stranger := h.NewRedis(t), h.NewRedis(t)
		trusted.RequirePassword(password)
		c.Setenv("SSL_CERT_FILE", trusted.RequireTLS(t))
		stranger.RequireTLS(t)
		trusted.Start(t)
		stranger.Start(t)
		userinfo := url.UserPassword("", password).String() + "@"
		c.Setenv("REDIS_URL", "rediss://"+userinfo+trusted.Address+"/2")
		c.Start(t, global(secretLine)+workspaces)

		for index, each := range []struct {
			name, url, database, problem string
			redis                        *h.Redis
		}{
			{name: "from a variable", url: "{env.REDIS_URL}", database: "db2", redis: trusted},
			{name: "valkeys", url: "valkeys://" + userinfo + trusted.Address + "/3", database: "db3", redis: trusted},
			{name: "a socket", url: "unix://" + userinfo + trusted.Socket + "?db=4", database: "db4", redis: trusted},
			{name: "skip_verify", url: "rediss://" + stranger.Address + "?skip_verify=true", database: "db0", redis: stranger},
			{name: "an unknown certificate", url: "rediss://" + stranger.Address, problem: "certificate"},
			{name: "a wrong password", url: "rediss://:wrong-0123456789@" + trusted.Address, problem: "WRONGPASS"},
			{name: "no password", url: "rediss://" + trusted.Address, problem: "NOAUTH"},
			{name: "no TLS", url: "redis://" + userinfo + trusted.Address, problem: trusted.Address},
		} {
			t.Run(each.name, func(t *testing.T) {
				c.Reload(t, sharing(each.url)+workspaces)
				awaitHealth(t, each.problem == "", c)
				reply := c.API(t, http.MethodPut, fmt.Sprint("/routes/r", index), h.To(c.Upstream.Address).JSON())
				if each.problem == "" {
					reply.Is(201)
					assert.Contains(t, each.redis.Do(t, "INFO", "keyspace"), each.database+":")
					return
				}
				reply.Refused(503, "unavailable")
				h.Await(t, "the status to say "+each.problem, func() bool { return strings.Contains(redisStatusOf(t, c).Error, each.problem) })
				assert.NotContains(t, reply.Body+redisStatusOf(t, c).Error, "0123456789")
			})
		}

		t.Run("a restart's dead connections are not tried one by one", func(t *testing.T) {
			c.Reload(t, sharing("{env.REDIS_URL}")+h.Service("PORT", "tidepool_limit wide 1000/s"))
			awaitHealth(t, true, c)
			// Requests that overlap fill the pool.
			trusted.Do(t, "CLIENT", "PAUSE", "300")
			site := c.Site()
			assert.Equal(t, map[int]int{200: 32}, atOnce(32, func(int) int { return statusOf(t, site, "/") }))

			trusted.Restart(t)
			start := time.Now()
			h.Await(t, "the routes to be back", func() bool { return strings.Contains(trusted.Do(t, "INFO", "keyspace"), "db2:keys=") })
			awaitHealth(t, true, c)
			assert.Less(t, time.Since(start), 3*time.Second)
		})

		assert.NotContains(t, c.Log(), "rd-0123456789")
	})
}

func TestABadURLFailsTheLoadAndKeepsItsPassword(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, global(secretLine)+workspaces)
		for _, spelling := range []string{
			"%s", "http://%s", "redis://:hunter2%%zz@%s", "redis://:hunter2/x@%s", "redis://:/hunter2/x@%s", "redis://:1?hunter2@%s",
			"redis://:hunter2@%s/first",
			"redis://:hunter2@%s?no_such_option=1", "redis://:hunter2{env.UNSET}@%s",
		} {
			written := fmt.Sprintf(spelling, c.SiteOn("PORT_CLOSED").Address)
			if err := c.TryReload(t, sharing(written)+workspaces); assert.ErrorContains(t, err, "redis", written) {
				assert.NotContains(t, err.Error(), "hunter2", written)
			}
		}
		assert.NotContains(t, c.Log(), "hunter2")
	})
}

func TestNoSecretIsGenerated(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		redis := h.StartRedis(t)
		noSecret := global("redis " + redis.URL())
		c.Start(t, noSecret+h.Service("PORT", "tidepool_limit open 10/s"))

		for name, auth := range map[string]string{
			"an audience with no key":        h.ChatAuthWith(),
			"a session":                      h.ChatAuthWith("session"),
			"a session with the block's key": h.ChatAuthWith(secretLine, "session"),
		} {
			err := c.TryReload(t, noSecret+h.Service("PORT", auth))
			assert.ErrorContains(t, err, "with redis none is generated", name)
		}

		c.Reload(t, noSecret+h.Service("PORT", h.ChatAuthWith(secretLine)))
		c.Site().Get(t, "/", chatUser("alice")).Passes()
		reply := c.API(t, http.MethodPost, "/tokens/mint", `{"actor":"alice"}`).Refused(503, "unavailable")
		assert.Contains(t, reply.Body, "secret")
		assert.NoFileExists(t, filepath.Join(c.StateDir(), "secret.json"))

		t.Run("one from before is not used, but can be carried over", func(t *testing.T) {
			c.Reload(t, h.Service("PORT", h.ChatAuthWith()))
			token := strings.TrimSpace(c.CLI(t, "mint", "--sub", "alice", "--aud", "svc:chat").Succeeds())
			require.ErrorContains(t, c.TryReload(t, noSecret+h.Service("PORT", h.ChatAuthWith())), "none is generated")

			_, rest, _ := strings.Cut(c.ReadFile(t, "home/data/caddy/tidepool/secret.json"), `"secret_base64":`)
			c.Reload(t, global("redis "+redis.URL(), "secret_base64 "+strings.Trim(rest, "\"}\n"))+h.Service("PORT", h.ChatAuthWith()))
			c.Site().Get(t, "/", h.Bearer(token)).Passes()
		})
	})
}

func TestRoutesMayNotReachRedis(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		redis := h.StartRedis(t)
		c.Start(t, global(secretLine)+workspaces)
		c.PutRoute(t, "earlier", h.To(redis.Address))
		c.Reload(t, global(secretLine, "redis valkey://"+redis.Address, "allow_upstream 127.0.0.0/8 localhost")+workspaces)

		for _, route := range []h.Object{
			h.To(redis.Address),
			h.To(fmt.Sprint("localhost:", redis.Port)),
			h.To(c.Upstream.Address).With("ports", []int{redis.Port}),
		} {
			assert.Contains(t, c.API(t, http.MethodPut, "/routes/later", route.JSON()).Refused(400, "bad_request").Body, "Redis")
		}

		commands := redis.Monitor(t, func() { c.Site().Get(t, "/ws/earlier/marker", h.Visitor("alice", "earlier")).Is(502) })
		assert.NotContains(t, strings.Join(commands, "\n"), "marker")
		c.AwaitLog(t, "this Caddy's Redis")
	})
}

func TestValidateLeavesRedisAlone(t *testing.T) {
	h.RunOnce(t, func(t *testing.T, c *h.Caddy) {
		redis := h.StartRedis(t)
		c.WriteFile(t, "Caddyfile", c.Render(sharing(redis.URL())+workspaces))
		assert.Empty(t, redis.Monitor(t, func() { c.Exec(t, "validate", "--config", "Caddyfile").Succeeds() }))
		assert.NoDirExists(t, c.StateDir())
	})
}
