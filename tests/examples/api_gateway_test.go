//go:build slow

package examples

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

// mountSecret publishes keys.json as the kubelet does: in a new folder, behind a swapped link.
func mountSecret(t *testing.T, c *h.Caddy, version int) {
	folder := fmt.Sprintf("..%d", version)
	c.WriteFile(t, "mount/"+folder+"/keys.json", c.ReadFile(t, "keys.json"))
	require.NoError(t, os.Symlink(folder, c.Path("mount/..data_tmp")))
	require.NoError(t, os.Rename(c.Path("mount/..data_tmp"), c.Path("mount/..data")))
	if version == 1 {
		require.NoError(t, os.Symlink("..data/keys.json", c.Path("mount/keys.json")))
	}
	require.NoError(t, os.RemoveAll(c.Path(fmt.Sprintf("mount/..%d", version-1))))
}

func TestAPIGateway(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		keys := map[string]string{}
		add := func(name string, flags ...string) {
			keys[name] = strings.TrimSpace(c.CLI(t, append([]string{"keys", "add", "--file", "keys.json", name}, flags...)...).Succeeds())
		}
		services := map[string]string{"sandboxes": "/sandboxes/s1", "inference": "/v1/models", "metrics": "/metrics/gpu"}
		addresses := map[string]string{}
		for scope := range services {
			add(scope, "--scope", scope)
			addresses[scope] = c.Upstream.Branch(t).Address
			c.Setenv(strings.ToUpper(scope), addresses[scope])
		}
		add("busy", "--scope", "inference")
		add("trial", "--scope", "inference", "--limit", "2/h")
		mountSecret(t, c, 1)
		c.Setenv("API_KEYS", c.Path("mount/keys.json"))
		start(t, c, "api-gateway/Caddyfile", "PORT")
		site := c.Site()
		as := func(name string) h.Site { return site.With(h.Bearer(keys[name])) }

		t.Run("each service needs its own scope", func(t *testing.T) {
			for scope, path := range services {
				site.Get(t, path).Refused(401, "missing")
				site.Get(t, path, h.Bearer("sk_unknown")).Refused(401, "unknown_key")
				for holder := range services {
					if holder != scope {
						as(holder).Get(t, path).Refused(403, "insufficient_scope")
					}
				}
				for _, credential := range []h.Option{h.Bearer(keys[scope]), h.Header("X-Api-Key", keys[scope])} {
					arrival := site.Get(t, path, credential).Passes()
					assert.Equal(t, addresses[scope], arrival.Address)
					assert.Equal(t, []string{scope, scope}, []string{arrival.Header.Get("X-Key-Name"), arrival.Header.Get("X-Key-Scopes")})
					assert.NotContains(t, fmt.Sprint(arrival), keys[scope])
				}
			}
			as("metrics").Do(t, "DELETE", "/metrics/gpu").Refused(403, "insufficient_scope")
		})

		t.Run("the rest is 404, with or without a key", func(t *testing.T) {
			for _, path := range []string{"/", "/admin", "/v2/models", "/metrics", "/sandboxes-old/s1"} {
				site.Get(t, path).Blocked().Is(404)
				as("metrics").Get(t, path).Blocked().Is(404)
			}
		})

		t.Run("a reply streams", func(t *testing.T) {
			assert.NoError(t, as("inference").Stream(t, "/v1/chat/stream").Flows())
		})

		t.Run("each key has its own limit", func(t *testing.T) {
			assertAllowance(t, 100, 100*time.Millisecond, func() *h.Reply { return as("busy").Get(t, "/v1/models") })
			assertAllowance(t, 2, 30*time.Minute, func() *h.Reply { return as("trial").Get(t, "/v1/models") })
			as("inference").Get(t, "/v1/models").Passes()
		})

		t.Run("a socket outlives a reload, and closes when the secret loses its key", func(t *testing.T) {
			socket := site.Dial(t, "/sandboxes/s1/exec", "base64url.bearer.authorization.k8s.io."+h.Base64URL(keys["sandboxes"]))
			reload(t, c)
			require.NoError(t, socket.Echo())

			c.CLI(t, "keys", "revoke", "--file", "keys.json", "sandboxes").Succeeds()
			add("successor", "--scope", "sandboxes")
			mountSecret(t, c, 2)
			require.True(t, socket.EndsBy(soon()))
			as("sandboxes").Get(t, "/sandboxes/s1").Refused(401, "unknown_key")
			assert.NoError(t, as("successor").Dial(t, "/sandboxes/s1/exec").Echo())
		})

		t.Run("guessing is cut short", func(t *testing.T) {
			var last *h.Reply
			for attempt := 0; attempt < 100 && (last == nil || last.Status == 401); attempt++ {
				last = site.Get(t, "/v1/models", h.Bearer(fmt.Sprint("sk_guess", attempt)))
			}
			last.Refused(429, "rate_limited")
			as("inference").Get(t, "/v1/models").Passes()
		})

		t.Run("the access log names keys, and holds none", func(t *testing.T) {
			c.Stop(t)
			assert.Positive(t, c.LogCount(`"user_id":"trial"`))
			for name, key := range keys {
				assert.Zero(t, c.LogCount(key)+c.LogCount(h.Base64URL(key)), name)
			}
		})
	})
}

