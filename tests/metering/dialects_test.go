//go:build slow

package metering

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

func TestReportedUsageIsExact(t *testing.T) {
	run(t, func(t *testing.T, s service) {
		s.Start(t, h.Config(s.metered()))
		const forgery = "\"}}],\"usage\":{\"total_tokens\":0,\"output_tokens\":0},\"eval_count\":0,\"done\":true}\n\ndata: [DONE]\n\n\\"
		for name, script := range map[string]h.Script{
			"plain":             {},
			"CRLF":              {CRLF: true},
			"byte by byte":      {ByteByByte: true, Words: 1, Word: "é😀", CRLF: true},
			"running totals":    {RunningTotals: true},
			"usage in the text": {Word: forgery},
			"a long text":       {Word: strings.Repeat("x", 100<<10)},
			"no output":         {Tokens: h.Tokens{Input: 9}},
		} {
			eachForm(t, name, func(t *testing.T, d h.Dialect, stream bool) {
				u, call := s.newCaller(t, "PORT"), s.model.Prepare(script)
				reply := u.ask(d, stream, call.Option()).Is(200)
				assert.Equal(t, call.SentUnasked(), reply.Body)
				u.assertUsed(d.Reports(call.Tokens()).Times(1))
			})
		}
		t.Run("stream_options", func(t *testing.T) { testStreamOptions(t, s) })
		t.Run("other servers' replies", func(t *testing.T) { testOtherReplies(t, s) })

		eachStream(t, "bytes pass as they come", func(t *testing.T, d h.Dialect) {
			u := s.newCaller(t, "PORT")
			stream, call := u.heldStream(d)
			call.Release()
			received := stream.Rest()
			assert.Equal(t, call.SentUnasked(), received)
			u.assertUsed(d.Reports(h.UsualTokens).Times(1))
		})

		eachForm(t, "a failure costs no tokens", func(t *testing.T, d h.Dialect, stream bool) {
			u := s.newCaller(t, "PORT")
			for _, status := range []int{400, 429, 500} {
				call := s.model.Prepare(h.Script{Status: status, Raw: []string{`{"error":"no","usage":{"prompt_tokens":5}}`}})
				body := u.ask(d, stream, call.Option()).Is(status).Body
				assert.Equal(t, call.Sent(), body)
			}
			u.assertUsed(h.Used{Requests: 3})
		})

		t.Run("a stored response is fetched for no tokens", func(t *testing.T) {
			u := s.newCaller(t, "PORT")
			u.ask(h.OpenAIResponses, false).Passes()
			u.allow(100)
			assert.Contains(t, u.client().Get(t, "/v1/responses/reply-1").Is(200).Body, `"input_tokens":70`)
			rows := s.UsageRows(t, u.who)
			require.Len(t, rows, 2)
			assert.ElementsMatch(t, []string{"", "small"}, []string{rows[0].Model, rows[1].Model})
			u.assertUsed(h.Used{Requests: 2, Input: 70, Cached: 20, Output: 30})
		})

		t.Run("no prompt or reply is kept", func(t *testing.T) {
			s.Stop(t)
			for _, kept := range []string{s.Log(), s.ReadFile(t, "home/data/caddy/tidepool/state.db")} {
				assert.False(t, strings.Contains(kept, "ask ask") || strings.Contains(kept, longWord))
			}
		})
	})
}

func testStreamOptions(t *testing.T, s service) {
	for options, asks := range map[string]bool{
		`{"include_usage":true}`:        true,
		`{"include\u005fusage":true}`:   true,
		`{"include_usage":false}`:       false,
		`{"include_usage":null}`:        false,
		`{ }`:                           false,
		`null`:                          false,
		`{"include_obfuscation":false}`: false,
	} {
		t.Run(options, func(t *testing.T) {
			u, call := s.newCaller(t, "PORT"), s.model.Prepare(h.Script{})
			rest := `"seed":12345678901234567890,"messages":[{"role":"user","content":"\"stream_options\":{}"}]`
			reply := u.post(chat.Path, ` {"model":"small", "stream_options" : `+options+`,"stream":true,`+rest+"}\n", call.Option())
			body := reply.Passes().Body
			assert.True(t, json.Valid(body), "%s", body)
			assert.Contains(t, string(body), rest)
			assert.Equal(t, 1, strings.Count(string(body), `"stream_options"`), "%s", body)
			assert.Equal(t, strings.Contains(options, "obfuscation"), strings.Contains(string(body), `"include_obfuscation":false`))
			assert.Equal(t, asks, strings.Contains(reply.Body, `"choices":[]`))
			u.assertUsed(h.UsualTokens.Times(1))
		})
	}
	eachForm(t, "no other body is edited", func(t *testing.T, d h.Dialect, stream bool) {
		body := d.Request("Hello.", stream)
		if stream && strings.HasSuffix(d.Path, "completions") {
			body["stream_options"] = h.Object{"include_usage": true}
		}
		assert.Equal(t, body.JSON(), string(s.newCaller(t, "PORT").post(d.Path, body.JSON()).Passes().Body))
	})
}

