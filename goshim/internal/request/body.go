package request

import (
	"io"
	"maps"
	"net/http"

	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/inflight"
)

// guardBody keeps a request's body from carrying headers past the gate.
func (g *gate) guardBody(r *http.Request) {
	if r.Method == http.MethodConnect && r.ContentLength < 0 && !inflight.IsExtendedConnect(r) {
		// Go would send this body to an HTTP/1.1 upstream with no framing, where it reads as a further request.
		r.TransferEncoding = []string{"chunked"}
	}
	// With no map here, the server puts the trailers in a copy of the request that no handler sees.
	if r.Trailer == nil || r.Body == nil {
		return
	}
	body := &trailerGuard{ReadCloser: r.Body, gate: g, received: r.Trailer, allowed: http.Header{}}
	body.copyAllowed()
	r.Body, r.Trailer = body, body.allowed
}

// trailerGuard is a body whose trailers are checked. The server fills them in at the body's end,
// declared or not, so later handlers get a map of their own.
type trailerGuard struct {
	io.ReadCloser
	gate              *gate
	received, allowed http.Header
	hasEnded          bool
}

func (b *trailerGuard) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	if err == io.EOF && !b.hasEnded {
		b.hasEnded = true
		b.copyAllowed()
	}
	return n, err
}

// copyAllowed copies nothing if the gate cannot say what is allowed.
func (b *trailerGuard) copyAllowed() {
	clear(b.allowed)
	if !b.gate.edge.isOpen.Load() {
		return
	}
	c := bridge.NewCall()
	defer c.Release()
	c.AboutTrailers(b.received)
	verdict := b.gate.askAgain(c, nil)
	if verdict.Refusal != nil {
		return
	}
	maps.Copy(b.allowed, b.received)
	for _, removal := range verdict.Edits {
		delete(b.allowed, removal.Name)
	}
}
