package limits

import (
	"math"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

// assertCountdown checks whole seconds that began at full no earlier than start, rounded up.
func assertCountdown(t *testing.T, seconds int, full time.Duration, start time.Time) {
	t.Helper()
	assert.LessOrEqual(t, float64(seconds), math.Ceil(full.Seconds()))
	assert.GreaterOrEqual(t, float64(seconds), (full - time.Since(start)).Seconds())
}

func limitHeaders(reply *h.Reply) []string {
	var names []string
	for name := range reply.Header {
		if strings.HasPrefix(name, "Ratelimit") {
			names = append(names, name)
		}
	}
	return names
}

func TestLimitRates(t *testing.T) {
	suite := h.Suite{Global: h.GlobalSecret}
	alice := h.Signed(h.Chat("alice"))

	suite.Case("100 parallel clients against 5 an hour", h.ChatAuthWith("limit parallel 5/h"), func(t *testing.T, site h.Site) {
		assert.Equal(t, map[int]int{200: 5, 429: 95}, h.StatusesInParallel(t, site, 100, h.Always(alice)))
	})

	suite.Case("the same with tidepool_limit", "tidepool_limit parallel_alone 5/h", func(t *testing.T, site h.Site) {
		assert.Equal(t, map[int]int{200: 5, 429: 95}, h.StatusesInParallel(t, site, 100, h.Always(alice)))
	})

	for rate, interval := range map[string]time.Duration{
		"2/m": 30 * time.Second, "2/h": 30 * time.Minute, "2/d": 12 * time.Hour, "2/90s": 45 * time.Second,
	} {
		suite.Case("Retry-After at "+rate, "tidepool_limit every_"+interval.String()+" "+rate, func(t *testing.T, site h.Site) {
			start := time.Now()
			assert.Equal(t, 2, h.Drain(t, site, "/"))
			assertCountdown(t, site.Get(t, "/").Refused(429, "rate_limited").Number("Retry-After"), interval, start)
		})
	}

	for name, rate := range map[string]string{"rounded_up": "2/3s", "at_least_one": "4/s"} {
		suite.Case("a retry after Retry-After passes at "+rate, "tidepool_limit "+name+" "+rate, func(t *testing.T, site h.Site) {
			var reply *h.Reply
			h.Await(t, "a refusal", func() bool {
				reply = site.Get(t, "/")
				return reply.Status != http.StatusOK
			})
			time.Sleep(time.Duration(reply.Refused(429, "rate_limited").Number("Retry-After")) * time.Second)
			site.Get(t, "/").Passes()
		})
	}

	suite.Case("burst replaces the count", `
		tidepool_limit /small small_burst 60/d burst 3
		tidepool_limit /large large_burst 1/h by all burst 7`, func(t *testing.T, site h.Site) {
		assert.Equal(t, 3, h.Drain(t, site, "/small"))
		assert.Equal(t, 7, h.Drain(t, site, "/large"))
		site.Get(t, "/unlimited").Passes()
	})

	suite.Case("refused requests use up neither 1 a second nor 10 a minute", `
		tidepool_limit /both {
			limit second 1/s
			limit minute 10/m
		}
		tidepool_limit /minute minute 10/m`, func(t *testing.T, site h.Site) {
		start, passed := time.Now(), 0
		for range 15 {
			if site.Get(t, "/both").Status == http.StatusOK {
				passed++
			}
			time.Sleep(100 * time.Millisecond)
		}
		assert.GreaterOrEqual(t, passed, 2)
		assert.LessOrEqual(t, passed, 1+int(time.Since(start)/time.Second))

		passed += h.Drain(t, site, "/minute")
		assert.GreaterOrEqual(t, passed, 10)
		assert.LessOrEqual(t, passed, 10+int(time.Since(start)/(6*time.Second)))
	})

	suite.Case("limits with different keys are charged all or none", h.ChatAuthWith("limit everyone 5/h by all", "limit each 2/h"),
		func(t *testing.T, site h.Site) {
			assert.Equal(t, map[int]int{200: 2, 429: 48}, h.StatusesInParallel(t, site, 50, h.Always(alice)))
			assert.Equal(t, 2, h.Drain(t, site, "/", h.Signed(h.Chat("bob"))))
			assert.Equal(t, 1, h.Drain(t, site, "/", h.Signed(h.Chat("carol"))))
		})

	suite.Case("one name is one set of counters", `
		handle /auth {
			`+h.ChatAuthWith("limit shared 5/h by all")+`
		}
		tidepool_limit /alone shared 5/h by all
		tidepool_limit /other unshared 5/h by all`, func(t *testing.T, site h.Site) {
		site.Get(t, "/auth", alice).Passes()
		site.Get(t, "/auth", alice).Passes()
		assert.Equal(t, 3, h.Drain(t, site, "/alone"))
		assert.Equal(t, 0, h.Drain(t, site, "/auth", alice))
		assert.Equal(t, 5, h.Drain(t, site, "/other"))
	})

	suite.Case("a request that fails authentication uses none", h.ChatAuthWith("require_scope read", "limit after_auth 2/h by all"),
		func(t *testing.T, site h.Site) {
			site.Get(t, "/").Refused(401, "missing")
			site.Get(t, "/", h.Bearer(h.Stranger.Sign(h.Chat("alice")))).Refused(401, "bad_signature")
			site.Get(t, "/", alice).Refused(403, "insufficient_scope")
			assert.Equal(t, 2, h.Drain(t, site, "/", h.Signed(h.Chat("alice").With("scope", "read"))))
		})

	suite.Case("soft logs but never refuses", h.ChatAuthWith("limit gentle 2/h soft", "limit firm 5/h"), func(t *testing.T, site h.Site) {
		assert.Equal(t, 5, site.Get(t, "/", alice).Is(200).Number("RateLimit-Limit"))
		site.Get(t, "/", alice).Passes()
		assert.Zero(t, site.Caddy.LogCount("soft limit exceeded"))

		assert.Equal(t, 3, h.Drain(t, site, "/", alice))
		site.Caddy.AwaitLog(t, "soft limit exceeded")
		assert.Positive(t, site.Caddy.LogCount("gentle"))
	})

	suite.Run(t)
}

func TestLimitHeaders(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		styled := func(style, directives string) string {
			return h.OneSite("tidepool {\nlimit_headers "+style+"\n}", directives)
		}
		site, alice := c.Site(), h.Signed(h.Chat("alice"))
		c.Start(t, h.OneSite(h.GlobalSecret, h.ChatAuthWith("limit loose 100/h", "limit tight 60/h burst 3", "limit slack 50/d")))

		t.Run("draft-6 is the default, for the tightest limit", func(t *testing.T) {
			start := time.Now()
			for used := 1; used <= 3; used++ {
				reply := site.Get(t, "/", alice).Is(200)
				assert.ElementsMatch(t, []string{"Ratelimit-Limit", "Ratelimit-Remaining", "Ratelimit-Reset"}, limitHeaders(reply))
				assert.Equal(t, 3, reply.Number("RateLimit-Limit"))
				assert.Equal(t, 3-used, reply.Number("RateLimit-Remaining"))
				assert.Positive(t, reply.Number("RateLimit-Reset"))
				assert.LessOrEqual(t, reply.Number("RateLimit-Reset"), used*60)
				assert.NotContains(t, reply.Header, "Retry-After")
			}
			refused := site.Get(t, "/", alice).Refused(429, "rate_limited")
			assert.Equal(t, 3, refused.Number("RateLimit-Limit"))
			assert.Zero(t, refused.Number("RateLimit-Remaining"))
			assert.Equal(t, refused.Number("Retry-After"), refused.Number("RateLimit-Reset"))
			assertCountdown(t, refused.Number("Retry-After"), time.Minute, start)
		})

		t.Run("the tightest of several directives", func(t *testing.T) {
			c.Reload(t, styled("draft-6", `route {
				tidepool_limit first 50/h
				tidepool_limit second 2/h
				tidepool_limit third 100/h
			}`))
			reply := site.Get(t, "/").Is(200)
			assert.Equal(t, []string{"2"}, reply.Header.Values("RateLimit-Limit"))
			assert.Equal(t, []string{"1"}, reply.Header.Values("RateLimit-Remaining"))
		})

		t.Run("Retry-After waits for the slowest spent limit", func(t *testing.T) {
			c.Reload(t, styled("draft-6", "tidepool_limit {\nlimit quick 1/m\nlimit slow 1/h\n}"))
			start := time.Now()
			site.Get(t, "/").Passes()
			assertCountdown(t, site.Get(t, "/").Refused(429, "rate_limited").Number("Retry-After"), time.Hour, start)
		})

		t.Run("draft-10", func(t *testing.T) {
			c.Reload(t, styled("draft-10", "tidepool_limit chat 300/m"))
			reply := site.Get(t, "/").Is(200)
			assert.ElementsMatch(t, []string{"Ratelimit", "Ratelimit-Policy"}, limitHeaders(reply))
			assert.Equal(t, `"chat";q=300;w=60`, reply.Header.Get("RateLimit-Policy"))
			assert.Equal(t, `"chat";r=299;t=1`, reply.Header.Get("RateLimit"))
		})

		t.Run("off leaves Retry-After alone", func(t *testing.T) {
			c.Reload(t, styled("off", "tidepool_limit quiet 1/h"))
			assert.Empty(t, limitHeaders(site.Get(t, "/").Is(200)))
			assert.Empty(t, limitHeaders(site.Get(t, "/").Refused(429, "rate_limited")))
		})

		t.Run("none without a hard limit", func(t *testing.T) {
			c.Reload(t, h.OneSite(h.GlobalSecret, h.ChatAuthWith("limit only_soft 1/h soft")))
			for range 2 {
				assert.Empty(t, limitHeaders(site.Get(t, "/", alice).Is(200)))
			}
		})
	})
}
