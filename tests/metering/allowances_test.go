//go:build slow

package metering

import (
	"encoding/json"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

const (
	oneToken = "MORE"
	// oneRead is the most events of that word that 32 KiB hold. A stream is cut only between reads.
	oneRead = 350
)

// allowanceSites are the same on one node and on several.
func (s service) allowanceSites() string {
	return s.metered() +
		s.site("PORT_HUNDRED", "meter llm", "quota hundred 100/month tokens") +
		s.site("PORT_HUNDRED_RATE", "meter llm", "limit few 100/10d tokens") +
		s.site("PORT_RATE", "meter llm", "limit slow 2000/10d tokens") +
		s.site("PORT_FAST", "meter llm", "limit fast 1000/s tokens") +
		s.site("PORT_SOFT", "meter llm", "quota advice 100/month tokens soft") +
		s.site("PORT_BOTH", "meter llm", monthly, "quota calls 3/month")
}

func TestAllowancesInTokens(t *testing.T) {
	run(t, func(t *testing.T, s service) {
		s.Start(t, h.Config(s.allowanceSites(),
			s.site("PORT_HEADERS", "meter llm", "quota wide 9000/month tokens", "quota narrow 5000/month tokens", "quota hint 10/month tokens soft", "limit each 7/10d")))
		testAllowances(t, s, h.Nodes{s.Caddy})
		t.Run("what a call reserves", func(t *testing.T) { testReservations(t, s) })

		t.Run("headers", func(t *testing.T) {
			u := s.newCaller(t, "PORT_HEADERS")
			u.spend(1000)
			theirs := s.model.Follows(h.Script{Header: http.Header{
				"X-Ratelimit-Limit-Tokens": {"1"}, "X-Ratelimit-Remaining-Tokens": {"1"}, "X-Ratelimit-Reset-Tokens": {"1s"},
			}})
			reply := u.post(chat.Path, chat.Request("Hello.", false).With("max_tokens", 10).JSON(), theirs).Is(200)
			assert.Equal(t, []string{"5000"}, reply.Header.Values("X-Ratelimit-Limit-Tokens"))
			assertBetween(t, 4000-100, 4000, reply.Number("X-Ratelimit-Remaining-Tokens"), "what remains")
			reset, err := time.ParseDuration(reply.Header.Get("X-Ratelimit-Reset-Tokens"))
			require.NoError(t, err)
			assert.WithinDuration(t, h.NextMonth(), time.Now().Add(reset), time.Minute)
			assert.Equal(t, []int{7, 5}, []int{reply.Number("RateLimit-Limit"), reply.Number("RateLimit-Remaining")})

			assert.Equal(t, 5000, u.ask(chat, true).Is(200).Number("X-Ratelimit-Limit-Tokens"))
			u.spend(4000)
			assert.Zero(t, u.ask(chat, false).Refused(429, "quota_exceeded").Number("X-Ratelimit-Remaining-Tokens"))
		})
	})
}

func testAllowances(t *testing.T, s service, nodes h.Nodes) {
	last := nodes[len(nodes)-1]

	for _, port := range []string{"PORT_HUNDRED", "PORT_HUNDRED_RATE"} {
		t.Run("of five calls at once with 100 tokens left, one is admitted/"+port, func(t *testing.T) {
			u, call, replies := s.newCaller(t, port), s.model.Prepare(h.Script{Hold: true}), make(chan *h.Reply, 5)
			for index := range 5 {
				client := u.on(nodes[index%len(nodes)]).client().With(call.Option(), h.JSONBody(chat.Request("Hello.", false).JSON()))
				go func() {
					reply, _ := client.Try(t, http.MethodPost, chat.Path)
					replies <- reply
				}()
			}
			h.Await(t, "five verdicts", func() bool { return len(replies)+call.Arrivals() == 5 })
			require.Equal(t, 1, call.Arrivals())
			for range 4 {
				assert.Equal(t, 1, (<-replies).Refused(429, "rate_limited").Number("Retry-After"))
			}
			call.Release()
			(<-replies).Passes()
			assert.NotEqual(t, admitted, u.on(last).probe())
			nodes.AwaitUsed(t, u.who, h.UsualTokens.Times(1))
		})
	}

	t.Run("a call that may cost more than the allowance is admitted, and its debt is carried", func(t *testing.T) {
		u := s.newCaller(t, "PORT_HUNDRED")
		u.post(chat.Path, chat.Request(longPrompt, false).With("max_tokens", 100000).JSON(), s.model.Follows(h.Script{Tokens: h.Tokens{Input: 400, Output: 600}})).Passes()
		refusal := u.on(last).ask(chat, false).Refused(429, "quota_exceeded")
		assert.InDelta(t, time.Until(h.NextMonth()).Seconds(), refusal.Number("Retry-After"), 60)
		assert.Equal(t, "false", refusal.Header.Get("X-Should-Retry"))
		u.client().Get(t, "/v1/models").Passes()
		s.SetAmount(t, u.who, "hundred", 1000)
		assert.Equal(t, "quota_exceeded", u.probe())
		s.SetAmount(t, u.who, "hundred", 1001)
		assert.Equal(t, admitted, u.probe())
	})

	t.Run("a reset refills a quota and a rate, and leaves /usage alone", func(t *testing.T) {
		for port, name := range map[string]string{"PORT_HUNDRED": "hundred", "PORT_RATE": "slow"} {
			u := s.newCaller(t, port)
			u.spend(5000)
			assert.NotEqual(t, admitted, u.on(last).probe())
			s.Refill(t, u.who, name)
			assert.Equal(t, 5000, u.used().Input)
			u.on(last).awaitProbe(admitted)
		}
	})

	t.Run("a rate carries debt", func(t *testing.T) {
		u := s.newCaller(t, "PORT_RATE")
		u.spend(1990)
		u.on(last).spend(2010)
		// It is 2,000 tokens over.
		assert.InDelta(t, 10*86400, u.ask(chat, false).Refused(429, "rate_limited").Number("Retry-After"), 1000)
	})

	t.Run("a rate refills", func(t *testing.T) {
		u := s.newCaller(t, "PORT_FAST")
		u.spend(1300)
		u.on(last).awaitProbe(admitted)
	})

	t.Run("a rate gives back what a call reserved and did not use", func(t *testing.T) {
		u := s.newCaller(t, "PORT_RATE")
		for range 19 {
			u.ask(chat, false).Passes()
		}
		assert.Equal(t, admitted, u.on(last).probe())
		u.spend(101)
		assert.Equal(t, "rate_limited", u.on(last).probe())
	})

	t.Run("neither a rate nor a soft quota cuts a stream", func(t *testing.T) {
		for port, after := range map[string]string{"PORT_RATE": "rate_limited", "PORT_SOFT": admitted} {
			u, call := s.newCaller(t, port), s.model.Prepare(h.Script{Word: longWord, Words: 500, Tokens: h.Tokens{Input: 1000, Output: 5000}})
			received := u.stream(chat, call).Rest()
			assert.Equal(t, call.SentUnasked(), received)
			assert.Equal(t, after, u.on(last).probe())
		}
	})

	t.Run("tokens and requests are charged all or none", func(t *testing.T) {
		u := s.newCaller(t, "PORT_BOTH")
		u.spend(100)
		u.allow(100)
		for range 5 {
			assert.Equal(t, "quota_exceeded", u.probe())
		}
		u.allow(1000)
		u.spend(100)
		u.spend(100)
		assert.Equal(t, "quota_exceeded", u.probe())
		u.port = "PORT"
		u.assertCharged(300)
	})

	eachStream(t, "a stream that runs the quota out is cut", func(t *testing.T, d h.Dialect) {
		u, call := s.newCaller(t, "PORT"), s.model.Prepare(h.Script{Word: oneToken, Endless: true, Tokens: h.Tokens{Input: 1000}})
		u.allow(1300)
		received := u.stream(d, call).Rest()
		call.AwaitEnd(t)
		assertCut(t, d, received, call.Sent())
		used := u.used()
		assertBetween(t, 1300, 1300+slice+oneRead, used.Input+used.Output, "the charge")
		assertBetween(t, 300-slack, used.Output, strings.Count(received, oneToken), "the output received")
		u.assertCharged(used.Input + used.Output)
	})

	t.Run("a stream that fits is not cut", func(t *testing.T) {
		u, call := s.newCaller(t, "PORT"), s.model.Prepare(h.Script{Word: longWord, Words: 100, Pace: time.Millisecond})
		u.allow(2000 + slack)
		received := u.stream(chat, call).Rest()
		assert.Equal(t, call.SentUnasked(), received)
	})

	t.Run("nor for what another call has only reserved", func(t *testing.T) {
		u, call := s.newCaller(t, "PORT"), s.model.Prepare(h.Script{Word: longWord, Hold: true})
		stream := u.stream(h.OpenAIResponses, call)
		stream.Receive(longWord, 3)
		u.on(last).hold(chat, chat.Request("Hello.", false))
		call.Release()
		received := stream.Rest()
		assert.Equal(t, call.Sent(), received)
	})

	t.Run("streams at once share what is left", func(t *testing.T) {
		u := s.newCaller(t, "PORT_HUNDRED")
		s.SetAmount(t, u.who, "hundred", 6100)
		u.spend(101)
		u.on(last).awaitProbe(admitted)
		var streams []*h.Exchange
		call := s.model.Prepare(h.Script{Word: oneToken, Hold: true, Endless: true})
		for _, node := range []*h.Caddy{s.Caddy, last, s.Caddy, last} {
			streams = append(streams, u.on(node).stream(chat, call))
		}
		call.Release()
		words := 0
		for _, stream := range streams {
			words += strings.Count(stream.Rest(), oneToken)
		}
		assertBetween(t, 2000-8*slice, 2000+4*(slice+oneRead), words, "the output received")
	})
}

// assertCut finds whole events of the model's, and then the dialect's error event.
func assertCut(t *testing.T, d h.Dialect, received, sent string) {
	t.Helper()
	separator, label := "\n\n", "data: "
	if d.IsOllama() {
		separator, label = "\n", ""
	}
	require.True(t, strings.HasSuffix(received, separator), "it ends in %q", received[max(0, len(received)-200):])
	start := strings.LastIndex(strings.TrimSuffix(received, separator), separator) + len(separator)
	assert.True(t, strings.HasPrefix(sent, received[:start]), "the events before the error differ")
	if d.Path == h.AnthropicMessages.Path || d.Path == h.OpenAIResponses.Path {
		label = "event: error\ndata: "
	}
	data, isLabelled := strings.CutPrefix(received[start:], label)
	require.True(t, isLabelled, received[start:])
	var event struct{ Error any }
	require.NoError(t, json.Unmarshal([]byte(data), &event), data)
	if d.IsOllama() {
		assert.Contains(t, event.Error, "quota")
	} else {
		assert.Subset(t, event.Error, map[string]any{"code": "quota_exceeded"})
	}
}

func testReservations(t *testing.T, s service) {
	const all = 1000000000 - 1000
	for _, each := range []struct {
		dialect h.Dialect
		stream  bool
		members string
		output  int
	}{
		{chat, false, `{"max_tokens":1,"max_completion_tokens":10000}`, 10000},
		{chat, false, `{"max_tokens":10000,"max_completion_tokens":1}`, 10000},
		{chat, false, `{"max_tokens":500,"n":8}`, 4000},
		{chat, false, `{"max_tokens":500,"n":null}`, 500},
		{chat, false, `{}`, all},
		{chat, false, `{"max_tokens":null}`, all},
		{chat, false, `{"max_tokens":-1}`, all},
		{chat, false, `{"max_tokens":4294967296,"n":4294967296}`, all},
		{chat, true, `{"max_tokens":10000}`, slice},
		{h.OpenAICompletions, false, `{"max_tokens":500,"n":2}`, 1000},
		{h.OpenAIResponses, false, `{"max_output_tokens":700}`, 700},
		{h.AnthropicMessages, false, `{"max_tokens":700}`, 700},
		{h.OllamaChat, false, `{"options":{"num_predict":700}}`, 700},
		{h.OllamaGenerate, false, `{"options":{"num_predict":-1}}`, all},
		{h.OllamaGenerate, true, `{}`, slice},
		{h.OpenAIEmbeddings, false, `{}`, 0},
		{h.OllamaEmbed, false, `{}`, 0},
	} {
		t.Run(each.dialect.Name+each.members, func(t *testing.T) {
			u, body := s.newCaller(t, "PORT"), each.dialect.Request(longPrompt, each.stream)
			require.NoError(t, json.Unmarshal([]byte(each.members), &body))
			u.hold(each.dialect, body)
			u.allow(1000 + each.output)
			assert.NotEqual(t, admitted, u.probe(), "less is reserved")
			if each.output != all {
				u.allow(1000 + each.output + slack)
				assert.Equal(t, admitted, u.probe(), "more is reserved")
			}
		})
	}
	t.Run("a stream tops up as it flows", func(t *testing.T) {
		u := s.newCaller(t, "PORT")
		u.heldStream(chat)
		// It may reserve as much again as it has sent, to spare Redis.
		u.allow(3000 + slack)
		assert.Equal(t, admitted, u.probe())
		u.allow(2000)
		assert.NotEqual(t, admitted, u.probe())
	})
}
