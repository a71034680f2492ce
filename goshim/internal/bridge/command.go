package bridge

import (
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
)

// command is a call to the core off the request path. Other packages reach each through a function
// of its own, in the core_*.go files.
type command struct {
	name string
	args any
	// readArgs gives the args of a Write that rests on stored records. It is called for each plan.
	readArgs func() (any, error)
	// data is a file or the body of an API call, byte for byte.
	data []byte
	// fullSize is the length of data that has been compressed, and otherwise 0.
	fullSize int
	// makeRoom runs first, to empty the object. If the command then fails, the object is restored.
	makeRoom *command
	// err is why withJSON could not encode the data.
	err error
}

// input is bytes for the core, with a fullSize if they are compressed.
type input struct {
	data     []byte
	fullSize int
}

// members are those of a JSON object.
type members = map[string]any

// withJSON makes a command that takes a value as data.
func withJSON(name string, value any) command {
	data, err := json.Marshal(value)
	return command{name: name, data: data, err: err}
}

// Error is the core's account of a mistake in a config, a file or an API call.
type Error struct {
	Status  int    `json:"status"`
	Code    string `json:"code"`
	Message string `json:"message"`
	// At is the config option at fault and its argument.
	At [2]string `json:"at"`
}

func (e *Error) Error() string { return e.Message }

// run runs a command on any one copy of its links. The first is the object that it acts on.
func run[Result any](c command, links ...*Object) (result Result, err error) {
	pool := SharedPool()
	if len(links) > 0 {
		pool = links[0].pool
	}
	err = pool.run(c, &result, links)
	return result, err
}

// runApart is for a command that may take seconds and much memory. On WebAssembly it gets an
// instance of its own, for which no request waits, and whose memory is then given back.
func runApart[Result any](c command) (result Result, err error) {
	pool := NewSingle()
	defer pool.slots[0].discard()
	err = pool.run(c, &result, nil)
	return result, err
}

func (c command) encode() ([]byte, error) {
	if c.err != nil {
		return nil, c.err
	}
	if c.args == nil {
		c.args = members{}
	}
	return json.Marshal(members{c.name: c.args})
}

// random is for the core, which has no source of its own.
func random(length int) []byte {
	bytes := make([]byte, length)
	_, _ = rand.Read(bytes)
	return bytes
}

func decodeReply(reply []byte, err error, result any) error {
	if err != nil {
		return err
	}
	var envelope struct {
		OK    json.RawMessage `json:"ok"`
		Error *Error          `json:"error"`
	}
	switch err := json.Unmarshal(reply, &envelope); {
	case err != nil:
		return fmt.Errorf("reading the core's reply: %w", err)
	case envelope.Error != nil:
		return envelope.Error
	case result == nil:
		return nil
	}
	return json.Unmarshal(envelope.OK, result)
}

// abiError names a result that is not the length of a reply.
func abiError(code int64) error {
	switch code {
	case errorHandle:
		return errors.New("the core does not know the handle")
	case errorArgument:
		return errors.New("the core could not read the call")
	case errorPanic:
		return errors.New("the core panicked")
	}
	return fmt.Errorf("the core answered %d", code)
}
