package api

import (
	"bufio"
	"bytes"
	"io"
	"net/http"
)

// listingBuffer is all that a reader who takes nothing costs, beside one page of routes.
const listingBuffer = 256 << 10

// listing is an answer that grows with what is stored. It is sent as it is read.
type listing func(*listWriter) error

// listWriter writes a JSON object. The first failure to send comes back from each later item.
type listWriter struct {
	out *bufio.Writer
	// separator goes before the next member or item.
	separator string
}

func (list listing) serve(w http.ResponseWriter) {
	download{"application/json", func(out *bufio.Writer) error {
		err := list(&listWriter{out: out, separator: "{"})
		if err == nil {
			_, _ = out.WriteString("}\n")
		}
		return err
	}}.serve(w)
}

// download is a listing of any type.
type download struct {
	contentType string
	write       func(*bufio.Writer) error
}

func (d download) serve(w http.ResponseWriter) {
	w.Header().Set("Content-Type", d.contentType)
	w.Header().Set("Cache-Control", "no-store")
	sent := &notingWriter{Writer: w}
	out := bufio.NewWriterSize(sent, listingBuffer)
	switch err := d.write(out); {
	case err == nil:
		_ = out.Flush()
	case sent.hasBegun:
		// The status has gone out, and a list that ended early must not pass for the whole.
		panic(http.ErrAbortHandler)
	default:
		writeError(w, err)
	}
}

// member takes a name that needs no escapes.
func (l *listWriter) member(name string, value any) {
	_, _ = l.out.WriteString(l.separator + `"` + name + `":`)
	l.separator = ""
	_ = l.item(value)
}

// array writes a member whose items fill gives to item.
func (l *listWriter) array(name string, fill func() error) error {
	_, _ = l.out.WriteString(l.separator + `"` + name + `":[`)
	l.separator = ""
	err := fill()
	_, _ = l.out.WriteString("]")
	l.separator = ","
	return err
}

func (l *listWriter) item(value any) error {
	_, _ = l.out.WriteString(l.separator)
	l.separator = ","
	_, err := l.out.Write(bytes.TrimSpace(encodeJSON(value)))
	return err
}

type notingWriter struct {
	io.Writer
	hasBegun bool
}

func (w *notingWriter) Write(content []byte) (int, error) {
	w.hasBegun = true
	return w.Writer.Write(content)
}
