//go:build slow

package redis

import (
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

// metrics holds Tidepool's series, by name and labels as Prometheus prints them.
type metrics struct {
	t      *testing.T
	series map[string]float64
}

func scrape(t *testing.T, c *h.Caddy) metrics {
	t.Helper()
	return scrapeSite(t, c.Admin())
}

func scrapeSite(t *testing.T, site h.Site) metrics {
	t.Helper()
	m := metrics{t, map[string]float64{}}
	for line := range strings.Lines(site.Get(t, "/metrics").Is(200).Body) {
		if at := strings.LastIndexByte(line, ' '); strings.HasPrefix(line, "tidepool_") {
			value, err := strconv.ParseFloat(strings.TrimSpace(line[at:]), 64)
			require.NoError(t, err)
			m.series[line[:at]] = value
		}
	}
	return m
}

func (m metrics) value(series string) float64 {
	m.t.Helper()
	require.Contains(m.t, m.series, series)
	return m.series[series]
}

func (m metrics) has(want map[string]float64) {
	m.t.Helper()
	for series, value := range want {
		assert.Equal(m.t, value, m.value(series), series)
	}
}

func decisions(handler, reason string) string {
	return fmt.Sprintf("tidepool_decisions_total{handler=%q,reason=%q}", handler, reason)
}

var measuredSites = workspaces +
	h.Service("PORT_CHAT", h.ChatAuthWith("limit chat 2/h", "limit advice 1/h soft")) +
	h.Service("PORT_OPEN", "tidepool_limit open 1/h by ip") +
	"http://:{$PORT_METRICS} {\nmetrics\n}\n"

func TestMetrics(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		config := global(secretLine) + measuredSites
		c.Start(t, config)
		scrape(t, c).has(map[string]float64{decisions("auth", "pass"): 0, "tidepool_routes": 0, `tidepool_limiter_keys{limit="chat"}`: 0})

		chat, alice := c.SiteOn("PORT_CHAT"), chatUser("alice")
		require.Equal(t, 2, admitted(t, []*h.Caddy{c}, "PORT_CHAT", 3, alice))
		require.Equal(t, 1, admitted(t, []*h.Caddy{c}, "PORT_OPEN", 3))
		chat.Get(t, "/", chatUser("bob")).Passes()
		chat.Get(t, "/").Refused(401, "missing")
		chat.Get(t, "/", h.Visitor("alice", "other")).Refused(401, "wrong_audience")
		c.Site().Get(t, "/ws/absent/", h.Visitor("alice", "absent")).Refused(404, "no_route")
		c.Site().Get(t, "/ws/../x").Refused(400, "bad_path")
		c.PutRoute(t, "alice", h.To(c.Upstream.Address))
		c.Revoke(t, "sub", "mallory")
		socket := c.Site().With(h.Visitor("alice", "alice")).Dial(t, "/ws/alice/")

		want := map[string]float64{
			decisions("auth", "pass"):                                              5,
			decisions("auth", "rate_limited"):                                      1,
			decisions("auth", "missing"):                                           1,
			decisions("auth", "wrong_audience"):                                    1,
			decisions("limit", "pass"):                                             1,
			decisions("limit", "rate_limited"):                                     2,
			decisions("route", "bad_path"):                                         1,
			decisions("proxy", "no_route"):                                         1,
			`tidepool_decision_duration_seconds_count{handler="auth"}`:             8,
			`tidepool_decision_duration_seconds_bucket{handler="limit",le="+Inf"}`: 3,
			`tidepool_limit_refusals_total{limit="chat"}`:                          1,
			`tidepool_limit_refusals_total{limit="open"}`:                          2,
			`tidepool_soft_limit_exceeded_total{limit="advice"}`:                   2,
			`tidepool_limiter_keys{limit="chat"}`:                                  2,
			`tidepool_limiter_keys{limit="open"}`:                                  1,
			"tidepool_routes":                                                      1,
			"tidepool_revocations":                                                 1,
			"tidepool_open_sockets":                                                1,
		}

		t.Run("count what happened", func(t *testing.T) {
			m := scrape(t, c)
			m.has(want)
			assert.Positive(t, m.value(`tidepool_decision_duration_seconds_sum{handler="auth"}`))
			assert.NotContains(t, m.series, "tidepool_redis_up")
			assert.Equal(t, m.series, scrapeSite(t, c.SiteOn("PORT_METRICS")).series)
		})

		t.Run("go on across reloads", func(t *testing.T) {
			for range 2 {
				c.Reload(t, config)
				scrape(t, c).has(want)
				scrapeSite(t, c.SiteOn("PORT_METRICS")).has(want)
			}
		})

		t.Run("go on across loads that fail", func(t *testing.T) {
			for name, broken := range map[string]string{
				"in provisioning": config + h.Service("PORT_BROKEN", h.ChatAuthWith("public_key absent.pem", "limit failed 1/h")),
				"in starting":     config + fmt.Sprintf("http://:%d {\ntidepool_limit failed 1/h\n}\n", c.Upstream.Branch(t).Port),
			} {
				require.Error(t, c.TryReload(t, broken), name)
				m := scrape(t, c)
				m.has(want)
				assert.NotContains(t, m.series, `tidepool_limiter_keys{limit="failed"}`, name)
				scrapeSite(t, c.SiteOn("PORT_METRICS")).has(want)
			}
			chat.Get(t, "/", alice).Refused(429, "rate_limited")
			assert.Equal(t, 2.0, scrape(t, c).value(`tidepool_limit_refusals_total{limit="chat"}`))
		})

		t.Run("follow what closes", func(t *testing.T) {
			require.NoError(t, socket.Echo())
			c.DeleteRoute(t, "alice")
			h.Await(t, "the socket to be counted out", func() bool { return scrape(t, c).value("tidepool_open_sockets") == 0 })
			assert.Zero(t, scrape(t, c).value("tidepool_routes"))
		})

		t.Run("count the cache", func(t *testing.T) {
			before, carol := scrape(t, c), h.Visitor("carol", "absent")
			for range 50 {
				c.Site().Get(t, "/ws/absent/", carol).Is(404)
			}
			after := scrape(t, c)
			rise := func(series string) float64 { return after.value(series) - before.value(series) }
			assert.Equal(t, 50.0, rise("tidepool_cache_hits_total")+rise("tidepool_cache_misses_total"))
			assert.Positive(t, rise("tidepool_cache_misses_total"))
			assert.Greater(t, rise("tidepool_cache_hits_total"), rise("tidepool_cache_misses_total"))
		})

		t.Run("show Redis while it is configured", func(t *testing.T) {
			redis := h.StartRedis(t)
			c.Reload(t, sharing(redis.URL())+measuredSites)
			awaitHealth(t, true, c)
			assert.Equal(t, 1.0, scrape(t, c).value("tidepool_redis_up"))
			redis.Kill()
			h.Await(t, "the gauge to fall", func() bool { return scrape(t, c).value("tidepool_redis_up") == 0 })
			c.Reload(t, config)
			assert.NotContains(t, scrape(t, c).series, "tidepool_redis_up")
		})
	})
}

