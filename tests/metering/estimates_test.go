//go:build slow

package metering

import (
	"crypto/sha256"
	"io"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

// assertEstimated is for a call with [longPrompt] of which the model reported nothing.
func assertEstimated(t *testing.T, used h.Used, leastOutput, mostOutput int) {
	t.Helper()
	assert.Equal(t, 1, used.Requests)
	assertBetween(t, 1000, 1000+slack, used.Input, "input")
	assertBetween(t, leastOutput, mostOutput, used.Output, "output")
	assert.Equal(t, used.Input+used.Output, used.Estimated)
}

// assertBrokenOff is for a [caller.heldStream] that never closed. Anthropic has told the input by then.
func assertBrokenOff(t *testing.T, d h.Dialect, used h.Used) {
	t.Helper()
	if d.Path != h.AnthropicMessages.Path {
		assertEstimated(t, used, 1000, 1000+slack)
		return
	}
	assertBetween(t, 1000, 1000+slack, used.Output, "output")
	assert.Equal(t, h.Used{Requests: 1, Input: 70, Cached: 20, Output: used.Output, Estimated: used.Estimated}, used)
	assertBetween(t, used.Output-1, used.Output, used.Estimated, "the estimate")
}

func TestNoCallIsFree(t *testing.T) {
	run(t, func(t *testing.T, s service) {
		s.Start(t, h.Config(s.metered(), s.site("PORT_PASSIVE", "meter llm passive", monthly)))

		eachForm(t, "no usage", func(t *testing.T, d h.Dialect, stream bool) {
			u, call := s.newCaller(t, "PORT"), s.model.Prepare(h.Script{NoUsage: true, Word: longWord, Words: 100})
			reply := u.post(d.Path, d.Request(longPrompt, stream).JSON(), call.Option()).Is(200)
			assert.Equal(t, call.Sent(), reply.Body)
			used := u.used()
			if d.Streams() {
				assertEstimated(t, used, 1000, 1000+slack)
			} else {
				assertEstimated(t, used, 0, slack)
			}
			u.assertUsed(used)
		})

		eachStream(t, "the client leaves", func(t *testing.T, d h.Dialect) {
			u := s.newCaller(t, "PORT")
			stream, call := u.heldStream(d)
			stream.Leave()
			call.AwaitEnd(t)
			used := u.awaitEstimate()
			assertBrokenOff(t, d, used)
			u.assertCharged(used.Input + used.Output)
		})

		eachStream(t, "the model breaks off", func(t *testing.T, d h.Dialect) {
			u, call := s.newCaller(t, "PORT"), s.model.Prepare(h.Script{Word: longWord, Words: 100, Hold: true, Breaks: true})
			stream := u.stream(d, call)
			stream.Receive(longWord, 100)
			call.Release()
			_, err := io.ReadAll(stream.Body)
			assert.Error(t, err, "the reply looks complete")
			assertBrokenOff(t, d, u.awaitEstimate())
		})

		for _, d := range streamingDialects {
			t.Run("the client leaves before a whole reply/"+d.Name, func(t *testing.T) {
				u := s.newCaller(t, "PORT")
				leave := u.hold(d, d.Request(longPrompt, false))
				leave()
				used := u.awaitEstimate()
				assertEstimated(t, used, slice, slice)
				u.assertCharged(used.Input + used.Output)
			})
		}

		t.Run("the caller is revoked in mid-stream", func(t *testing.T) {
			u := s.newCaller(t, "PORT")
			stream, _ := u.heldStream(chat)
			s.Revoke(t, "sub", strings.TrimPrefix(u.who, "user:"))
			stream.Rest()
			h.Await(t, "the charge", func() bool { return u.used().Output >= 1000 })
			assertEstimated(t, u.used(), 1000, 1000+slack)
		})

		t.Run("passive does not ask for usage", func(t *testing.T) {
			u, body := s.newCaller(t, "PORT_PASSIVE"), chat.Request(longPrompt, true).JSON()
			assert.Equal(t, body, string(u.post(chat.Path, body, s.model.Follows(h.Script{Word: longWord, Words: 100})).Passes().Body))
			assertEstimated(t, u.used(), 1000, 1000+slack)
		})

		t.Run("malformed replies", func(t *testing.T) { testMalformedReplies(t, s) })
		t.Run("what a prompt's estimate counts", func(t *testing.T) { testPromptEstimates(t, s) })
	})
}

func testMalformedReplies(t *testing.T, s service) {
	for name, script := range map[string]h.Script{
		"no JSON":           {Raw: []string{"<html>" + longPrompt}, ContentType: "text/html"},
		"half of it":        {Raw: []string{`{"choices":[{"message":{"content":"` + longPrompt}},
		"bad UTF-8":         {Raw: []string{"{\"choices\":[{\"text\":\"\xff\xfe\\ud800\x00"}},
		"deep":              {Raw: []string{strings.Repeat(`{"usage":[`, 400)}},
		"negative counts":   {Raw: []string{`{"usage":{"prompt_tokens":-5000,"completion_tokens":-5000}}`}},
		"counts of no kind": {Raw: []string{`{"usage":{"prompt_tokens":"many","completion_tokens":[0]}}`}},
		"an empty usage":    {Raw: []string{`{"usage":{}}`}},
		"nothing":           {Raw: []string{""}},
		"a redirect":        {Raw: []string{""}, Status: 307},
		"broken gzip":       {Raw: []string{"\x1f\x8b\x08 and no more of it"}, Header: http.Header{"Content-Encoding": {"gzip"}}},
		"an unknown coding": {Raw: []string{"\x0b\x02\x80hello\x03"}, Header: http.Header{"Content-Encoding": {"br"}}},
		"broken events":     {Raw: []string{"data: {\"choices\":[\n\n", "}}\r\r", "data: {\"usage"}, ContentType: "text/event-stream"},
	} {
		for _, stream := range []bool{false, true} {
			t.Run(name, func(t *testing.T) {
				u := s.newCaller(t, "PORT")
				reply := u.post(chat.Path, chat.Request(longPrompt, stream).JSON(), s.model.Follows(script), h.Header("Accept-Encoding", "identity"))
				assert.Equal(t, strings.Join(script.Raw, ""), reply.Body)
				used := u.used()
				assertEstimated(t, used, 0, len(reply.Body)/4+slice)
				u.assertUsed(used)
			})
		}
	}
}

func testPromptEstimates(t *testing.T, s service) {
	picture := strings.Repeat("QUJD", 5<<20/4)
	message := func(part h.Object) []h.Object { return []h.Object{{"role": "user", "content": []h.Object{part}}} }
	for _, each := range []struct {
		name        string
		dialect     h.Dialect
		member      string
		value       any
		least, most int
	}{
		{"an image", chat, "messages", message(h.Object{"type": "image_url", "image_url": h.Object{"url": "data:image/png;base64," + picture}}), 50, 10000},
		{"a file", chat, "messages", message(h.Object{"type": "file", "file": h.Object{"file_data": "data:application/pdf;base64," + picture}}), 50, 10000},
		{"an image", h.OpenAIResponses, "input", message(h.Object{"type": "input_image", "image_url": "data:image/png;base64," + picture}), 50, 10000},
		{"an image", h.AnthropicMessages, "messages", message(h.Object{"type": "image", "source": h.Object{"type": "base64", "data": picture}}), 50, 10000},
		{"an image", h.OllamaGenerate, "images", []string{picture}, 50, 10000},
		{"an image", h.OllamaChat, "messages", []h.Object{{"role": "user", "images": []string{picture}}}, 50, 10000},
		{"text that looks like an image", chat, "messages", message(h.Object{"type": "text", "text": "data:image/png;base64," + strings.Repeat(longPrompt, 100)}), 100000, 100000 + slack},
		{"text in the roles", chat, "messages", slices.Repeat([]h.Object{{"role": longWord, "content": ""}}, 1000), 5000, 20000},
		{"a system prompt", h.AnthropicMessages, "system", longPrompt, 1000, 1000 + slack},
		{"instructions", h.OpenAIResponses, "instructions", longPrompt, 1000, 1000 + slack},
		{"tools", chat, "tools", []h.Object{{"type": "function", "function": h.Object{"name": "f", "description": longPrompt}}}, 1000, 1000 + slack},
	} {
		t.Run(each.name+"/"+each.dialect.Name, func(t *testing.T) {
			u := s.newCaller(t, "PORT")
			u.post(each.dialect.Path, each.dialect.Request("", false).With(each.member, each.value).JSON(), s.model.Follows(h.Script{NoUsage: true})).Passes()
			assertBetween(t, each.least, each.most, u.used().Input, "input")
		})
	}
}

func TestHugeRepliesPassInBoundedMemory(t *testing.T) {
	run(t, func(t *testing.T, s service) {
		s.Start(t, h.Config(s.metered()))
		s.newCaller(t, "PORT").ask(chat, true).Passes()
		const size = 96 << 20
		fill := func(start, unit, end string) []string {
			return slices.Concat([]string{start}, slices.Repeat([]string{strings.Repeat(unit, 1<<20/len(unit))}, size>>20), []string{end})
		}
		for _, each := range []struct {
			name    string
			dialect h.Dialect
			stream  bool
			parts   []string
			isExact bool
		}{
			{"vectors before the usage", h.OpenAIEmbeddings, false, fill(`{"data":[{"embedding":[`, "0.12345678901,", `0]}],"usage":{"prompt_tokens":11}}`), true},
			{"one event with no end", chat, true, fill(`data: {"choices":[{"delta":{"content":"`, "x", ""), false},
			{"an event that may yet be the usage", chat, true, fill(`data: {"choices":[],"id":"`, "x", ""), false},
			{"one name with no end", chat, false, fill(`{"`, "x", ""), false},
			{"nesting with no end", h.OllamaChat, true, fill(`{"message":`, "[", ""), false},
		} {
			t.Run(each.name, func(t *testing.T) {
				u, script, before := s.newCaller(t, "PORT"), h.Script{Raw: each.parts}, s.ResidentBytes(t)
				if each.stream {
					script.ContentType = streamType(each.dialect)
				}
				body := h.JSONBody(each.dialect.Request(longPrompt, each.stream).JSON())
				sent, received := sha256.New(), sha256.New()
				for _, part := range each.parts {
					_, _ = io.WriteString(sent, part)
				}
				reply := u.client().Open(t, each.dialect.Path, body, s.model.Follows(script), h.Header("Accept-Encoding", "identity"))
				_, err := io.CopyN(received, reply.Body, size*7/8)
				require.NoError(t, err)
				assert.Less(t, s.ResidentBytes(t)-before, size/2)
				_, err = io.Copy(received, reply.Body)
				require.NoError(t, err)
				assert.Equal(t, sent.Sum(nil), received.Sum(nil))
				if each.isExact {
					u.assertUsed(h.Used{Requests: 1, Input: 11})
				} else {
					assertEstimated(t, u.used(), 0, size/4+slice)
				}
			})
		}
	})
}
