//go:build slow

package metering

import (
	"context"
	"encoding/json"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

// outcome is what became of a call that a vendor's client made.
type outcome struct {
	Results  []any
	Raised   []string // the exception's class, and those above it
	Body     string
	Requests int
}

func TestTheVendorsClients(t *testing.T) {
	run(t, func(t *testing.T, s service) {
		type form struct {
			dialect h.Dialect
			stream  bool
		}
		forms := map[string]form{}
		for _, d := range []h.Dialect{chat, h.OpenAICompletions, h.OpenAIEmbeddings, h.OpenAIResponses, h.AnthropicMessages} {
			forms[d.Name] = form{d, false}
			if d.Streams() {
				forms[d.Name+" stream"] = form{d, true}
			}
		}
		refusals := []struct{ port, key, model, code, exception string }{
			{"PORT", "unknown", "small", "unknown_key", "AuthenticationError"},
			{"PORT", "narrow", "large", "model_not_allowed", "PermissionDeniedError"},
			{"PORT", "spent", "small", "quota_exceeded", "RateLimitError"},
			{"PORT_RATE", "wide", "small", "rate_limited", "RateLimitError"},
			{"PORT_ELSEWHERE", "wide", "small", "not_metered", "PermissionDeniedError"},
			{"PORT_ENCODED", "wide", "small", "bad_request", "BadRequestError"},
		}
		keys := h.Object{"sk_narrow": h.Object{"name": "narrow", "models": []string{"small"}}, "sk_wide": h.Object{"name": "wide"}, "sk_spent": h.Object{"name": "spent"}}
		nameOf := func(purpose, label string) string { return purpose + "-" + strings.ReplaceAll(label, " ", "-") }
		for label := range forms {
			for _, purpose := range []string{"metered", "cut"} {
				keys["sk_"+nameOf(purpose, label)] = h.Object{"name": nameOf(purpose, label)}
			}
		}
		s.WriteFile(t, "keys.json", keys.JSON())
		auth := h.Auth("api_keys keys.json", "meter llm", monthly)
		s.Start(t, h.Config(
			h.SiteBlock("PORT", "encode zstd gzip", auth, s.model.Proxy()),
			s.site("PORT_RATE", "api_keys keys.json", "meter llm", "limit slow 10/10d tokens"),
			h.SiteBlock("PORT_ELSEWHERE", "reverse_proxy 127.0.0.1:{$PORT} {\nrewrite /v1/batches\n}"),
			h.SiteBlock("PORT_ENCODED", "reverse_proxy 127.0.0.1:{$PORT} {\nheader_up Content-Encoding gzip\n}")))
		s.keyHolder(t, "PORT", "spent").allow(0)
		s.keyHolder(t, "PORT_RATE", "wide").spend(100)

		jobs := h.Object{}
		for label, f := range forms {
			add := func(purpose, address, key, model string, script h.Script) {
				jobs[purpose+" "+label] = h.Object{
					"dialect": f.dialect.Name, "stream": f.stream, "url": "http://" + address, "key": "sk_" + key, "model": model,
					"headers": h.Object{h.ScriptHeader: s.model.Prepare(script).ID},
				}
			}
			add("direct", s.model.Address, "none", "small", h.Script{Words: 200})
			add("metered", s.Site().Address, nameOf("metered", label), "small", h.Script{Words: 200})
			for _, each := range refusals {
				add(each.code, s.SiteOn(each.port).Address, each.key, each.model, h.Script{})
			}
			if f.stream {
				s.keyHolder(t, "PORT", nameOf("cut", label)).allow(500)
				add("cut", s.Site().Address, nameOf("cut", label), "small", h.Script{Word: longWord, Endless: true})
			}
		}
		outcomes := makeCalls(t, s.Caddy, jobs)

		for label, f := range forms {
			t.Run(label, func(t *testing.T) {
				require.NotEmpty(t, outcomes["direct "+label].Results)
				assert.Equal(t, outcomes["direct "+label], outcomes["metered "+label])
				assert.Equal(t, f.dialect.Reports(h.UsualTokens).Times(1), s.Used(t, "key:"+nameOf("metered", label)))
				assertRaised := func(purpose, exception, code string) {
					got := outcomes[purpose+" "+label]
					assert.Contains(t, got.Raised, exception, purpose)
					assert.Contains(t, got.Body, code, purpose)
					assert.Equal(t, 1, got.Requests, "the client tried again after %s", purpose)
				}
				for _, each := range refusals {
					assertRaised(each.code, each.exception, each.code)
				}
				if f.stream {
					assertRaised("cut", "APIError", "quota_exceeded")
				}
			})
		}
	})
}

func makeCalls(t *testing.T, c *h.Caddy, jobs h.Object) (outcomes map[string]outcome) {
	c.WriteFile(t, "jobs.json", jobs.JSON())
	ctx, cancel := context.WithTimeout(t.Context(), 3*time.Minute)
	defer cancel()
	var complaints strings.Builder
	command := exec.CommandContext(ctx, h.Python(t), "testdata/calls.py", c.Path("jobs.json"))
	// The clients would take a proxy or further credentials from the environment.
	command.Env, command.Stderr = []string{"HOME=" + c.Path("home")}, &complaints
	output, err := command.Output()
	require.NoError(t, err, complaints.String())
	require.NoError(t, json.Unmarshal(output, &outcomes))
	return outcomes
}
