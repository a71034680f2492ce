//go:build slow

package metering

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

const modelKeys = `{"sk_narrow":{"name":"narrow","models":["small","tiny-*"]},"sk_wide":{"name":"wide"}}`

func TestWhatCannotBeCountedDoesNotPass(t *testing.T) {
	run(t, func(t *testing.T, s service) {
		s.WriteFile(t, "keys.json", modelKeys)
		const keys = "api_keys keys.json"
		s.Start(t, h.Config(s.site("PORT", keys, "meter llm", monthly), s.site("PORT_PASSIVE", keys, "meter llm passive", monthly),
			s.site("PORT_REQUESTS", keys, "meter requests"), s.site("PORT_PLAIN", keys)))
		body := chat.Request("Hello.", false).JSON()

		for _, each := range []struct {
			name, request, body string
			option              h.Option
			status              int
			code                string
		}{
			{"a batch", "POST /v1/batches", body, nil, 403, "not_metered"},
			{"Anthropic's batch", "POST /v1/messages/batches", body, nil, 403, "not_metered"},
			{"a new model", "POST /api/create", body, nil, 403, "not_metered"},
			{"a path in the query", "POST /api/pull?/api/chat", body, nil, 403, "not_metered"},
			{"a deletion", "DELETE /api/delete", body, nil, 403, "not_metered"},
			{"a PUT", "PUT /v1/chat/completions", body, nil, 403, "not_metered"},
			{"a PATCH", "PATCH /v1/chat/completions", body, nil, 403, "not_metered"},
			{"an upgrade", "GET /v1/realtime", "", h.Handshake(), 400, "bad_request"},
			{"background", "POST /v1/responses", `{"model":"small","input":"Hello.","background":true}`, nil, 400, "bad_request"},
			{"an encoded body", "POST /v1/chat/completions", body, h.Header("Content-Encoding", "gzip"), 400, "bad_request"},
			{"a body over 32 MiB", "POST /v1/chat/completions", bodyOfSize(32<<20 + 1), nil, 413, "too_large"},
		} {
			t.Run(each.name, func(t *testing.T) {
				method, target, _ := strings.Cut(each.request, " ")
				options := []h.Option{h.JSONBody(each.body)}
				if each.option != nil {
					options = append(options, each.option)
				}
				u := s.newCaller(t, "PORT")
				assert.NotEmpty(t, errorType(t, u.client().Do(t, method, target, options...).Refused(each.status, each.code)))
				u.assertUsed(h.Used{})
				if each.status != http.StatusRequestEntityTooLarge {
					passive := s.newCaller(t, "PORT_PASSIVE")
					assert.Equal(t, each.body, string(passive.client().Do(t, method, target, options...).Passes().Body))
					assert.Equal(t, 1, passive.used().Requests)
				}
			})
		}

		t.Run("what does pass", func(t *testing.T) {
			u := s.newCaller(t, "PORT")
			assert.Len(t, u.post(chat.Path, bodyOfSize(32<<20)).Passes().Body, 32<<20)
			u.post(h.OpenAIResponses.Path, `{"model":"small","input":"Hello.","background":false}`).Passes()
			u.post(h.AnthropicMessages.Path+"?beta=true", body).Passes()
			u.post(chat.Path, body, h.Body("text/plain", body)).Passes()
			u.post(chat.Path, `{"model":"small","metadata":{"model":"a","Model":"b","background":true,"stream":true}}`).Passes()
			u.assertUsed(h.UsualTokens.Times(5))
			u.client().Do(t, http.MethodHead, "/").Passes()
		})

		t.Run("a body that a model could read differently", func(t *testing.T) {
			for _, body := range []string{
				`{"model":"small","model":"large"}`,
				`{"model":"small","Model":"large"}`,
				`{"model":"small","mod\u0065l":"large"}`,
				`{"model":"small"}{"model":"large"}`,
				`{"model":"small","stream":false,"stream":true}`,
				`{"model":"small","stream":false,"ſtream":true}`,
				`{"model":"small","stream":"true"}`,
				`{"model":"small","max_tokens":1,"max_tokens":9000}`,
				`{"model":"small","max_tokens":1,"max_toKens":9000}`,
				`{"model":"small","stream":true,"stream_options":{"include_usage":true,"include_usage":false}}`,
				`{"model":"small","stream":true,"stream_options":{"include_usage":true},"Stream_Options":null}`,
				`{"model":"small",/*"model":"large"*/}`,
				`{"model":"small"`,
				`[{"model":"large"}]`,
				`model=large`,
			} {
				for _, name := range []string{"narrow", "wide"} {
					t.Run(body, func(t *testing.T) { s.keyHolder(t, "PORT", name).post(chat.Path, body).Refused(400, "bad_request") })
				}
			}
		})

		t.Run("an odd path is refused or counted", func(t *testing.T) {
			for _, path := range []string{
				"/V1//chat/completions", "/v1/chat/completions/", "/v1/chat/%63ompletions", "/v1/models/../chat/completions",
				"/v1/chat/completions;x", "/v1/chat%2Fcompletions", "/v1/embeddings/../chat/completions", "http://other.test/v1/chat/completions",
			} {
				t.Run(path, func(t *testing.T) {
					s.keyHolder(t, "PORT", "narrow").post(path, `{"model":"large"}`).Blocked()
					u := s.newCaller(t, "PORT")
					if reply := u.post(path, body); reply.Status == http.StatusOK {
						u.assertUsed(h.UsualTokens.Times(1))
					} else {
						reply.Blocked()
					}
				})
			}
		})

		t.Run("models", func(t *testing.T) { testModels(t, s) })

		t.Run("refusals have the SDKs' types", func(t *testing.T) {
			u := s.newCaller(t, "PORT")
			u.allow(0)
			assert.Equal(t, "insufficient_quota", errorType(t, u.ask(chat, false).Refused(429, "quota_exceeded")))
			assert.Equal(t, "rate_limit_error", errorType(t, u.ask(h.AnthropicMessages, true).Refused(429, "quota_exceeded")))
			assert.Equal(t, "authentication_error", errorType(t, s.keyHolder(t, "PORT", "unknown").ask(h.AnthropicMessages, false).Refused(401, "unknown_key")))
		})
	})
}

