package harness

import (
	"cmp"
	"compress/gzip"
	"crypto/rand"
	"encoding/json"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// ScriptHeader tells a [Model] which [Call] a request belongs to.
const ScriptHeader = "X-Test-Script"

// Model stands in for a model server. It speaks each of [Dialects], and like the real ones it
// compresses a reply if it is asked to. [Reply.Passes] and [Reply.Blocked] know what reached it.
type Model struct {
	Address string

	upstream *Upstream
	calls    sync.Map
}

// Script steers a [Model]. The zero value gives three words, and [UsualTokens].
type Script struct {
	Tokens Tokens
	Word   string // a stream has an event for each
	Words  int
	Pace   time.Duration // between writes
	Header http.Header

	Hold          bool // until [Call.Release], a whole reply does not begin, and a stream stops after its words
	Endless       bool // the words, or the last of Raw, go on until the client leaves
	Breaks        bool // the connection breaks where the reply would close
	NoUsage       bool
	RunningTotals bool // in each chunk of OpenAI's, as vLLM can
	CRLF          bool
	ByteByByte    bool

	Status      int
	Raw         []string // these writes are the body, in place of the dialect's
	ContentType string
}

// UsualTokens is what a [Model] reports unless its script says otherwise.
var UsualTokens = Tokens{Input: 70, Cached: 20, Output: 30}

// Call is a script, and the record of the requests that followed it.
type Call struct {
	ID string

	script          Script
	released        chan struct{}
	arrivals, ended atomic.Int32

	mu        sync.Mutex
	sent      []string
	usageOnly string
}

// Model starts one, which ends with t.
func (u *Upstream) Model(t testing.TB) *Model {
	m := &Model{upstream: u}
	server := httptest.NewServer(http.HandlerFunc(m.serve))
	t.Cleanup(func() {
		server.CloseClientConnections()
		server.Close()
	})
	m.Address = server.Listener.Addr().String()
	return m
}

// Proxy is the directive that leads to it.
func (m *Model) Proxy() string { return "reverse_proxy " + m.Address }

// Prepare makes a call for requests to join with [Call.Option].
func (m *Model) Prepare(script Script) *Call {
	call := newCall(script)
	m.calls.Store(call.ID, call)
	return call
}

// Follows is [Model.Prepare] for a request whose record is of no interest.
func (m *Model) Follows(script Script) Option { return m.Prepare(script).Option() }

func newCall(script Script) *Call {
	script.Tokens = cmp.Or(script.Tokens, UsualTokens)
	script.Word, script.Words = cmp.Or(script.Word, "word "), cmp.Or(script.Words, 3)
	return &Call{ID: rand.Text(), script: script, released: make(chan struct{})}
}

// Option makes a request follow the script.
func (c *Call) Option() Option { return Header(ScriptHeader, c.ID) }

// Tokens is what the model reports, as far as the dialect can.
func (c *Call) Tokens() Tokens { return c.script.Tokens }

// Release lets the replies go on that [Script.Hold] stopped.
func (c *Call) Release() { close(c.released) }

// Arrivals counts the requests that have reached the model.
func (c *Call) Arrivals() int { return int(c.arrivals.Load()) }

// AwaitEnd waits until the model works on none of them.
func (c *Call) AwaitEnd(t testing.TB) {
	t.Helper()
	Await(t, "the model to stop", func() bool { return c.ended.Load() == c.arrivals.Load() })
}

// Sent is all that the model has written, before any compression.
func (c *Call) Sent() string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return strings.Join(c.sent, "")
}

// SentUnasked is [Call.Sent] less the chunk that only include_usage asks for.
func (c *Call) SentUnasked() string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return strings.Replace(strings.Join(c.sent, ""), c.usageOnly, "", 1)
}

func (m *Model) serve(w http.ResponseWriter, r *http.Request) {
	body, err := io.ReadAll(r.Body)
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	m.upstream.arrivals.Store(r.Header.Get(requestIDHeader), &Arrival{Method: r.Method, Target: r.RequestURI, Host: r.Host, Header: r.Header.Clone(), Body: body})
	stored, _ := m.calls.Load(r.Header.Get(ScriptHeader))
	call, isScripted := stored.(*Call)
	if !isScripted {
		call = newCall(Script{})
	}
	call.arrivals.Add(1)
	defer call.ended.Add(1)

	// As in Ollama, names match in any case, and the last of two counts.
	var asked question
	_ = json.Unmarshal(body, &asked)
	call.play(w, r, dialectOf(r.URL.Path).answer(call.script, asked))
}

func (c *Call) play(w http.ResponseWriter, r *http.Request, a answer) {
	hold := func() {
		if c.script.Hold {
			select {
			case <-c.released:
			case <-r.Context().Done():
				panic(http.ErrAbortHandler)
			}
		}
	}
	if len(a.words) == 0 {
		hold()
	}
	out := c.begin(w, r, a)
	c.write(out, a.opening...)
	c.write(out, a.words...)
	hold()
	for c.script.Endless && r.Context().Err() == nil {
		c.write(out, a.words[len(a.words)-1])
		time.Sleep(time.Millisecond)
	}
	if c.script.Breaks {
		panic(http.ErrAbortHandler)
	}
	c.write(out, a.closing...)
	if out.zip != nil {
		_ = out.zip.Close()
	}
}

func (c *Call) begin(w http.ResponseWriter, r *http.Request, a answer) modelWriter {
	c.mu.Lock()
	c.usageOnly = c.withLineEnds(a.usageOnly)
	c.mu.Unlock()

	out := modelWriter{reply: w, flushes: len(a.words) > 0 || c.script.ByteByByte}
	w.Header().Set("Content-Type", cmp.Or(c.script.ContentType, a.contentType))
	maps.Copy(w.Header(), c.script.Header)
	if w.Header().Get("Content-Encoding") == "" && strings.Contains(r.Header.Get("Accept-Encoding"), "gzip") {
		w.Header().Set("Content-Encoding", "gzip")
		out.zip = must(gzip.NewWriterLevel(w, gzip.BestSpeed))
	}
	w.WriteHeader(cmp.Or(c.script.Status, http.StatusOK))
	return out
}

func (c *Call) withLineEnds(text string) string {
	if c.script.CRLF {
		return strings.ReplaceAll(text, "\n", "\r\n")
	}
	return text
}

func (c *Call) write(out modelWriter, parts ...string) {
	for _, part := range parts {
		part = c.withLineEnds(part)
		c.mu.Lock()
		c.sent = append(c.sent, part)
		c.mu.Unlock()
		size, pause := max(len(part), 1), c.script.Pace
		if c.script.ByteByByte {
			size, pause = 1, 100*time.Microsecond
		}
		for piece := range slices.Chunk([]byte(part), size) {
			out.write(piece)
			time.Sleep(pause)
		}
	}
}

type modelWriter struct {
	reply   http.ResponseWriter
	zip     *gzip.Writer
	flushes bool
}

func (w modelWriter) write(piece []byte) {
	if w.zip == nil {
		_, _ = w.reply.Write(piece)
	} else {
		_, _ = w.zip.Write(piece)
		_ = w.zip.Flush()
	}
	if w.flushes {
		_ = http.NewResponseController(w.reply).Flush()
	}
}