func TestAPIGatewayMetersTheModel(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		h.AvoidMonthEnd()
		model := c.Upstream.Model(t)
		c.Setenv("INFERENCE", model.Address)
		partner := h.Bearer(strings.TrimSpace(c.KeysCLI(t, "add", "partner", "--scope", "inference").Succeeds()))
		start(t, c, "api-gateway/Caddyfile", "PORT")
		store := func(name string, flags ...string) h.Option {
			return h.Bearer(strings.TrimSpace(c.CLI(t, append([]string{"keys", "add", name, "--aud", "llm"}, flags...)...).Succeeds()))
		}
		ask := func(t *testing.T, stream bool, options ...h.Option) *h.Reply {
			return c.Site().With(jsonBody(h.OpenAIChat.Request("Hello.", stream))).Do(t, "POST", h.OpenAIChat.Path, options...)
		}
		uses := func(tokens int) h.Option {
			return model.Follows(h.Script{Tokens: h.Tokens{Input: tokens - 1, Output: 1}})
		}

		t.Run("usage has the calls of both kinds of key", func(t *testing.T) {
			for name, key := range map[string]h.Option{"partner": partner, "acme": store("acme", "--scope", "inference")} {
				assert.Equal(t, 60_000, ask(t, false, key).Is(200).Number("X-Ratelimit-Limit-Tokens"))
				assert.NotContains(t, ask(t, true, key).Is(200).Body, "prompt_tokens")
				assert.Equal(t, h.UsualTokens.Times(2), c.Used(t, "key:"+name))
			}
		})

		t.Run("a stored key needs the scope, and opens no other service", func(t *testing.T) {
			key := store("stray", "--scope", "metrics")
			ask(t, false, key).Refused(403, "insufficient_scope")
			c.Site().Get(t, "/metrics/gpu", key).Refused(401, "unknown_key")
		})

		t.Run("what cannot be counted does not pass", func(t *testing.T) {
			c.Site().Do(t, "POST", "/v1/batches", partner, h.JSONBody("{}")).Refused(403, "not_metered")
		})

		t.Run("the rate holds", func(t *testing.T) {
			key := store("hasty", "--scope", "inference")
			ask(t, false, key, uses(1_000_000)).Passes()
			ask(t, false, key).Refused(429, "rate_limited")
		})

		t.Run("the quota holds to the token, and outlives a restart", func(t *testing.T) {
			key := store("large", "--scope", "inference")
			c.SetAmount(t, "key:large", "tpm", 100_000_000)
			ask(t, false, key, uses(4_999_998)).Passes()
			ask(t, false, key, uses(2)).Passes()
			c.Restart(t)
			ask(t, false, key).Refused(429, "quota_exceeded")
		})
	})
}

func TestAPIGatewayTakesAHostName(t *testing.T) {
	h.RunOnce(t, func(t *testing.T, c *h.Caddy) {
		key := strings.TrimSpace(c.CLI(t, "keys", "add", "--file", "keys.json", "partner", "--scope", "inference").Succeeds())
		c.Setenv("INFERENCE", c.Upstream.Address)
		c.Setenv("SITE", fmt.Sprintf("api.localhost:%d", c.Port("HTTPS_PORT")))
		start(t, c, "api-gateway/Caddyfile", "HTTP_PORT")

		site := overTLS(t, c, "api.localhost")
		site.Get(t, "/v1/models").Refused(401, "missing")
		assert.Equal(t, "https", site.Get(t, "/v1/models", h.Bearer(key)).Passes().Header.Get("X-Forwarded-Proto"))
		c.SiteOn("HTTP_PORT").Get(t, "/v1/models", h.Host("api.localhost"), h.Bearer(key)).Blocked().Is(308)
	})
}
