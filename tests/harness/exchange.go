package harness

import (
	"io"
	"net"
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// Exchange is a POST whose reply the test reads bit by bit, or not at all.
type Exchange struct {
	Header http.Header
	Body   io.Reader

	t        testing.TB
	conn     net.Conn
	received strings.Builder
}

// Open sends a POST, and returns once the headers of a 200 are in. The client leaves when t ends.
func (s Site) Open(t testing.TB, target string, options ...Option) *Exchange {
	t.Helper()
	conn, response, err := s.send(http.MethodPost, target, s.newRequest(options))
	require.NoError(t, err)
	e := &Exchange{Header: response.Header, Body: response.Body, t: t, conn: conn}
	t.Cleanup(e.Leave)
	if response.StatusCode != http.StatusOK {
		t.Fatalf("POST %s got %d %.300s", target, response.StatusCode, e.Rest())
	}
	return e
}

// Begin sends a POST, and returns once the model has it. The client leaves when t ends.
func (s Site) Begin(t testing.TB, target string, call *Call, options ...Option) (leave func()) {
	t.Helper()
	r := s.With(call.Option()).newRequest(options)
	request := must(http.NewRequest(http.MethodPost, "http://"+r.host+target, strings.NewReader(r.body)))
	request.Header = r.header
	conn, err := net.Dial("tcp", s.Address)
	require.NoError(t, err)
	leave = func() { _ = conn.Close() }
	t.Cleanup(leave)
	before := call.Arrivals()
	require.NoError(t, request.Write(conn))
	Await(t, "the call to reach the model", func() bool { return call.Arrivals() > before })
	return leave
}

// Receive reads until the reply has had the text this many times.
func (e *Exchange) Receive(text string, times int) {
	e.t.Helper()
	buffer := make([]byte, 32<<10)
	for strings.Count(e.received.String(), text) < times {
		count, err := e.Body.Read(buffer)
		e.received.Write(buffer[:count])
		if count == 0 {
			require.NoError(e.t, err, "after %s", tail(e.received.String()))
		}
	}
}

// Rest reads to the end, however the reply ends, and returns all of it.
func (e *Exchange) Rest() string {
	_, _ = io.Copy(&e.received, e.Body)
	return e.received.String()
}

// Leave closes the connection.
func (e *Exchange) Leave() { _ = e.conn.Close() }
