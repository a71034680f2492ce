// Package inflight tracks requests while they run, so that they can be counted and cut off.
package inflight

import (
	"bufio"
	"context"
	"io"
	"net"
	"net/http"
	"strconv"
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
	usage       *Usage
	// ownsSocket says that no other request shares the client's connection.
	ownsSocket bool
	hasBody    bool

	phase           atomic.Int32
	hasDroppedReply atomic.Bool

	// Answered, if set, is called when the upstream's reply begins.
	Answered func()
	// MayReach, if set, says whether the upstream is still the one to talk to.
	MayReach      func(isRetry bool) bool
	hasFailedDial atomic.Bool
	// unsent is how much of a body of known length is still to come.
	unsent int64

	mutex    sync.Mutex
	hijacked net.Conn
	isDone   bool
	isClosed atomic.Bool
	// onClose is set by Divert.
	onClose func()
}

type (
	socketKey  struct{}
	requestKey struct{}
)

// WithSocket is for a server's RegisterConnContext.
func WithSocket(ctx context.Context, socket net.Conn) context.Context {
	return context.WithValue(ctx, socketKey{}, socket)
}

// Track wraps a request. With usage, its traffic is counted there and never buffered. The caller
// must defer Done.
func Track(w http.ResponseWriter, r *http.Request, usage *Usage) (*Request, *http.Request) {
	c := newRequest(w, r, usage)
	c.ctx, c.cancel = context.WithCancel(context.WithValue(r.Context(), requestKey{}, c))
	r = r.WithContext(c.ctx)
	if usage != nil && r.Body != nil && (r.ContentLength != 0 || r.Method == http.MethodConnect) {
		r.Body = countedBody{r.Body, usage}
	}
	usage.count(0, 0)
	return c, r
}

// TrackInPlace is Track for a request that earlier handlers go on using. In a copy, a body that
// {http.request.body} has read and put back would be lost. The caller must defer Release.
func TrackInPlace(w http.ResponseWriter, r *http.Request) *Request {
	c := newRequest(w, r, nil)
	c.ctx, c.cancel = context.WithCancel(r.Context())
	*r = *r.WithContext(c.ctx)
	return c
}

func newRequest(w http.ResponseWriter, r *http.Request, usage *Usage) *Request {
	return &Request{
		ResponseWriterWrapper: caddyhttp.ResponseWriterWrapper{ResponseWriter: w},
		parent:                r.Context(), usage: usage, ownsSocket: r.ProtoMajor == 1, hasBody: r.ContentLength != 0,
	}
}

// Release makes Close do nothing from now on. After the handler's return, its writer may not be touched.
func (c *Request) Release() {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	c.isDone, c.onClose = true, func() {}
}

// Done is Release, and ends the request's context.
func (c *Request) Done() {
	c.Release()
	c.cancel()
}

// Close cuts the request off at both ends, without waiting for either. If its reply has yet to
// begin, the client's end stays open for an answer.
func (c *Request) Close() {
	if c.runDiversion() {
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

func (c *Request) runDiversion() bool {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	if c.onClose != nil {
		c.onClose()
	}
	return c.onClose != nil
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

// ReadFrom lets a file be sent by the kernel, unless its bytes are to be counted.
func (c *Request) ReadFrom(source io.Reader) (int64, error) {
	if c.usage != nil || !c.beginReply() || c.isClosed.Load() {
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
	if c.Answered != nil && c.ctx.Err() == nil {
		c.Answered()
	}
	if length := c.Header()["Content-Length"]; c.usage != nil && len(length) == 1 {
		c.unsent, _ = strconv.ParseInt(length[0], 10, 64)
	}
	c.ResponseWriter.WriteHeader(status)
}

// Write flushes a body of known length as it comes; the proxy does that for all others. The last
// part needs no flush, which keeps a small reply to one packet.
func (c *Request) Write(p []byte) (int, error) {
	if !c.beginReply() || c.isClosed.Load() {
		c.hasDroppedReply.Store(true)
		return 0, net.ErrClosed
	}
	n, err := c.ResponseWriter.Write(p)
	c.usage.count(0, n)
	c.unsent -= int64(n)
	if c.unsent > 0 && err == nil {
		_ = http.NewResponseController(c.ResponseWriter).Flush()
	}
	return n, err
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
	c.usage.count(buffered.Reader.Buffered(), 0)
	return countedConn{conn, c.usage}, buffered, nil
}

type countedBody struct {
	io.ReadCloser
	usage *Usage
}

func (b countedBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	b.usage.count(n, 0)
	return n, err
}

type countedConn struct {
	net.Conn
	usage *Usage
}

func (c countedConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if n > 0 {
		c.usage.count(n, 0)
	}
	return n, err
}

func (c countedConn) Write(p []byte) (int, error) {
	n, err := c.Conn.Write(p)
	if n > 0 {
		c.usage.count(0, n)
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
