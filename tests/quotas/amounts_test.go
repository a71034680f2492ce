//go:build slow

package quotas

import (
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

// testAmounts changes them on the first node, and looks on the last.
func testAmounts(t *testing.T, nodes h.Nodes) {
	first, last := nodes[0], nodes[len(nodes)-1:]
	// Records arrive in order, so a node that has a later one has those before it.
	catchUp := func(t *testing.T) {
		who, user := newUser()
		first.SetAmount(t, who, "large", 0)
		h.Await(t, "the last node to catch up", func() bool { return last[0].SiteOn("PORT_LARGE").Get(t, "/", user).Status == 429 })
	}

	for _, each := range []struct {
		name, port, code string
		usual            int
	}{{"five", "PORT", spent, 5}, {"three", "PORT_RATE", limited, 3}, {"later", "PORT_LATER", limited, 2}} {
		t.Run("an amount and a reset for "+each.name, func(t *testing.T) {
			who, user := newUser()
			left := func() int {
				catchUp(t)
				return drain(t, last, each.port, each.code, user)
			}
			assert.Equal(t, each.usual, left())
			first.SetAmount(t, who, each.name, 8)
			assert.Equal(t, 8-each.usual, left(), "what was used still counts")
			first.Refill(t, who, each.name)
			assert.Equal(t, 8, left())
			assert.Equal(t, 8, last[0].SiteOn(each.port).Get(t, "/", user).Number("RateLimit-Limit"))
			first.API(t, http.MethodDelete, h.CallerLimit(who, each.name), "").Is(204)
			assert.Zero(t, left())
			first.Refill(t, who, each.name)
			assert.Equal(t, each.usual, left())

			_, other := newUser()
			assert.Equal(t, each.usual, drain(t, nodes, each.port, each.code, other))
		})
	}

	t.Run("a reset leaves /usage and other allowances alone", func(t *testing.T) {
		who, user := newUser()
		assert.Equal(t, 5, drain(t, nodes, "PORT", spent, user))
		first.Refill(t, who, "three")
		first.Refill(t, who, "fifty")
		catchUp(t)
		assert.Zero(t, drain(t, last, "PORT", spent, user))
		first.Refill(t, who, "five")
		nodes.AwaitUsed(t, who, h.Used{Requests: 5})
	})

	t.Run("a reset stands when an amount comes or goes", func(t *testing.T) {
		who, user := newUser()
		assert.Equal(t, 5, drain(t, nodes, "PORT", spent, user))
		first.Refill(t, who, "five")
		first.SetAmount(t, who, "five", 1)
		catchUp(t)
		assert.Equal(t, 1, drain(t, last, "PORT", spent, user))
		first.API(t, http.MethodDelete, h.CallerLimit(who, "five"), "").Is(204)
		catchUp(t)
		assert.Equal(t, 4, drain(t, last, "PORT", spent, user))
	})

	t.Run("an amount of open requests", func(t *testing.T) {
		who, user := newUser()
		first.SetAmount(t, who, "open", 2)
		catchUp(t)
		site := last[0].SiteOn("PORT_OPEN").With(user)
		site.Stream(t, "/stream")
		site.Stream(t, "/stream")
		site.Get(t, "/").Refused(429, limited)
	})

	t.Run("a favour ends by itself", func(t *testing.T) {
		who, user := newUser()
		give := func(until time.Time) *h.Reply {
			return first.API(t, http.MethodPut, h.CallerLimit(who, "five"), h.Object{"amount": 0, "until": until.UTC()}.JSON())
		}
		var answer h.Object
		until := time.Now().Add(time.Hour).UTC().Truncate(time.Second)
		give(until).Is(200).Decode(&answer)
		assert.Subset(t, answer, h.Object{"caller": who, "name": "five", "amount": 0.0, "until": until.Format(time.RFC3339)})
		assert.Contains(t, answer, "issuer")
		catchUp(t)
		last[0].Site().Get(t, "/", user).Refused(429, spent)
		// On a busy machine, the time may have passed when the call arrives.
		h.Await(t, "a short favour", func() bool { return give(time.Now().Add(time.Second)).Status == 200 })
		h.Await(t, "the usual amount", func() bool { return last[0].Site().Get(t, "/", user).Status == 200 })
		assert.Equal(t, 4, drain(t, last, "PORT", spent, user))
	})

	t.Run("an id with odd characters", func(t *testing.T) {
		const name = "auth0|a/b c:d%2F?é"
		first.SetAmount(t, "user:"+name, "five", 1)
		catchUp(t)
		assert.Equal(t, 1, drain(t, last, "PORT", spent, h.Signed(h.Chat(name))))
		nodes.AwaitUsed(t, "user:"+name, h.Used{Requests: 1})
	})
}

func testBadAmounts(t *testing.T, c *h.Caddy) {
	who, user := newUser()
	c.SetAmount(t, who, "five", 2)
	refused := func(method, path, body string, status int, field string) {
		t.Helper()
		if reply := c.API(t, method, path, body); assert.Equal(t, status, reply.Status, "%v for %s", reply, body) {
			assert.Contains(t, reply.Body, field, "%v for %s", reply, body)
		}
	}
	for body, field := range map[string]string{
		`{}`:                                          "amount",
		`{"amount":null}`:                             "amount",
		`{"amount":-1}`:                               "amount",
		`{"amount":1.5}`:                              "amount",
		`{"amount":"9"}`:                              "amount",
		`{"amount":18446744073709551615}`:             "amount",
		`{"amount":9,"until":"soon"}`:                 "until",
		`{"amount":9,"until":[]}`:                     "until",
		`{"amount":9,"untill":"tomorrow"}`:            "untill",
		`{"amount":9,"until":"2020-01-01T00:00:00Z"}`: "until",
		`9 a month`:                                   "JSON",
	} {
		refused(http.MethodPut, h.CallerLimit(who, "five"), body, 400, field)
	}
	for _, name := range []string{"three", "open"} {
		refused(http.MethodPut, h.CallerLimit(who, name), `{"amount":0}`, 400, "amount")
	}
	for _, call := range [][3]string{{http.MethodPut, "", `{"amount":9}`}, {http.MethodDelete, "", ""}, {http.MethodPost, "/reset", ""}} {
		method, suffix, body := call[0], call[1], call[2]
		for _, bad := range []string{"alice", "user:", "key:", "group:ops", "email:a@example.com", "anyone", "user:" + strings.Repeat("x", 5000)} {
			refused(method, h.CallerLimit(bad, "five")+suffix, body, 400, "caller")
		}
		refused(method, h.CallerLimit(who, "absent")+suffix, body, 404, "absent")
		refused(method, h.CallerLimit(who, "address")+suffix, body, 400, "by user")
	}
	assert.Equal(t, 2, drain(t, h.Nodes{c}, "PORT", spent, user))
}

func TestOneIDFromTwoIssuersIsTwoCallers(t *testing.T) {
	run(t, func(t *testing.T, c *h.Caddy) {
		const red, blue = "https://red.example", "https://blue.example"
		c.Start(t, h.OneSite("", h.ChatAuthWith("meter requests", "quota five 5/month",
			"issuer "+red+" {\nsecret \""+h.Secret+"\"\n}", "issuer "+blue+" {\nsecret \""+h.OtherSecret+"\"\n}")))
		ofRed, ofBlue := h.Signed(h.Chat("alice").With("iss", red)), h.Bearer(h.HMAC(h.OtherSecret).Sign(h.Chat("alice").With("iss", blue)))
		node, path, query := h.Nodes{c}, h.CallerLimit("user:alice", "five"), "?issuer="+url.QueryEscape(red)
		h.AvoidMidnight()

		assert.Contains(t, c.API(t, http.MethodPut, path, `{"amount":2}`).Is(400).Body, "issuer")
		assert.Contains(t, c.API(t, http.MethodPut, path+"?issuer=green", `{"amount":2}`).Is(400).Body, "issuer")
		assert.Contains(t, c.API(t, http.MethodPost, path+"/reset", "").Is(400).Body, "issuer")
		assert.Contains(t, c.API(t, http.MethodPut, path+query, `{"amount":2}`).Is(200).Body, red)
		c.SetAmount(t, "key:alice", "five", 1)
		assert.Equal(t, []int{2, 5}, []int{drain(t, node, "PORT", spent, ofRed), drain(t, node, "PORT", spent, ofBlue)})
		c.API(t, http.MethodPost, path+"/reset"+query, "").Is(204)
		assert.Equal(t, []int{2, 0}, []int{drain(t, node, "PORT", spent, ofRed), drain(t, node, "PORT", spent, ofBlue)})

		assert.Equal(t, []h.UsageRow{
			{Day: h.Day(0), Caller: "user:alice", Issuer: blue, Used: h.Used{Requests: 5}},
			{Day: h.Day(0), Caller: "user:alice", Issuer: red, Used: h.Used{Requests: 4}},
		}, c.UsageRows(t, "user:alice"))
	})
}
