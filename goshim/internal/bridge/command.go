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
	// data is a file or the body of an API call, byte for byte.
	data []byte
	// err is why withJSON could not encode the data.
	err error
}

// members are those of a JSON object.
type members = map[string]any

// withJSON makes a command that takes its input as data.
func withJSON(name string, input any) command {
	data, err := json.Marshal(input)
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
