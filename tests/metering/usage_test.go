//go:build slow

package metering

import (
	"encoding/csv"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

var columns = []string{"day", "caller", "issuer", "model", "requests", "input_tokens", "cached_tokens", "output_tokens", "estimated_tokens"}

func TestUsageReports(t *testing.T) {
	run(t, func(t *testing.T, s service) {
		s.WriteFile(t, "keys.json", h.KeyFile("sk_=cmd()", "sk_alice"))
		s.Start(t, h.Config(
			s.site("PORT", "meter llm", "api_keys keys.json", "admin_token "+h.AdminToken, "public /health"),
			s.site("PORT_REQUESTS", "meter requests", "limit two 2/10d"),
			s.site("PORT_PLAIN", "quota unmetered 9/month"),
			h.SiteBlock("PORT_API", "tidepool_api {\nadmin_token "+h.AdminToken+"\n}")))
		assert.JSONEq(t, `{"usage":[]}`, s.API(t, http.MethodGet, h.RecentUsage(""), "").Is(200).Body)

		t.Run("in each format", func(t *testing.T) { testFormats(t, s) })

		t.Run("meter requests counts those that are admitted, and reads nothing", func(t *testing.T) {
			u := s.newCaller(t, "PORT_REQUESTS")
			u.ask(chat, true).Passes()
			u.client().Do(t, http.MethodDelete, "/anything", h.JSONBody("no JSON")).Passes()
			u.ask(chat, false).Refused(429, "rate_limited")
			u.port = "PORT_PLAIN"
			u.ask(chat, false).Passes()
			assert.Equal(t, h.Used{Requests: 2}, u.used())
			assert.Empty(t, s.UsageRows(t, u.who)[0].Model)
		})

		t.Run("bad input", func(t *testing.T) {
			const days = "from=2027-01-01&to=2027-01-31"
			for query, field := range map[string]string{
				"from=yesterday&to=2027-01-31":  "from",
				"from=2027-01-01&to=2027-02-30": "to",
				"from=2027-01-01&to=":           "to",
				"from=2027-02-01&to=2027-01-01": "from",
				days + "&caller=alice":          "caller",
				days + "&caller=group:ops":      "caller",
				days + "&caller=user:":          "caller",
				days + "&format=xml":            "format",
			} {
				reply := s.API(t, http.MethodGet, "/usage?"+query, "")
				if assert.Equal(t, 400, reply.Status, "%v", reply) {
					assert.Contains(t, reply.Body, field, "%v", reply)
				}
			}
			s.CLI(t, "usage", "--from", "yesterday").Fails("from")
			s.CLI(t, "usage", "--caller", "alice").Fails("caller")
			s.CLI(t, "usage", "--csv", "--json").Fails("csv")
		})

		t.Run("a caller cannot hide which model they used", func(t *testing.T) {
			for name, hide := range map[string]func(u caller, model string){
				"behind failed calls": func(u caller, model string) {
					u.post(chat.Path, h.Object{"model": model}.JSON(), s.model.Follows(h.Script{Status: 404})).Is(404)
				},
				"behind abandoned calls": func(u caller, model string) { u.hold(chat, h.Object{"model": model})() },
			} {
				u := s.newCaller(t, "PORT")
				for index := range 64 {
					hide(u, fmt.Sprint("absent-", index))
				}
				h.Await(t, "the calls to end", func() bool { return u.used().Requests == 64 })
				u.post(chat.Path, `{"model":"large"}`).Passes()
				assert.Contains(t, modelsOf(s.UsageRows(t, u.who)), "large", name)
			}
			for _, body := range []string{`{"model":"large","models":["x"]}`, `{"model":"large","fallbacks":0}`} {
				if u := s.newCaller(t, "PORT"); u.post(chat.Path, body).Status == http.StatusOK {
					assert.Equal(t, []string{"large"}, modelsOf(s.UsageRows(t, u.who)), body)
				}
			}
		})

		t.Run("a model's name is bounded, and stays text", func(t *testing.T) {
			u := s.newCaller(t, "PORT")
			for _, model := range []string{strings.Repeat("é", 1<<19), "\x1b[2J\r\nfake row", "\t=1"} {
				u.post(chat.Path, h.Object{"model": model}.JSON())
			}
			assert.Less(t, len(s.API(t, http.MethodGet, h.RecentUsage(u.who), "").Body), 4<<10)
			table := s.CLI(t, "usage", "--from", h.Day(-1), "--to", h.Day(1), "--caller", u.who).Succeeds()
			assert.NotRegexp(t, "\x1b|\r|\nfake row", table)
		})
	})
}

func TestMadeUpModelsTakeFewRows(t *testing.T) {
	runOnce(t, func(t *testing.T, s service) {
		s.Start(t, h.Config(s.metered()))
		u := s.newCaller(t, "PORT")
		token := u.token()
		client := &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 8, DisableCompression: true}}
		defer client.CloseIdleConnections()
		url := "http://" + s.Site().Address + h.OllamaEmbed.Path
		var senders sync.WaitGroup
		for sender := range 8 {
			senders.Go(func() {
				for index := range 10000 / 8 {
					request, _ := http.NewRequest(http.MethodPost, url, strings.NewReader(fmt.Sprintf(`{"model":"m%d-%d"}`, sender, index)))
					request.Header.Set("Authorization", "Bearer "+token)
					response, err := client.Do(request)
					if !assert.NoError(t, err) {
						return
					}
					h.DecodeResponse(t, response, new(any))
				}
			})
		}
		senders.Wait()
		rows := s.UsageRows(t, u.who)
		days := len(slices.CompactFunc(slices.Clone(rows), func(a, b h.UsageRow) bool { return a.Day == b.Day }))
		assert.LessOrEqual(t, len(rows), 65*days)
		assert.Contains(t, modelsOf(rows), "(other)")
		assert.Equal(t, h.Used{Requests: 10000, Input: 700000}, u.used())
	})
}