func TestLabelsNameNoCaller(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		key := h.NewP256()
		issuer := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, h.KeySet(key.JWK())) }))
		t.Cleanup(issuer.Close)
		c.WriteFile(t, "keys.json", `{"sk_private": {"name": "private-partner", "limit": "1/h"}}`)
		auth := "tidepool_auth {\naudience svc:<name>\napi_keys keys.json\nlimit users 1/h\nlimit addresses 1/h by ip soft\nlimit_failures 1000/h\n}"
		c.Start(t, "{\nservers {\ntrusted_proxies static 127.0.0.1/32\n}\n"+
			strings.TrimPrefix(global(secretLine, "jwks "+issuer.URL, "redis "+h.StartRedis(t).URL()), "{\n")+
			strings.Replace(workspaces, "tidepool_auth audience svc:<name>", auth, 1))

		visit := func(index int) {
			name := fmt.Sprint("private", index)
			c.PutRoute(t, name, h.To(c.Upstream.Address).With("limit", "1/h"))
			site := c.Site().With(h.ForwardedFor(fmt.Sprint("198.51.100.", index)))
			for _, credential := range []h.Option{h.Visitor(name, name), h.Visitor(name, name), h.Bearer("sk_private"), h.Bearer(name)} {
				site.Get(t, "/ws/"+name+"/", credential)
			}
			site.Get(t, "/ws/keyed/", h.Bearer("sk_private"))
		}
		visit(0)
		visit(1)
		few := scrape(t, c)
		for index := 2; index < 30; index++ {
			visit(index)
		}
		many := scrape(t, c)
		assert.ElementsMatch(t, slices.Collect(maps.Keys(few.series)), slices.Collect(maps.Keys(many.series)))
		assert.GreaterOrEqual(t, many.value(`tidepool_limiter_keys{limit="users"}`), 30.0)

		manual, err := os.ReadFile(h.RepoPath(t, "docs/metrics.md"))
		require.NoError(t, err)
		for series := range many.series {
			assert.NotRegexp(t, `private|198\.51|127\.0|keys\.json`, series)
			name := regexp.MustCompile(`(_bucket|_sum|_count)?(\{.*)?$`).ReplaceAllString(series, "")
			assert.Contains(t, string(manual), "`"+name+"`")
		}

		t.Run("a key source goes by its id in /status", func(t *testing.T) {
			var status struct {
				KeySources []struct{ ID, Kind string } `json:"key_sources"`
			}
			c.API(t, http.MethodGet, "/status", "").Is(200).Decode(&status)
			require.Len(t, status.KeySources, 2)
			labels := map[string]string{}
			for _, source := range status.KeySources {
				labels[source.Kind] = fmt.Sprintf("{id=%q,kind=%q}", source.ID, source.Kind)
				assert.Equal(t, 1.0, many.value("tidepool_key_set_healthy"+labels[source.Kind]))
			}
			age := "tidepool_key_set_age_seconds"
			assert.Greater(t, many.value(age+labels["jwks"]), few.value(age+labels["jwks"]))
			assert.Zero(t, many.value(age+labels["api_keys"]))

			c.WriteFile(t, "keys.json", "{broken")
			h.Await(t, "the file to be unhealthy", func() bool { return scrape(t, c).value("tidepool_key_set_healthy"+labels["api_keys"]) == 0 })
			assert.Positive(t, scrape(t, c).value(age+labels["api_keys"]))
		})
	})
}

