package request

import (
	"context"
	"errors"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"go.uber.org/zap"

	"tidepool.test/auth/goshim/internal/bridge"
)

var errQuotaRanOut = errors.New("the stream has used up its quota")

// modelCall is a call to a model that the ledger has admitted. It stands in for the request's
// ResponseWriter, and has the core read the reply as it passes.
type modelCall struct {
	http.ResponseWriter
	gate         *gate
	ctx          context.Context
	prompt       *prompt
	isStream     bool
	tokenHeaders []bridge.Header

	hasStatus, isCut bool
	// unwritten is what is left of the reply's Content-Length. It is 0 if there is none.
	unwritten int64
	// decoder is nil unless the reply is compressed.
	decoder *decoder

	// mutex guards the rest, against Checkpoint. Nothing is written to the client under it.
	mutex sync.Mutex
	// reader is empty once the ledger has been told that the call has ended.
	reader, progress string
	isReported       bool
}

// newModelCall needs an end.
func (g *gate) newModelCall(call bridge.ModelCall, admitted *bridge.LedgerAnswer, s *state) *modelCall {
	m := &modelCall{
		gate: g, prompt: s.prompt, isStream: call.IsStream, tokenHeaders: admitted.TokenHeaders,
		reader: call.Reader, progress: admitted.Progress, isReported: true,
	}
	g.edge.Store.Accounts.Track(m)
	return m
}

// around takes a nil call for none.
func (m *modelCall) around(w http.ResponseWriter, r *http.Request) http.ResponseWriter {
	if m == nil {
		return w
	}
	m.ResponseWriter, m.ctx = w, r.Context()
	return m
}

// Unwrap is for http.ResponseController.
func (m *modelCall) Unwrap() http.ResponseWriter { return m.ResponseWriter }

func (m *modelCall) WriteHeader(status int) {
	if status >= http.StatusOK && !m.hasStatus {
		m.noteStatus(status)
		m.prepare(m.Header(), status)
	}
	m.ResponseWriter.WriteHeader(status)
}

func (m *modelCall) noteStatus(status int) {
	m.hasStatus = true
	// If the client has left, an error is the proxy's word for that, and the model has been at work.
	if m.ctx == nil || m.ctx.Err() == nil || !m.prompt.wasSent.Load() {
		_, _ = m.step(bridge.ReplyEvent{Status: status})
	}
}

func (m *modelCall) prepare(header http.Header, status int) {
	for _, own := range m.tokenHeaders {
		header[own.Name] = []string{own.Value}
	}
	if status >= http.StatusBadRequest {
		return
	}
	m.unwritten, _ = strconv.ParseInt(header.Get("Content-Length"), 10, 64)
	m.decoder = newDecoder(strings.Join(header.Values("Content-Encoding"), ","))
	// A stream may lose a chunk or gain an error, so the client gets it decoded, and with no length.
	if m.isStream {
		header.Del("Content-Length")
		if m.decoder != nil {
			header.Del("Content-Encoding")
		}
	}
}

// FlushError is what http.ResponseController calls.
func (m *modelCall) FlushError() error {
	if !m.hasStatus {
		m.WriteHeader(http.StatusOK)
	}
	return http.NewResponseController(m.ResponseWriter).Flush()
}

func (m *modelCall) Write(p []byte) (int, error) {
	if !m.hasStatus {
		m.WriteHeader(http.StatusOK)
	}
	for piece := range slices.Chunk(p, pieceSize) {
		m.unwritten -= int64(len(piece))
		// The client has a reply of known length with its last byte, so the call must have settled by then.
		if err := m.writePiece(piece, m.unwritten == 0); err != nil {
			return 0, err
		}
	}
	return len(p), nil
}

func (m *modelCall) writePiece(piece []byte, isLast bool) error {
	switch {
	case m.decoder == nil:
		return m.pass(bridge.ReplyEvent{Piece: piece, IsLast: isLast})
	case m.isStream:
		return m.decoder.decode(piece, func(plain []byte) error { return m.pass(bridge.ReplyEvent{Piece: plain}) })
	}
	err := m.decoder.decode(piece, func(plain []byte) error {
		_, err := m.step(bridge.ReplyEvent{Piece: plain})
		return err
	})
	if isLast && err == nil {
		_, err = m.step(bridge.ReplyEvent{IsLast: true})
	}
	if err == nil {
		_, err = m.ResponseWriter.Write(piece)
	}
	return err
}

// pass gives the client what the core makes of a piece. Its error stops the upstream.
func (m *modelCall) pass(event bridge.ReplyEvent) error {
	if m.isCut {
		return errQuotaRanOut
	}
	step, err := m.step(event)
	switch {
	case err != nil:
	case step.IsReplaced:
		_, err = io.WriteString(m.ResponseWriter, step.Replacement)
	case len(event.Piece) > 0:
		_, err = m.ResponseWriter.Write(event.Piece)
	}
	if m.isCut = step.IsCut; m.isCut {
		return errQuotaRanOut
	}
	if err == nil && step.Report != "" && len(event.Piece) > 0 {
		// If the ledger has stopped the stream, the cut need not wait for the upstream's next piece.
		return m.pass(bridge.ReplyEvent{Piece: []byte{}})
	}
	return err
}

// Checkpoint implements accounts.Checkpointer. It passes over a call that is busy with a piece.
func (m *modelCall) Checkpoint() {
	if m.mutex.TryLock() {
		defer m.mutex.Unlock()
		if !m.isReported {
			_, _ = m.stepLocked(bridge.ReplyEvent{})
		}
	}
}

func (m *modelCall) step(event bridge.ReplyEvent) (bridge.ReplyStep, error) {
	m.mutex.Lock()
	defer m.mutex.Unlock()
	return m.stepLocked(event)
}

// stepLocked tells the core of an event, and the ledger of any report that follows from it.
func (m *modelCall) stepLocked(event bridge.ReplyEvent) (bridge.ReplyStep, error) {
	if m.reader == "" {
		return bridge.ReplyStep{}, nil
	}
	c, edge := bridge.NewCall(), m.gate.edge
	defer c.Release()
	step, err := c.ReadReply(m.gate.object, m.reader, m.progress, event)
	if err == nil && step.Report != "" {
		var answer *bridge.LedgerAnswer
		if answer, err = edge.Store.Accounts.Ask(c, bridge.LedgerQuestion{Task: step.Report}, time.Now(), edge.MaxLimitKeys); err == nil {
			m.progress = answer.Progress
		}
	}
	if err != nil {
		edge.Log.Error("ending a reply that could not be metered", zap.Error(err))
		return bridge.ReplyStep{}, err
	}
	m.reader, m.isReported = step.Reader, step.Report != ""
	return step, nil
}

// end settles the call, however its handlers have ended. It must be deferred, and gets what they return.
func (m *modelCall) end(err *error) {
	defer m.gate.edge.Store.Accounts.Untrack(m)
	if m.decoder != nil {
		m.decoder.stop()
	}
	if !m.hasStatus && (*err != nil || !m.prompt.wasSent.Load()) {
		m.noteStatus(http.StatusInternalServerError)
	}
	if m.isCut {
		// The proxy gives up in this way when a write fails. The client has its error event, and the reply ends well.
		if aborted := recover(); aborted != nil && aborted != http.ErrAbortHandler { //nolint:errorlint // net/http compares it so too.
			panic(aborted)
		}
		*err = nil
		return
	}
	_ = m.pass(bridge.ReplyEvent{IsLast: true})
}
