//go:build slow

package quotas

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

const spent, limited = "quota_exceeded", "rate_limited"

func TestQuotasOnOneNode(t *testing.T) {
	run(t, func(t *testing.T, c *h.Caddy) {
		c.WriteFile(t, "keys.json", `{"sk_one":{"name":"alice"},"sk_two":{"name":"alice"}}`)
		config := h.GlobalWith(h.TrustLoopback) + sites +
			h.Service("PORT_DAY", h.ChatAuthWith("quota daily 2/day", "quota five 5/month")) +
			h.Service("PORT_KEYS", h.ChatAuthWith("api_keys keys.json", "quota five 5/month", "public /open")) +
			h.Service("PORT_ADDRESS", h.ChatAuthWith("quota address 2/month by ip"))
		c.Start(t, config)
		node := h.Nodes{c}
		testQuotas(t, node)
		testAmounts(t, node)

		t.Run("a day's quota ends at midnight in UTC", func(t *testing.T) {
			h.AvoidMidnight()
			_, user := newUser()
			assert.Equal(t, 2, drain(t, node, "PORT_DAY", spent, user))
			assert.InDelta(t, time.Until(h.NextMidnight()).Seconds(), c.SiteOn("PORT_DAY").Get(t, "/", user).Number("Retry-After"), 60)
			assert.Equal(t, 3, drain(t, node, "PORT", spent, user))
			assert.InDelta(t, time.Until(h.NextMonth()).Seconds(), c.SiteOn("PORT_DAY").Get(t, "/", user).Number("Retry-After"), 60, "both are spent")
		})

		t.Run("keys of one name are one caller, and a user of that name another", func(t *testing.T) {
			c.SetAmount(t, "key:alice", "five", 7)
			c.SiteOn("PORT_KEYS").Get(t, "/", h.Bearer("sk_one")).Passes()
			assert.Equal(t, 6, drain(t, node, "PORT_KEYS", spent, h.Bearer("sk_two")))
			assert.Equal(t, 5, drain(t, node, "PORT_KEYS", spent, h.Signed(h.Chat("alice"))))
		})

		t.Run("by address, as for those with no credential", func(t *testing.T) {
			for _, address := range []h.Option{h.NthAddress(1), h.NthAddress(2)} {
				_, user := newUser()
				assert.Equal(t, 2, drain(t, node, "PORT_ADDRESS", spent, user, address))
				for range 5 {
					c.SiteOn("PORT_KEYS").Get(t, "/open", address).Passes()
				}
				c.SiteOn("PORT_KEYS").Get(t, "/open", address).Refused(429, spent)
			}
		})

		t.Run("bad input changes nothing", func(t *testing.T) { testBadAmounts(t, c) })

		t.Run("counts, amounts and resets outlive a reload and a restart", func(t *testing.T) {
			who, user := newUser()
			assert.Equal(t, 5, drain(t, node, "PORT", spent, user))
			c.Reload(t, strings.ReplaceAll(config, "five 5/month", "five 7/month"))
			assert.Equal(t, 2, drain(t, node, "PORT", spent, user))
			c.Restart(t)
			assert.Zero(t, drain(t, node, "PORT", spent, user))
			c.Refill(t, who, "five")
			c.SetAmount(t, who, "five", 9)
			c.Kill(t)
			c.Restart(t)
			assert.Equal(t, 9, drain(t, node, "PORT", spent, user))
			assert.Equal(t, h.Used{Requests: 16}, c.Used(t, who))
			c.Reload(t, strings.Replace(config, "tidepool {", "tidepool {\nsecret \""+h.OtherSecret+"\"", 1))
			assert.Zero(t, drain(t, node, "PORT", spent, user), "after a new secret")
		})
	})
}