func modelsOf(rows []h.UsageRow) (models []string) {
	for _, row := range rows {
		models = append(models, row.Model)
	}
	return models
}

func testFormats(t *testing.T, s service) {
	h.AvoidMidnight()
	today, one := h.Day(0), h.UsualTokens.Times(1)
	ask := func(credential h.Option, model string) {
		s.Site().Do(t, http.MethodPost, chat.Path, credential, h.JSONBody(h.Object{"model": model}.JSON())).Passes()
	}
	alice := h.Signed(h.Chat("alice"))
	for _, model := range []string{"small", "a,\"b\"", "small", "=1+1", "@x", "-1", "+1"} {
		ask(alice, model)
	}
	ask(h.Bearer("sk_=cmd()"), "small")
	ask(h.Bearer("sk_alice"), "small")
	ask(h.Bearer(h.AdminToken), "small")
	s.Site().Get(t, "/health").Passes()
	s.Site().Get(t, "/v1/models").Refused(401, "missing")

	row := func(caller, model string, used h.Used) h.UsageRow {
		return h.UsageRow{Day: today, Caller: caller, Model: model, Used: used}
	}
	rows := []h.UsageRow{
		row("", "", h.Used{Requests: 1}), row("admin", "small", one), row("key:=cmd()", "small", one), row("key:alice", "small", one),
		row("user:alice", "+1", one), row("user:alice", "-1", one), row("user:alice", "=1+1", one), row("user:alice", "@x", one),
		row("user:alice", "a,\"b\"", one), row("user:alice", "small", h.UsualTokens.Times(2)),
	}
	require.Equal(t, rows, s.UsageRows(t, ""))
	assert.Equal(t, rows[2:3], s.UsageRows(t, "key:=cmd()"))
	assert.Equal(t, rows[4:], s.UsageRows(t, "user:alice"))
	assert.Empty(t, s.UsageRows(t, "user:ali"))

	get := func(from, to, rest string) *h.Reply {
		return s.API(t, http.MethodGet, "/usage?from="+from+"&to="+to+rest, "").Is(200)
	}
	asJSON, asCSV := get(today, today, "").Body, get(today, today, "&format=csv")
	assert.Equal(t, len(rows), strings.Count(asJSON, `"issuer"`))
	assert.JSONEq(t, asJSON, get("2000-01-01", "2200-01-01", "").Body)
	assert.JSONEq(t, `{"usage":[]}`, get(h.Day(-400), h.Day(-1), "").Body)
	assert.JSONEq(t, `{"usage":[]}`, get(h.Day(1), h.Day(2), "").Body)
	assert.JSONEq(t, asJSON, s.SiteOn("PORT_API").Get(t, h.RecentUsage(""), h.Bearer(h.AdminToken)).Is(200).Body)
	s.SiteOn("PORT_API").Get(t, h.RecentUsage(""), alice).Is(401)

	assert.Contains(t, asCSV.Header.Get("Content-Type"), "text/csv")
	records, err := csv.NewReader(strings.NewReader(asCSV.Body)).ReadAll()
	require.NoError(t, err)
	require.Len(t, records, 1+len(rows))
	assert.Equal(t, columns, records[0])
	assert.Equal(t, []string{today, "key:=cmd()", "", "small", "1", "70", "20", "30", "0"}, records[3])
	for index, model := range []string{"'+1", "'-1", "'=1+1", "'@x", "a,\"b\"", "small"} {
		assert.Equal(t, model, records[5+index][3])
	}

	command := func(flags ...string) string {
		return s.CLI(t, append([]string{"usage", "--from", today, "--to", today}, flags...)...).Succeeds()
	}
	assert.Equal(t, asCSV.Body, command("--csv"))
	assert.JSONEq(t, asJSON, command("--json"))
	assert.NotContains(t, command("--caller", "key:alice"), "user:alice")
	assert.Regexp(t, today+` +user:alice .*small +2 +140 +40 +60 +0\n`, s.CLI(t, "usage").Succeeds())
}
