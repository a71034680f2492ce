package chat

import (
	"bytes"
	"fmt"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

const replyFields = `"id":"chatcmpl-B9MHDbslfkBeAs8l4bebGdFOJ6PeG","created":1767225600,"model":"` + ModelName +
	`","service_tier":"default","system_fingerprint":"fp_50cad350e4"`

var (
	callNumber   = regexp.MustCompile(callMark + `(\d+)`)
	includeUsage = regexp.MustCompile(`"include_usage": ?true`)
	buffers      = sync.Pool{New: func() any { return new(bytes.Buffer) }}
)

// A Model answers one shape of call, on a loopback address.
type Model struct {
	Call
	Address string

	server          *httptest.Server
	bodyAfterNumber []byte
	lastNumber      atomic.Int64
	// receipts has a channel for each running call's number, on which its client reports each chunk.
	receipts sync.Map
}

// StartModel serves until Close.
func StartModel(call Call) *Model {
	m := &Model{Call: call, bodyAfterNumber: call.bodyAfterNumber()}
	m.server = httptest.NewServer(http.HandlerFunc(m.answer))
	m.Address = m.server.Listener.Addr().String()
	return m
}

// Close ends the running calls too.
func (m *Model) Close() {
	m.server.CloseClientConnections()
	m.server.Close()
}

// answer does not parse the request, or it would be too slow to keep a proxy busy.
func (m *Model) answer(w http.ResponseWriter, r *http.Request) {
	body := buffers.Get().(*bytes.Buffer)
	body.Reset()
	_, err := body.ReadFrom(r.Body)
	receipts, isWhole, reportsUsage := m.receiptsOf(body.Bytes()), body.Len() >= m.PromptBytes, includeUsage.Match(body.Bytes())
	buffers.Put(body)
	switch {
	case err != nil || receipts == nil || !isWhole:
		http.Error(w, "the model did not get the whole prompt", http.StatusBadRequest)
	case m.Chunks > 0:
		m.stream(w, r, receipts, reportsUsage)
	default:
		w.Header().Set("Content-Type", "application/json")
		_, _ = fmt.Fprintf(w, `{%s,"object":"chat.completion","choices":[{"index":0,"message":{"role":"assistant","content":%s},`+
			`"logprobs":null,"finish_reason":"stop"}],"usage":%s}`, replyFields, quoted(strings.Join(words, "")), m.usage())
	}
}

func (m *Model) receiptsOf(body []byte) chan struct{} {
	match := callNumber.FindSubmatch(body)
	if match == nil {
		return nil
	}
	number, _ := strconv.ParseInt(string(match[1]), 10, 64)
	stored, _ := m.receipts.Load(number)
	receipts, _ := stored.(chan struct{})
	return receipts
}

func (m *Model) stream(w http.ResponseWriter, r *http.Request, receipts <-chan struct{}, reportsUsage bool) {
	w.Header().Set("Content-Type", "text/event-stream; charset=utf-8")
	send := func(format string, values ...any) {
		_, _ = fmt.Fprintf(w, "data: "+format+"\n\n", values...)
		_ = http.NewResponseController(w).Flush()
	}
	const chunk = `{` + replyFields + `,"object":"chat.completion.chunk","choices":`
	// Once it is asked for usage, OpenAI has the field in every chunk.
	noUsage := ""
	if reportsUsage {
		noUsage = `,"usage":null`
	}
	for n := range m.Chunks {
		due, role := time.Now().Add(m.Pause), ""
		if n == 0 {
			role = `"role":"assistant",`
		}
		send(chunk+`[{"index":0,"delta":{%s"content":%s},"logprobs":null,"finish_reason":null}]%s}`, role, quoted(words[n%len(words)]), noUsage)
		select {
		case <-receipts:
			time.Sleep(time.Until(due))
		case <-r.Context().Done():
			return
		}
	}
	send(chunk+`[{"index":0,"delta":{},"logprobs":null,"finish_reason":"stop"}]%s}`, noUsage)
	if reportsUsage {
		send(chunk+`[],"usage":%s}`, m.usage())
	}
	send("[DONE]")
}

func (m *Model) usage() string {
	return fmt.Sprintf(`{"prompt_tokens":%d,"completion_tokens":%d,"total_tokens":%d,"prompt_tokens_details":{"cached_tokens":0,"audio_tokens":0},`+
		`"completion_tokens_details":{"reasoning_tokens":0,"audio_tokens":0}}`, m.InputTokens(), m.OutputTokens(), m.InputTokens()+m.OutputTokens())
}