func testQuotas(t *testing.T, nodes h.Nodes) {
	t.Run("100 parallel clients get exactly the count", func(t *testing.T) {
		who, user := newUser()
		assert.Equal(t, map[int]int{200: 50, 429: 50}, inParallel(t, nodes, "PORT_FIFTY", func(int) []h.Option { return []h.Option{user} }))
		nodes.AwaitUsed(t, who, h.Used{Requests: 50})
	})

	t.Run("headers", func(t *testing.T) {
		_, user := newUser()
		for index := range 5 {
			reply := nodes[index%len(nodes)].Site().Get(t, "/", user).Is(200)
			assert.Equal(t, []int{5, 4 - index}, []int{reply.Number("RateLimit-Limit"), reply.Number("RateLimit-Remaining")})
			assert.InDelta(t, time.Until(h.NextMonth()).Seconds(), reply.Number("RateLimit-Reset"), 60)
		}
		refusal := nodes[0].Site().Get(t, "/", user).Refused(429, spent)
		assert.InDelta(t, time.Until(h.NextMonth()).Seconds(), refusal.Number("Retry-After"), 60)
		assert.Equal(t, "false", refusal.Header.Get("X-Should-Retry"))
	})

	t.Run("a limit's refusal costs the quota nothing", func(t *testing.T) {
		_, user := newUser()
		assert.Equal(t, map[int]int{200: 3, 429: 97}, inParallel(t, nodes, "PORT_BOTH", func(int) []h.Option { return []h.Option{user} }))
		assert.Equal(t, 2, drain(t, nodes, "PORT", spent, user))
	})

	t.Run("nor the other way round", func(t *testing.T) {
		var team [20]h.Option
		for index := range team {
			_, team[index] = newUser()
		}
		statuses := inParallel(t, nodes, "PORT_TEAM", func(client int) []h.Option { return []h.Option{team[client%20], h.Header("X-Team", "red")} })
		assert.Equal(t, map[int]int{200: 10, 429: 90}, statuses)
		left := 0
		// With Redis, a node may for a moment go by a refusal that counted charges which were then taken back.
		h.Await(t, "the limit to admit what the quota has refused", func() bool {
			for _, user := range team {
				left += drain(t, nodes, "PORT_RATE", limited, user)
			}
			return left >= 20*3-10
		})
		assert.Equal(t, 20*3-10, left)
	})

	t.Run("a soft quota only logs", func(t *testing.T) {
		_, user := newUser()
		assert.Equal(t, 5, drain(t, nodes, "PORT_SOFT", spent, user))
		nodes[0].AwaitLog(t, "exceeded: advice")
	})
}

func TestQuotaMistakes(t *testing.T) {
	h.RunOnce(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, h.GuardedChat())
		for lines, hint := range map[string]string{
			"quota q":                                          "NAME",
			"quota 5/month":                                    "NAME",
			"quota q 5":                                        "month",
			"quota q 5/week":                                   "month",
			"quota q 5/m":                                      "month",
			"quota q 0/day":                                    "0/day",
			"quota q -1/day":                                   "-1/day",
			"quota q 1.5/day":                                  "1.5/day",
			"quota q 99999999999999999999/day":                 "99999999999999999999",
			"quota q 5/day burst 2":                            "burst",
			"quota q 5/day by usr":                             "user",
			"quota q 5/day tokens":                             "meter llm",
			"meter requests\nquota q 5/day tokens":             "meter llm",
			"limit q 5/m tokens":                               "meter llm",
			"limit q 5/month":                                  "quota",
			"meter llm\nlimit q 5 concurrent tokens":           "tokens",
			"limit twice 5/m\nquota twice 5/day":               "twice",
			"quota twice 5/day\nquota twice 5/month":           "twice",
			"meter llm\nlimit x2 5/m\nlimit x2 5/m tokens":     "x2",
			"meter llm\nquota x2 5/day\nquota x2 5/day tokens": "x2",
			"meter":                     "llm",
			"meter tokens":              "llm",
			"meter requests passive":    "passive",
			"meter llm active":          "passive",
			"meter llm\nmeter requests": "meter",
		} {
			assert.ErrorContains(t, c.TryReload(t, h.GuardedChat(lines)), hint, lines)
		}
		assert.ErrorContains(t, c.TryReload(t, h.Config(h.Service("PORT", "tidepool_limit q 5/m tokens"))), "meter llm")
		assert.ErrorContains(t, c.TryReload(t, h.Config(h.Service("PORT", h.ChatAuthWith("quota twice 5/day"), "tidepool_limit twice 5/d"))), "twice")
		c.WriteFile(t, "keys.json", `{"sk_one":{"name":"one","models":[7]}}`)
		assert.ErrorContains(t, c.TryReload(t, h.GuardedChat("meter llm", "api_keys keys.json")), "models")

		t.Run("the JSON form", func(t *testing.T) {
			c.Reload(t, h.GuardedChat("meter llm passive", "quota q 5000/month tokens by ip soft", "limit r 9/m tokens"))
			config := c.Admin().Get(t, "/config/").Is(http.StatusOK).Body
			for _, member := range []string{
				`"meter":"llm"`, `"meter_passive":true`, `{"name":"r","rate":"9/m","tokens":true}`,
				`"quotas":[{"by":"ip","name":"q","rate":"5000/month","soft":true,"tokens":true}]`,
			} {
				assert.Contains(t, config, member)
			}
			for _, mistake := range [][3]string{{`"llm"`, `"gpu"`, "llm"}, {`"llm"`, `"requests"`, "llm"}, {"5000/month", "5000/h", "month"}} {
				reply := c.Admin().Do(t, http.MethodPost, "/load", h.JSONBody(strings.Replace(config, mistake[0], mistake[1], 1)))
				assert.Contains(t, reply.Is(400).Body, mistake[2])
			}
		})
	})
}
