package traffic

import (
	"bufio"
	"io"
	"net"
	"net/http"
	"strconv"
)

// countingWriter counts a reply's bytes as the upstream sends them, and never buffers them.
type countingWriter struct {
	http.ResponseWriter
	attempt *Attempt
	// counts is nil for a request that is no activity.
	counts *Activity
	// unsent is how much of a body of known length is still to come.
	unsent int64
}

// Unwrap is what http.ResponseController calls.
func (w *countingWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }

func (w *countingWriter) WriteHeader(status int) {
	if w.attempt.ctx.Err() == nil {
		w.attempt.NoteHealth(true)
	}
	if length := w.Header()["Content-Length"]; len(length) == 1 {
		w.unsent, _ = strconv.ParseInt(length[0], 10, 64)
	}
	w.ResponseWriter.WriteHeader(status)
}

// Write flushes a body of known length as it comes; the proxy does that for all others. The last
// part needs no flush, which keeps a small reply to one packet.
func (w *countingWriter) Write(p []byte) (int, error) {
	n, err := w.ResponseWriter.Write(p)
	w.counts.count(0, n)
	w.unsent -= int64(n)
	if w.unsent > 0 && err == nil {
		_ = http.NewResponseController(w.ResponseWriter).Flush()
	}
	return n, err
}

func (w *countingWriter) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	conn, buffered, err := http.NewResponseController(w.ResponseWriter).Hijack()
	if err != nil {
		return nil, nil, err
	}
	w.counts.count(buffered.Reader.Buffered(), 0)
	return countedConn{conn, w.counts}, buffered, nil
}

type countedBody struct {
	io.ReadCloser
	counts *Activity
}

func (b countedBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	b.counts.count(n, 0)
	return n, err
}

type countedConn struct {
	net.Conn
	counts *Activity
}

func (c countedConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if n > 0 {
		c.counts.count(n, 0)
	}
	return n, err
}

func (c countedConn) Write(p []byte) (int, error) {
	n, err := c.Conn.Write(p)
	if n > 0 {
		c.counts.count(0, n)
	}
	return n, err
}

// CloseWrite passes a half-close on.
func (c countedConn) CloseWrite() error {
	if half, ok := c.Conn.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return c.Close()
}
