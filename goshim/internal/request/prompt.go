package request

import (
	"io"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"tidepool.test/auth/goshim/internal/bridge"
)

// pieceSize is the most of a prompt or a reply that the core is given at once.
const pieceSize = 64 << 10

var pieces = sync.Pool{New: func() any { return new([pieceSize]byte) }}

// prompt is the body of a call to a model, held between its reading and the upstream's. Each piece is let
// go as the upstream takes it, so an open stream keeps none.
type prompt struct {
	// All pieces but the last are full. start and end are offsets into them.
	pieces     []*[pieceSize]byte
	start, end int
	// wasSent says that a later handler has begun to read it.
	wasSent atomic.Bool
}

// supplyPrompt has the core read the request's body, and puts that back for the upstream.
func (g *gate) supplyPrompt(c *bridge.Call, need *bridge.Need, r *http.Request) error {
	held, body, reader := new(prompt), r.Body, need.PromptReader
	stateOf(r).prompt = held
	if body == nil {
		body = http.NoBody
	}
	// With what is left of a body that is too large. The server closes its own.
	r.Body = io.NopCloser(io.MultiReader(held, body))
	for r.ContentLength <= need.BodyLimit && int64(held.end) <= need.BodyLimit {
		if held.end > 0 && held.end%(1<<20) == 0 {
			answer, err := g.edge.askLedger(c, bridge.LedgerQuestion{Task: need.PromptRoom.Take()}, time.Now())
			if err != nil || answer.Refusal != nil {
				c.AddOverLimit()
				return err
			}
			defer g.releaseSlots(need.PromptRoom)
		}
		piece, readErr := held.readFrom(body)
		if readErr != nil && readErr != io.EOF {
			c.AddBody(nil, false, readErr)
			return nil
		}
		var err error
		if reader, err = c.ReadPrompt(g.object, reader, piece); err != nil {
			return err
		}
		if readErr == io.EOF && int64(held.end) <= need.BodyLimit {
			r.Body = io.NopCloser(held)
			c.AddPrompt(reader)
			return nil
		}
	}
	c.AddBody(nil, true, nil)
	return nil
}

// readFrom fills one more piece, unless the body ends first.
func (p *prompt) readFrom(body io.Reader) (_ []byte, err error) {
	piece, length := pieces.Get().(*[pieceSize]byte), 0
	for length < pieceSize && err == nil {
		var n int
		n, err = body.Read(piece[length:])
		length += n
	}
	p.pieces, p.end = append(p.pieces, piece), p.end+length
	return piece[:length], err
}

func (p *prompt) Read(into []byte) (int, error) {
	p.wasSent.Store(true)
	if p.start == p.end {
		p.pieces = nil
		return 0, io.EOF
	}
	index, offset := p.start/pieceSize, p.start%pieceSize
	n := copy(into, p.pieces[index][offset:min(pieceSize, offset+p.end-p.start)])
	if p.start += n; offset+n == pieceSize || p.start == p.end {
		pieces.Put(p.pieces[index])
		p.pieces[index] = nil
	}
	return n, nil
}

// spliceBody makes the edit as the body is read.
func spliceBody(r *http.Request, splice bridge.Splice) {
	if splice.Insert == "" {
		return
	}
	body := r.Body
	r.Body = io.NopCloser(io.MultiReader(io.LimitReader(body, splice.At), strings.NewReader(splice.Insert), skipped{body, splice.Remove}, body))
	if r.ContentLength > 0 {
		r.ContentLength += int64(len(splice.Insert)) - splice.Remove
		r.Header.Set("Content-Length", strconv.FormatInt(r.ContentLength, 10))
	}
}

// skipped is empty. Reading it drops some bytes of another reader.
type skipped struct {
	from   io.Reader
	length int64
}

func (s skipped) Read([]byte) (int, error) {
	if _, err := io.CopyN(io.Discard, s.from, s.length); err != nil {
		return 0, err
	}
	return 0, io.EOF
}
