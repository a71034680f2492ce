package harness

import (
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

const awaitedHeader = "X-Test-Awaited"

// Silent is an upstream that takes requests, and never answers.
type Silent struct {
	Address string

	// arrived gets a value for each request of Interrupt's.
	arrived chan struct{}
}

// NewSilent starts one, which ends with t.
func NewSilent(t testing.TB) *Silent {
	silent, ended := &Silent{arrived: make(chan struct{}, 1)}, make(chan struct{})
	server := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		if r.Header.Get(awaitedHeader) != "" {
			silent.arrived <- struct{}{}
		}
		<-ended
	}))
	t.Cleanup(server.Close)
	t.Cleanup(func() { close(ended) })
	silent.Address = server.Listener.Addr().String()
	return silent
}

// Interrupt sends a request, calls interrupt once it has arrived here, and returns the client's reply.
func (s *Silent) Interrupt(t testing.TB, site Site, method, target string, interrupt func()) *Reply {
	t.Helper()
	var reply *Reply
	failure := make(chan error, 1)
	go func() {
		var err error
		reply, err = site.Try(t, method, target, Header(awaitedHeader, "yes"))
		failure <- err
	}()
	select {
	case <-s.arrived:
	case err := <-failure:
		require.FailNow(t, "the request did not arrive", "%v, %v", reply, err)
	case <-time.After(patience):
		require.FailNow(t, "the request did not arrive")
	}
	interrupt()
	require.NoError(t, <-failure, "the request was dropped")
	return reply
}
