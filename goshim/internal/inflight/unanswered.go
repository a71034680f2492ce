package inflight

import (
	"context"
	"net"
	"net/http"
	"time"
)

// How far a request has got. One that is closed before its reply has begun can still be told why:
// its handlers are stopped, what they write is dropped, and whoever tracks it then answers.
const (
	unanswered int32 = iota
	replying
	owedAnswer
)

// StatusClientGone is what reverse_proxy writes for a request whose context has ended.
const StatusClientGone = 499

// timeToReadAnswer passes before a connection with unread data is closed, since that resets it.
const timeToReadAnswer = 250 * time.Millisecond

// beginReply reports whether the handlers' reply may go out.
func (c *Request) beginReply() bool {
	return c.phase.Load() == replying || c.phase.CompareAndSwap(unanswered, replying)
}

// OwesAnswer reports that the request was closed before its reply began.
func (c *Request) OwesAnswer() bool { return c.phase.Load() == owedAnswer }

// Finish is for when the handlers have returned; Close does nothing from then on. If the request is
// owed an answer, it returns the cause.
func (c *Request) Finish() (cause any) {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	if c.isDone = true; c.beginReply() {
		return nil
	}
	return c.cause
}

// HasDroppedReply reports that the headers are those of a reply which came too late.
func (c *Request) HasDroppedReply() bool { return c.hasDroppedReply.Load() }

// RestoreContext undoes Track, so that error routes do not find their context ended.
func (c *Request) RestoreContext(r *http.Request) { *r = *r.WithContext(c.parent) }

// SkipBody is for before the owed answer is written. An HTTP/1 server would wait for the rest of the
// body first, and again afterwards.
func (c *Request) SkipBody() {
	socket, hasSocket := c.ctx.Value(socketKey{}).(net.Conn)
	if !c.hasBody || !c.ownsSocket || !hasSocket {
		return
	}
	c.Header().Set("Connection", "close")
	context.AfterFunc(c.parent, func() { _ = socket.SetReadDeadline(time.Now().Add(timeToReadAnswer)) })
}

// endReads frees a handler that waits for more of the body. It waits first, since on HTTP/1 a failed
// read ends the connection's context too, and most handlers return by themselves.
func (c *Request) endReads() {
	for {
		time.Sleep(deadlineRepeat)
		c.mutex.Lock()
		isDone := c.isDone
		if !isDone {
			_ = c.controller().SetReadDeadline(time.Unix(1, 0))
		}
		c.mutex.Unlock()
		if isDone {
			return
		}
	}
}
