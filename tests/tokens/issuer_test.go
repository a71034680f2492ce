package tokens

import (
	"io"
	"net/http"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	h "tidepool.test/auth/tests/harness"
)

// text answers with a body, and with headers as names and values in turn.
func text(body string, headers ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		for pair := range slices.Chunk(headers, 2) {
			w.Header().Set(pair[0], pair[1])
		}
		_, _ = io.WriteString(w, body)
	}
}

// issuer serves a key set that a test can change, and notes when it is asked.
type issuer struct {
	url, address string
	server       *http.Server

	mu      sync.Mutex
	handler http.HandlerFunc
	asked   []time.Time
}

func newIssuer(t *testing.T, handler http.HandlerFunc) *issuer {
	i := newStoppedIssuer(t, handler)
	i.start(t)
	return i
}

func newStoppedIssuer(t *testing.T, handler http.HandlerFunc) *issuer {
	address := "127.0.0.1:" + strconv.Itoa(h.ReservePort(t))
	return &issuer{url: "http://" + address + "/jwks.json", address: address, handler: handler}
}

func (i *issuer) start(t *testing.T) {
	listener := h.Listen(t, i.address)
	server := &http.Server{Handler: i}
	i.server = server
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(i.stop)
}

func (i *issuer) stop() {
	_ = i.server.Close()
}

func (i *issuer) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	i.mu.Lock()
	handler := i.handler
	i.asked = append(i.asked, time.Now())
	i.mu.Unlock()
	handler(w, r)
}

func (i *issuer) serve(handler http.HandlerFunc) {
	i.mu.Lock()
	defer i.mu.Unlock()
	i.handler = handler
}

func (i *issuer) fetches() []time.Time {
	i.mu.Lock()
	defer i.mu.Unlock()
	return slices.Clone(i.asked)
}

// auth is a block for svc:chat on this issuer's keys.
func (i *issuer) auth() string {
	return h.Auth("audience svc:chat", "jwks "+i.url)
}
