package harness

import (
	"bufio"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"testing"
	"time"

	"github.com/coder/websocket"
	"github.com/stretchr/testify/require"
)

// Socket is an open WebSocket to the upstream's echo.
type Socket struct {
	*websocket.Conn
	Arrival *Arrival // the handshake, as the upstream got it
}

// Subprotocols offers a list of WebSocket subprotocols, spelt as given.
func Subprotocols(list string) Option {
	return Header("Sec-Websocket-Protocol", list)
}

// Handshake makes a plain request a WebSocket handshake, to look at the answer alone.
func Handshake() Option {
	return func(r *request) {
		r.header.Add("Connection", "Upgrade")
		r.header.Set("Upgrade", "websocket")
		r.header.Set("Sec-WebSocket-Version", "13")
		r.header.Set("Sec-WebSocket-Key", "dGlkZXBvb2wgaGFybmVzcw==")
	}
}

// Dial opens a WebSocket, which is closed when t ends.
func (s Site) Dial(t testing.TB, target string, subprotocols ...string) *Socket {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()

	r := s.newRequest(nil)
	conn, response, err := websocket.Dial(ctx, "ws://"+s.Address+target,
		&websocket.DialOptions{Host: r.host, HTTPHeader: r.header, Subprotocols: subprotocols})
	require.NoError(t, err)
	t.Cleanup(func() { _ = conn.CloseNow() })
	return &Socket{Conn: conn, Arrival: s.newReply(t, http.MethodGet, target, r, response, "").Passes()}
}

// Echo sends a message, and reports an error unless the same comes back.
func (s *Socket) Echo() error {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()

	sent := rand.Text()
	if err := s.Write(ctx, websocket.MessageText, []byte(sent)); err != nil {
		return err
	}
	_, received, err := s.Read(ctx)
	if err == nil && string(received) != sent {
		return fmt.Errorf("sent %q, received %q", sent, received)
	}
	return err
}

// EndsBy waits for the other side to close the socket, and reports whether it did in time.
func (s *Socket) EndsBy(deadline time.Time) bool {
	ctx, cancel := context.WithDeadline(context.Background(), deadline)
	defer cancel()
	for {
		if _, _, err := s.Read(ctx); err != nil {
			return ctx.Err() == nil
		}
	}
}

// Stream is a reply that is still arriving.
type Stream struct {
	Arrival *Arrival

	conn   net.Conn
	body   *bufio.Reader
	opened time.Time
}

// Stream sends a GET and returns once the headers are in. The stream is closed when t ends.
func (s Site) Stream(t testing.TB, target string, options ...Option) *Stream {
	t.Helper()
	r, opened := s.newRequest(options), time.Now()
	conn, response, err := s.send(http.MethodGet, target, r)
	require.NoError(t, err)
	stream := &Stream{conn: conn, body: bufio.NewReader(response.Body), opened: opened}
	t.Cleanup(stream.Close)
	stream.Arrival = s.newReply(t, http.MethodGet, target, r, response, "").Passes()
	return stream
}

// Line waits for the next line.
func (s *Stream) Line() (string, error) {
	return s.body.ReadString('\n')
}

// Flows reads past all that may be buffered, and reports an error unless a fresh event arrives.
func (s *Stream) Flows() error {
	_ = s.conn.SetDeadline(time.Now().Add(patience))
	for sentByNow := int(time.Since(s.opened) / eventInterval); ; {
		line, err := s.Line()
		if err != nil {
			return err
		}
		var event int
		if _, err := fmt.Sscanf(line, "data: %d", &event); err == nil && event > sentByNow {
			return nil
		}
	}
}

// EndsBy waits for the other side to end the stream, and reports whether it did in time.
func (s *Stream) EndsBy(deadline time.Time) bool {
	_ = s.conn.SetDeadline(deadline)
	_, err := io.Copy(io.Discard, s.body)
	return !errors.Is(err, os.ErrDeadlineExceeded)
}

// Close leaves in mid-reply.
func (s *Stream) Close() {
	_ = s.conn.Close()
}
