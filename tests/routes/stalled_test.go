package routes

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptrace"
	"os"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

// flood is an upstream for one request. On /flood it writes until every buffer on the way is full,
// and on any other path it never answers.
type flood struct {
	address  string
	progress atomic.Int64
	ended    chan struct{}
}

func newFlood(t *testing.T) *flood {
	f := &flood{ended: make(chan struct{})}
	f.address = serve(t, func(w http.ResponseWriter, r *http.Request) {
		defer close(f.ended)
		conn, _, err := http.NewResponseController(w).Hijack()
		if !assert.NoError(t, err) {
			return
		}
		defer func() { _ = conn.Close() }()
		_ = conn.SetDeadline(time.Now().Add(time.Minute))
		f.progress.Add(1)
		if r.URL.Path != "/flood" {
			_, _ = io.Copy(io.Discard, conn)
			return
		}
		head := "HTTP/1.1 200 OK\r\n\r\n"
		if r.Header.Get("Upgrade") != "" {
			head = "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n"
		}
		chunk := make([]byte, 64<<10)
		for _, err = io.WriteString(conn, head); err == nil; _, err = conn.Write(chunk) {
			f.progress.Add(1)
		}
	})
	return f
}

func (f *flood) awaitStall(t *testing.T) {
	seen, since := int64(0), time.Now()
	h.Await(t, "the upstream to stall", func() bool {
		if now := f.progress.Load(); now != seen || now == 0 {
			seen, since = now, time.Now()
		}
		return time.Since(since) > 300*time.Millisecond
	})
}

// assertCutOff deletes the route, and asserts that the edge lets go of the upstream in a second.
func (f *flood) assertCutOff(t *testing.T, c *h.Caddy, name string) (deadline time.Time) {
	t.Helper()
	f.awaitStall(t)
	require.Equal(t, 1, c.Route(t, name).Connections)
	c.DeleteRoute(t, name)
	deadline = time.Now().Add(time.Second)
	select {
	case <-f.ended:
	case <-time.After(time.Until(deadline)):
		t.Error("the upstream's connection is still open")
	}
	return deadline
}

// isClosedBy finds out without reading, which would end the stall: a closed peer resets on a write.
func isClosedBy(conn net.Conn, deadline time.Time) bool {
	for ; time.Now().Before(deadline); time.Sleep(10 * time.Millisecond) {
		if _, err := conn.Write([]byte{0}); err != nil {
			return true
		}
	}
	return false
}

func TestDeletionReachesStalledClients(t *testing.T) {
	const upgrade = "Connection: Upgrade\r\nUpgrade: websocket\r\n"

	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, h.GlobalWith("servers {\nprotocols h1 h2c\n}")+h.SiteBlock("PORT", pathPatterns, proxy))
		send := func(t *testing.T, method, path, headers string) net.Conn {
			conn, err := net.Dial("tcp", c.Site().Address)
			require.NoError(t, err)
			t.Cleanup(func() { _ = conn.Close() })
			_, err = fmt.Fprintf(conn, "%s /ws/stalled%s HTTP/1.1\r\nHost: edge.test\r\n%s\r\n", method, path, headers)
			require.NoError(t, err)
			return conn
		}

		for name, headers := range map[string]string{"a socket that is not read": upgrade, "a download that is not read": ""} {
			t.Run(name, func(t *testing.T) {
				upstream := newFlood(t)
				c.PutRoute(t, "stalled", h.To(upstream.address))
				conn := send(t, http.MethodGet, "/flood", headers)
				assert.True(t, isClosedBy(conn, upstream.assertCutOff(t, c, "stalled")), "the client's connection is still open")
			})
		}

		for name, sent := range map[string]string{"before its body": "", "in its body": "the first bytes"} {
			t.Run("an upload that has paused "+name, func(t *testing.T) {
				upstream := newFlood(t)
				c.PutRoute(t, "stalled", h.To(upstream.address))
				conn := send(t, http.MethodPost, "/silent", "Content-Length: 100000\r\n")
				_, err := io.WriteString(conn, sent)
				require.NoError(t, err)
				require.NoError(t, conn.SetDeadline(upstream.assertCutOff(t, c, "stalled")))
				_, err = io.ReadAll(conn)
				assert.NotErrorIs(t, err, os.ErrDeadlineExceeded, "the client's connection is still open")
			})
		}

		t.Run("a request that waits for its answer is not told that it succeeded", func(t *testing.T) {
			upstream := newFlood(t)
			c.PutRoute(t, "stalled", h.To(upstream.address))
			conn := send(t, http.MethodGet, "/silent", "")
			require.NoError(t, conn.SetDeadline(upstream.assertCutOff(t, c, "stalled")))
			response, err := http.ReadResponse(bufio.NewReader(conn), nil)
			assert.NotErrorIs(t, err, os.ErrDeadlineExceeded)
			if err == nil {
				assert.GreaterOrEqual(t, response.StatusCode, 400)
			}
		})

		t.Run("an HTTP/2 stream ends, and another route's on its connection does not", func(t *testing.T) {
			upstream := newFlood(t)
			c.PutRoute(t, "stalled", h.To(upstream.address))
			c.PutRoute(t, "other", h.To(c.Upstream.Address))
			transport := &http.Transport{Protocols: new(http.Protocols)}
			transport.Protocols.SetUnencryptedHTTP2(true)
			t.Cleanup(transport.CloseIdleConnections)
			conns := map[net.Conn]bool{}
			get := func(path string) io.Reader {
				trace := &httptrace.ClientTrace{GotConn: func(got httptrace.GotConnInfo) { conns[got.Conn] = true }}
				request, err := http.NewRequestWithContext(httptrace.WithClientTrace(t.Context(), trace), http.MethodGet, "http://"+c.Site().Address+path, nil)
				require.NoError(t, err)
				response, err := (&http.Client{Transport: transport, Timeout: time.Minute}).Do(request)
				require.NoError(t, err)
				require.Equal(t, 200, response.StatusCode)
				t.Cleanup(func() { _ = response.Body.Close() })
				return response.Body
			}

			bystander, stalled := get("/ws/other/stream"), get("/ws/stalled/flood")
			upstream.assertCutOff(t, c, "stalled")
			_, err := io.Copy(io.Discard, stalled)
			assert.ErrorContains(t, err, "stream error")
			get("/ws/other/")
			assert.Len(t, conns, 1)
			_, err = bystander.Read(make([]byte, 1))
			assert.NoError(t, err)
			awaitConnections(t, c, "other", 1)
		})
	})
}
