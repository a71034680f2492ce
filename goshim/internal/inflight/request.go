// Package inflight tracks requests while they run, so that they can be cut off.
package inflight

import (
	"bufio"
	"context"
	"io"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// Each write renews Caddy's idle deadline, so a passed one has to be set more than once.
const deadlineRepeat = 50 * time.Millisecond

// Request is one running request: an exchange, a stream or a socket. It stands in for the request's
// ResponseWriter.
type Request struct {
	caddyhttp.ResponseWriterWrapper
	// ctx is parent, and ends at Close.
	ctx, parent context.Context
	cancel      context.CancelFunc
	// ownsSocket says that no other request shares the client's connection.
	ownsSocket bool
	hasBody    bool

	phase           atomic.Int32
	hasDroppedReply atomic.Bool

	mutex    sync.Mutex
	hijacked net.Conn
	isDone   bool
	isClosed atomic.Bool
	// onClose is set by Divert.
	onClose func()
	// cause is what the first Close was given.
	cause any
}

type socketKey struct{}

// WithSocket is for a server's RegisterConnContext.
func WithSocket(ctx context.Context, socket net.Conn) context.Context {
	return context.WithValue(ctx, socketKey{}, socket)
}

// Track puts a context that Close can end into r itself. In a copy, a body that {http.request.body}
// has read and put back would be lost to earlier handlers. The caller must defer Finish.
func Track(w http.ResponseWriter, r *http.Request) *Request {
	c := &Request{parent: r.Context(), ownsSocket: r.ProtoMajor == 1, hasBody: r.ContentLength != 0}
	c.ResponseWriter = w
	c.ctx, c.cancel = context.WithCancel(c.parent)
	*r = *r.WithContext(c.ctx)
	return c
}

// Close cuts the request off at both ends, without waiting for either. If its reply has yet to
// begin, the client's end stays open for an answer, for which Finish hands back the cause.
func (c *Request) Close(cause any) {
	if !c.noteCause(cause) {
		return
	}
	if c.phase.CompareAndSwap(unanswered, owedAnswer) {
		c.cancel()
		if c.hasBody {
			go c.endReads()
		}
		return
	}
	if c.OwesAnswer() || c.isClosed.Swap(true) {
		return
	}
	// First, since a handler that has returned leaves a body that is still arriving to the server.
	needsRepeat := c.interrupt()
	c.cancel()
	if needsRepeat {
		go func() {
			for c.interrupt() {
				time.Sleep(deadlineRepeat)
			}
		}()
	}
}

// Divert has Close call onClose in place of all else, until the returned function is called. It is
// for a request that is waiting, and can still be given an answer.
func (c *Request) Divert(onClose func()) (undo func()) {
	set := func(onClose func()) {
		c.mutex.Lock()
		defer c.mutex.Unlock()
		c.onClose = onClose
	}
	set(onClose)
	return func() { set(nil) }
}

// noteCause reports whether Close is to go on. After the handler's return, its writer may not be touched.
func (c *Request) noteCause(cause any) bool {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	if c.onClose != nil {
		c.onClose()
	} else if c.cause == nil {
		c.cause = cause
	}
	return c.onClose == nil && !c.isDone
}

// interrupt frees a handler that waits on a stalled client, and reports whether to try again.
func (c *Request) interrupt() bool {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	if c.isDone {
		return false
	}
	passed := time.Unix(1, 0)
	if c.hijacked != nil {
		abort(c.hijacked)
		return false
	}
	if socket, ok := c.ctx.Value(socketKey{}).(net.Conn); ok && c.ownsSocket {
		abort(socket)
		return false
	}
	_ = c.controller().SetWriteDeadline(passed)
	_ = c.controller().SetReadDeadline(passed)
	return true
}

// controller goes past Caddy's idle writer, whose own setter is not safe beside a write.
func (c *Request) controller() *http.ResponseController {
	if reader, writer := caddyhttp.IdleTimeoutsFromContext(c.ctx); writer != nil {
		return writer.Ctrl
	} else if reader != nil {
		return reader.Ctrl
	}
	return http.NewResponseController(c.ResponseWriter)
}

// abort does not wait for the close, which over TLS writes to a client that may not be reading.
func abort(conn net.Conn) {
	_ = conn.SetDeadline(time.Unix(1, 0))
	go func() { _ = conn.Close() }()
}

// ReadFrom lets a file be sent by the kernel.
func (c *Request) ReadFrom(source io.Reader) (int64, error) {
	if !c.beginReply() || c.isClosed.Load() {
		return io.Copy(struct{ io.Writer }{c}, source)
	}
	return c.ResponseWriterWrapper.ReadFrom(source)
}

// WriteHeader implements http.ResponseWriter.
func (c *Request) WriteHeader(status int) {
	isInterim := status < http.StatusOK && status != http.StatusSwitchingProtocols
	if c.OwesAnswer() || (!isInterim && !c.beginReply()) {
		if status != StatusClientGone {
			c.hasDroppedReply.Store(true)
		}
		return
	}
	c.ResponseWriter.WriteHeader(status)
}

// Write implements http.ResponseWriter.
func (c *Request) Write(p []byte) (int, error) {
	if !c.beginReply() || c.isClosed.Load() {
		c.hasDroppedReply.Store(true)
		return 0, net.ErrClosed
	}
	return c.ResponseWriter.Write(p)
}

// FlushError is what http.ResponseController calls.
func (c *Request) FlushError() error {
	if !c.beginReply() {
		return net.ErrClosed
	}
	return http.NewResponseController(c.ResponseWriter).Flush()
}

// Hijack implements http.Hijacker.
func (c *Request) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	if !c.beginReply() {
		return nil, nil, net.ErrClosed
	}
	conn, buffered, err := http.NewResponseController(c.ResponseWriter).Hijack()
	if err != nil {
		return nil, nil, err
	}
	c.mutex.Lock()
	c.hijacked = conn
	c.mutex.Unlock()
	return conn, buffered, nil
}