func testModels(t *testing.T, s service) {
	// A passive block cannot correct a body's type, so it refuses a wrong one.
	for port, ofOtherType := range map[string]struct {
		status int
		code   string
	}{"PORT": {403, "model_not_allowed"}, "PORT_PASSIVE": {400, "bad_request"}} {
		u := s.keyHolder(t, port, "narrow")
		for _, d := range h.Dialects {
			u.ask(d, false).Passes()
			u.post(d.Path, d.Request("Hello.", false).With("model", "large").JSON()).Refused(403, "model_not_allowed")
		}
		for _, model := range []string{`"tiny-1"`, `"tiny-"`, `"sm\u0061ll"`} {
			u.post(chat.Path, `{"model":`+model+`}`).Passes()
		}
		for _, model := range []string{`"l\u0061rge"`, `"small-2"`, `"Small"`, `"tiny"`, `"x/tiny-1"`, `"*"`, `""`} {
			u.post(chat.Path, `{"model":`+model+`}`).Refused(403, "model_not_allowed")
		}
		u.post(chat.Path, "", h.Body("text/plain", `{"model":"large"}`)).Refused(ofOtherType.status, ofOtherType.code)
		for _, unreadable := range []string{``, `{}`, `{"model":null}`, `{"model":"small\u0000"}`, `{"model":["small"]}`, `{"Model":"large"}`, `{"model":"small","Model":"large"}`, `{"x":{"model":"small"}}`} {
			assert.Contains(t, []int{400, 403}, u.post(chat.Path, unreadable).Blocked().Status, "%s on %s", unreadable, port)
		}
		u.post(chat.Path, `{"model":"small"}`, h.Header("Content-Encoding", "gzip")).Blocked()
		u.post("/v1/batches", `{"input_file_id":"1"}`).Blocked()
		// Some gateways take the model from the URL, ahead of the body's.
		for _, target := range []string{"/v1/chat/completions?model=large", "/openai/deployments/large/chat/completions", "/engines/large/chat/completions"} {
			u.post(target, `{"model":"small"}`).Blocked()
		}
		// And some read a body as its type says.
		for contentType, body := range map[string]string{
			"application/x-www-form-urlencoded": `{"model":"small","x":"&model=large&prompt=Hello&"}`,
			"application/json; charset=utf-7":   `{"model":"small","x":"+ACI-,+ACI-model+ACI-:+ACI-large"}`,
		} {
			if reply := u.post(h.OpenAICompletions.Path, "", h.Body(contentType, body)); reply.Status == http.StatusOK {
				assert.Equal(t, "application/json", reply.Passes().Header.Get("Content-Type"))
			}
		}
		u.client().Get(t, "/v1/models").Passes()
		s.keyHolder(t, port, "wide").post(chat.Path, `{"model":"large"}`).Passes()
	}
	for _, port := range []string{"PORT_REQUESTS", "PORT_PLAIN"} {
		s.keyHolder(t, port, "narrow").ask(chat, false).Refused(403, "model_not_allowed")
		s.keyHolder(t, port, "narrow").client().Get(t, "/v1/models").Refused(403, "model_not_allowed")
		s.keyHolder(t, port, "wide").ask(chat, false).Passes()
	}
}

func TestOneCallersUnfinishedBodiesAreBounded(t *testing.T) {
	runOnce(t, func(t *testing.T, s service) {
		s.Start(t, h.Config(s.metered()))
		u, body, statuses := s.newCaller(t, "PORT"), bodyOfSize(32<<20), make(chan int, 9)
		var conns []net.Conn
		for range cap(statuses) {
			conn, err := net.Dial("tcp", s.Site().Address)
			require.NoError(t, err)
			t.Cleanup(func() { _ = conn.Close() })
			conns = append(conns, conn)
			go func() {
				if response, err := http.ReadResponse(bufio.NewReader(conn), nil); err == nil {
					statuses <- response.StatusCode
					_ = conn.Close()
				}
			}()
			_, _ = fmt.Fprintf(conn, "POST %s HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer %s\r\nContent-Length: %d\r\n\r\n", chat.Path, u.token(), len(body))
			go func() { _, _ = io.WriteString(conn, body[:len(body)-1]) }()
		}
		h.Await(t, "a refusal", func() bool { return len(statuses) > 0 })
		assert.Equal(t, http.StatusTooManyRequests, <-statuses)
		u.ask(chat, false).Passes()
		s.newCaller(t, "PORT").post(chat.Path, body).Passes()

		for _, conn := range conns {
			_ = conn.Close()
		}
		h.Await(t, "room again", func() bool {
			reply, err := u.client().Try(t, http.MethodPost, chat.Path, h.JSONBody(body))
			return err == nil && reply.Status == http.StatusOK
		})
	})
}

func bodyOfSize(size int) string {
	return chat.Request(strings.Repeat("x", size-len(chat.Request("", false).JSON())), false).JSON()
}

func errorType(t *testing.T, reply *h.Reply) string {
	t.Helper()
	var refusal struct {
		Type  string
		Error struct{ Type string }
	}
	reply.Decode(&refusal)
	assert.Equal(t, "error", refusal.Type, "%v", reply)
	return refusal.Error.Type
}
