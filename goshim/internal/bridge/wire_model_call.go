package bridge

import (
	"encoding/binary"
	"errors"
)

// ModelCall is what a verdict says of a call to a model. Its Reader is empty if the request is none.
type ModelCall struct {
	// Reader is the core's memory of the reply, which goes back to it with each piece.
	Reader   string
	IsStream bool
	// Splice is an edit to the request's body, unless its Insert is empty.
	Splice Splice
}

// Splice replaces Remove bytes at an offset.
type Splice struct {
	At, Remove int64
	Insert     string
}

// ReadPrompt gives a gate the next piece of a request's body, and returns the reader for the one after it.
func (c *Call) ReadPrompt(gate *Object, reader string, piece []byte) (string, error) {
	c.aside = c.aside[:0]
	c.aside.add(inPromptReader, reader)
	c.aside.addBytes(inPiece, piece)
	step, err := c.askAside(gate)
	return step.Reader, err
}

// AddPrompt answers Need.PromptReader with the reader that has had the whole body.
func (c *Call) AddPrompt(reader string) { c.question.add(inPromptReader, reader) }

// ReplyEvent is what has happened to a call's reply. The zero value asks only for a Report of its usage so far.
type ReplyEvent struct {
	Status int
	Piece  []byte
	// IsLast says that the reply has ended or broken off, after any Piece.
	IsLast bool
}

// ReplyStep is the core's answer to a ReplyEvent.
type ReplyStep struct {
	// Reader is empty once the rest of the reply is to pass unread.
	Reader string
	// Replacement is what the client gets in place of the piece, if that IsReplaced. If the reply IsCut, it is the last.
	Replacement       string
	IsReplaced, IsCut bool
	// Report is for the ledger, if set, before the client gets anything more.
	Report Task
}

// ReadReply takes the latest reader, and the ledger's latest Progress.
func (c *Call) ReadReply(gate *Object, reader, progress string, event ReplyEvent) (ReplyStep, error) {
	c.aside = c.aside[:0]
	c.aside.add(inReplyReader, reader)
	c.aside.add(inProgress, progress)
	switch {
	case event.Status != 0:
		c.aside.addBytes(inReplyStatus, binary.LittleEndian.AppendUint16(nil, uint16(event.Status)))
	case event.IsLast:
		c.aside.addBytes(inLastPiece, event.Piece)
	case event.Piece != nil:
		c.aside.addBytes(inPiece, event.Piece)
	}
	return c.askAside(gate)
}

// RefusalForModelClients returns a refusal's body as the clients of the API at this path read it.
func (c *Call) RefusalForModelClients(gate *Object, f *Refusal, path string) (string, error) {
	c.aside = c.aside[:0]
	c.aside.addBytes(inRefusal, binary.LittleEndian.AppendUint16(nil, uint16(f.Status)))
	c.aside.add(outReason, f.Reason)
	c.aside.add(outMessage, f.Message)
	c.aside.add(inPath, path)
	reply, err := gate.ask(&c.instance, 0, c.aside, nil)
	if err != nil {
		return "", err
	}
	for _, body := range fields(string(reply[1:])) {
		return body, nil
	}
	return "", errors.New("the core gave no body")
}

func (c *Call) askAside(gate *Object) (step ReplyStep, err error) {
	reply, err := gate.ask(&c.instance, 0, c.aside, c.reply[:0])
	if err != nil {
		return step, err
	}
	c.reply = reply
	for tag, value := range fields(string(reply[1:])) {
		switch tag {
		case outReader:
			step.Reader = value
		case outPiece:
			step.Replacement, step.IsReplaced = value, true
		case outCut:
			step.IsCut = true
		case outLedger:
			step.Report = readTask(value)
		}
	}
	return step, nil
}