func TestTheAccessLogHasEachRefusalsReason(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		const log = "log {\nformat tidepool json\n}\n"
		c.Start(t, global(secretLine)+
			strings.Replace(workspaces, "tidepool_proxy", log+"tidepool_proxy", 1)+
			h.Service("PORT_CHAT", log, h.ChatAuthWith("limit chat 1/h", "login_url https://login.example.test/"))+
			h.Service("PORT_ERRORS", log, h.ChatAuthWith(), "handle_errors {\nrespond sorry\n}"))

		chat, expired := c.SiteOn("PORT_CHAT"), h.Bearer(h.SharedKey.Sign(h.Claims("alice", "svc:chat").With("exp", h.In(-time.Hour))))
		for index, each := range []struct {
			site                h.Site
			path, reason, limit string
		}{
			{site: chat.With(chatUser("alice"))},
			{site: chat.With(chatUser("alice")), reason: "rate_limited", limit: "chat"},
			{site: chat.With(expired), reason: "expired"},
			{site: chat.With(h.Header("Accept", "text/html")), reason: "missing"},
			{site: c.SiteOn("PORT_ERRORS").With(expired), reason: "expired"},
			{site: c.Site().With(h.Visitor("alice", "absent")), path: "/ws/absent", reason: "no_route"},
			{site: c.Site(), path: "/ws/..", reason: "bad_path"},
		} {
			marker := fmt.Sprint("/marker", index)
			each.site.Get(t, each.path+marker)
			var entry struct {
				Reason string `json:"tidepool_reason"`
				Limit  string `json:"tidepool_limit"`
			}
			h.Await(t, "the entry of "+marker, func() bool {
				for line := range strings.Lines(c.Log()) {
					if strings.Contains(line, marker) && strings.Contains(line, "handled request") {
						return json.Unmarshal([]byte(line), &entry) == nil
					}
				}
				return false
			})
			assert.Equal(t, each.reason, entry.Reason, marker)
			assert.Equal(t, each.limit, entry.Limit, marker)
		}
	})
}