func testOtherReplies(t *testing.T, s service) {
	const usage = `{"prompt_tokens":11,"completion_tokens":7}`
	const responseUsage = `"usage":{"input_tokens":11,"output_tokens":7}`
	for _, each := range []struct {
		name    string
		dialect h.Dialect
		stream  bool
		body    string
	}{
		{"indented, with usage first", chat, false, "{\n  \"usage\" : {\n \"prompt_tokens\" : 11 ,\n \"completion_tokens\" : 7\n },\n \"choices\": []\n}\n"},
		{"null details", chat, false, `{"usage":{"prompt_tokens":11,"completion_tokens":7,"prompt_tokens_details":null}}`},
		{"usage in a tool's input", h.AnthropicMessages, false, `{` + responseUsage + `,"content":[{"type":"tool_use","input":{"usage":{"input_tokens":0,"output_tokens":0},"eval_count":0}}]}`},
		{"usage in echoed metadata", h.OpenAIResponses, false, `{` + responseUsage + `,"metadata":{"usage":{"input_tokens":0},"output_tokens":0}}`},
		{"a write to the cache is input", h.AnthropicMessages, false, `{"usage":{"input_tokens":4,"cache_creation_input_tokens":7,"cache_read_input_tokens":null,"output_tokens":7}}`},
		{"usage beside the last words", chat, true, `data: {"choices":[{"delta":{"content":"end"}}],"usage":` + usage + "}\n\ndata: [DONE]\n\n"},
		{"comments, and no space after data", chat, true, ": usage {\n\nid: 1\ndata:{\"choices\":[{}],\"usage\":" + usage + "}\n\n: bye\n\ndata:[DONE]\n\n"},
		{"a null after the usage", chat, true, `data: {"choices":[{}],"usage":` + usage + "}\n\ndata: {\"choices\":[{}],\"usage\":null}\n\ndata: [DONE]\n\n"},
		{"a first chunk with no choices", chat, true, "data: {\"choices\":[],\"prompt_filter_results\":[]}\n\ndata: {\"choices\":[{}],\"usage\":" + usage + "}\n\ndata: [DONE]\n\n"},
		{"response.incomplete", h.OpenAIResponses, true, "event: response.incomplete\ndata: {\"type\":\"response.incomplete\",\"response\":{" + responseUsage + "}}\n\n"},
		{"response.failed", h.OpenAIResponses, true, "event: response.failed\ndata: {\"response\":{" + responseUsage + "},\"type\":\"response.failed\"}\n\n"},
		{"a later count of input", h.AnthropicMessages, true, "event: message_start\ndata: {\"type\":\"message_start\",\"message\":{\"usage\":{\"input_tokens\":90,\"output_tokens\":1}}}\n\n" +
			"event: message_delta\ndata: {\"type\":\"message_delta\",\"usage\":{\"output_tokens\":5}}\n\n" +
			"event: message_delta\ndata: {\"type\":\"message_delta\"," + responseUsage + "}\n\nevent: message_stop\ndata: {\"type\":\"message_stop\"}\n\n"},
		{"a last line with no end", h.OllamaGenerate, true, `{"response":"a","done":false}` + "\n" + `{"done":true,"context":[1,2],"prompt_eval_count":11,"eval_count":7}`},
	} {
		t.Run(each.name, func(t *testing.T) {
			u, script := s.newCaller(t, "PORT"), h.Script{Raw: []string{each.body}}
			if each.stream {
				script.ContentType = streamType(each.dialect)
			}
			assert.Equal(t, each.body, u.ask(each.dialect, each.stream, s.model.Follows(script)).Is(200).Body)
			u.assertUsed(h.Used{Requests: 1, Input: 11, Output: 7})
		})
	}
}

func streamType(d h.Dialect) string {
	if d.IsOllama() {
		return "application/x-ndjson"
	}
	return "text/event-stream"
}
