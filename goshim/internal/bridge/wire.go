package bridge

import (
	"encoding/binary"
	"iter"
	"sync"
)

// Call is the buffers of one request's exchanges with the core. They are reused, and so is what
// its methods return: only the strings in that outlive the next exchange of its kind.
type Call struct {
	// question is for a gate. It grows by what the gate says that it needs.
	question, forLedger message
	// aside is for a gate too, about a piece of a body. It leaves the question as it is.
	aside message
	reply []byte
	// instance is where this thread last found the pool free.
	instance int
	verdict  Verdict
	answer   LedgerAnswer
}

var calls = sync.Pool{New: func() any { return new(Call) }}

// NewCall needs a Release.
func NewCall() *Call { return calls.Get().(*Call) }

// Release ends the use of the Call, and of all that it has returned.
func (c *Call) Release() {
	const largestToKeep = 128 << 10
	if max(cap(c.question), cap(c.aside), cap(c.reply)) <= largestToKeep {
		calls.Put(c)
	}
}

const fieldHead = 5

// message is a run of fields: a tag, a little-endian length of four bytes, and a value.
type message []byte

func (m *message) add(tag byte, value string) {
	*m = append(head(*m, tag, len(value)), value...)
}

func (m *message) addBytes(tag byte, value []byte) {
	*m = append(head(*m, tag, len(value)), value...)
}

func (m *message) addIfSet(tag byte, value string) {
	if value != "" {
		m.add(tag, value)
	}
}

func (m *message) flag(tag byte, isSet bool) {
	if isSet {
		m.add(tag, "")
	}
}

func (m *message) addHeader(tag byte, name string, values ...string) {
	for _, value := range values {
		*m = append(append(append(head(*m, tag, len(name)+1+len(value)), name...), ':'), value...)
	}
}

func head(m message, tag byte, length int) message {
	return binary.LittleEndian.AppendUint32(append(m, tag), uint32(length))
}

// fields yields the tag and value of each field in a message that the core has written.
func fields(text string) iter.Seq2[byte, string] {
	return func(yield func(byte, string) bool) {
		for start := 0; start+fieldHead <= len(text); {
			end := start + fieldHead + int(readUint32(text[start+1:]))
			if !yield(text[start], text[start+fieldHead:end]) {
				return
			}
			start = end
		}
	}
}

func readUint32(value string) uint32 { return binary.LittleEndian.Uint32([]byte(value[:4])) }

func readInt64(value string) int64 { return int64(binary.LittleEndian.Uint64([]byte(value[:8]))) }

// spilledHandle reads the handle that stands in for a reply that did not fit.
func spilledHandle(reply []byte) uint64 { return binary.LittleEndian.Uint64(reply) }
