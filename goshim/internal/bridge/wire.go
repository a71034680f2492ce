package bridge

import (
	"encoding/binary"
	"iter"
)

const fieldHead = 5

// Message is a run of fields in the wire format.
type Message []byte

// Add appends a field.
func (m *Message) Add(tag byte, value string) {
	*m = append(head(*m, tag, len(value)), value...)
}

// AddIfSet appends a field unless its value is empty.
func (m *Message) AddIfSet(tag byte, value string) {
	if value != "" {
		m.Add(tag, value)
	}
}

// AddHeader appends a field that holds a header.
func (m *Message) AddHeader(tag byte, name, value string) {
	*m = append(append(append(head(*m, tag, len(name)+1+len(value)), name...), ':'), value...)
}

func head(m Message, tag byte, length int) Message {
	return append(m, tag, byte(length), byte(length>>8), byte(length>>16), byte(length>>24))
}

// Fields yields the tag and value of each field in a message. Values are slices of it.
func Fields[T ~string | ~[]byte](message T) iter.Seq2[byte, T] {
	return func(yield func(byte, T) bool) {
		for start := 0; start+fieldHead <= len(message); {
			end := start + fieldHead + int(Uint32(message[start+1:]))
			if !yield(message[start], message[start+fieldHead:end]) {
				return
			}
			start = end
		}
	}
}

// FieldsOf skips a reply's outcome byte.
func FieldsOf[T ~string | ~[]byte](reply T) iter.Seq2[byte, T] { return Fields(reply[1:]) }

// Uint16 reads the integer that starts a value.
func Uint16[T ~string | ~[]byte](value T) uint16 { return uint16(value[0]) | uint16(value[1])<<8 }

// Uint32 reads the integer that starts a value.
func Uint32[T ~string | ~[]byte](value T) uint32 {
	_ = value[3]
	return uint32(value[0]) | uint32(value[1])<<8 | uint32(value[2])<<16 | uint32(value[3])<<24
}

// Int64 reads the integer that starts a value.
func Int64[T ~string | ~[]byte](value T) int64 {
	return int64(Uint32(value)) | int64(Uint32(value[4:]))<<32
}

// Charge is the value of a LedgerCharge field.
type Charge struct {
	Key, Name []byte
	Interval  int64
	Burst     uint32
	IsSoft    bool
}

// ReadCharge takes a LedgerCharge field apart.
func ReadCharge(value []byte) Charge {
	return Charge{Key: value[:16], Interval: Int64(value[16:]), Burst: Uint32(value[24:]), IsSoft: value[28] == 1, Name: value[29:]}
}

// spilledHandle reads the handle that stands in for a reply that did not fit.
func spilledHandle(reply []byte) uint64 { return binary.LittleEndian.Uint64(reply) }
