package harness

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/coder/websocket"
)

// requestIDHeader pairs a reply with what the upstream received.
const requestIDHeader = "X-Test-Request"

const eventInterval = 20 * time.Millisecond

// Upstream is a service that records what reaches it. It echoes WebSocket messages under the first
// subprotocol offered, streams events without end on paths that end in /stream, and answers all
// else with the [Arrival] as JSON.
type Upstream struct {
	Address string

	arrivals sync.Map
}

// Arrival is a request as the upstream received it.
type Arrival struct {
	Method string
	Target string // the path and query, byte for byte
	Host   string
	Header http.Header
	Body   []byte

	Address string `json:"-"` // the listener that it came to
}

// User is the identity that the edge vouched for.
func (a *Arrival) User() string {
	return strings.Join(a.Header.Values("X-Authenticated-User"), ",")
}

// NewUpstream starts an upstream, which ends with t.
func NewUpstream(t testing.TB) *Upstream {
	upstream := &Upstream{}
	server := httptest.NewServer(http.HandlerFunc(upstream.serve))
	t.Cleanup(server.Close)
	upstream.Address = server.Listener.Addr().String()
	return upstream
}

func (u *Upstream) arrivalOf(id string) *Arrival {
	stored, _ := u.arrivals.LoadAndDelete(id)
	arrival, _ := stored.(*Arrival)
	return arrival
}

func (u *Upstream) serve(w http.ResponseWriter, r *http.Request) {
	body, err := io.ReadAll(r.Body)
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	arrival := &Arrival{Method: r.Method, Target: r.RequestURI, Host: r.Host, Header: r.Header.Clone(), Body: body}
	arrival.Address = fmt.Sprint(r.Context().Value(http.LocalAddrContextKey))
	u.arrivals.Store(r.Header.Get(requestIDHeader), arrival)

	switch {
	case strings.EqualFold(r.Header.Get("Upgrade"), "websocket"):
		echoMessages(w, r)
	case strings.HasSuffix(r.URL.Path, "/stream"):
		streamEvents(w, r)
	default:
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(arrival)
	}
}

func echoMessages(w http.ResponseWriter, r *http.Request) {
	first, _, _ := strings.Cut(r.Header.Get("Sec-WebSocket-Protocol"), ",")
	// Origins are the edge's to check.
	conn, err := websocket.Accept(w, r, &websocket.AcceptOptions{Subprotocols: strings.Fields(first), InsecureSkipVerify: true})
	if err != nil {
		return
	}
	defer func() { _ = conn.CloseNow() }()
	for {
		kind, message, err := conn.Read(r.Context())
		if err != nil || conn.Write(r.Context(), kind, message) != nil {
			return
		}
	}
}

func streamEvents(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Content-Type", "text/event-stream")
	for event := 0; r.Context().Err() == nil; event++ {
		_, _ = fmt.Fprintf(w, "data: %d\n\n", event)
		_ = http.NewResponseController(w).Flush()
		time.Sleep(eventInterval)
	}
}
