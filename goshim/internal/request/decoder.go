package request

import (
	"bufio"
	"cmp"
	"compress/gzip"
	"errors"
	"io"
	"iter"
	"strings"

	"github.com/klauspost/compress/zstd"
)

// The most that HTTP's zstd may ask a reader to remember (RFC 9659).
const largestZstdWindow = 8 << 20

// decoder undoes a reply's Content-Encoding as the reply is written. The libraries pull their input,
// so one runs as a coroutine that pauses whenever it has used what there is.
type decoder struct {
	input []byte
	// next gives nil when it needs more input.
	next func() ([]byte, bool)
	stop func()
}

// newDecoder returns nil for any coding but gzip and zstd. A decoder needs a stop.
func newDecoder(coding string) *decoder {
	coding = strings.ToLower(coding)
	if coding != "gzip" && coding != "zstd" {
		return nil
	}
	d := new(decoder)
	d.next, d.stop = iter.Pull(func(yield func([]byte) bool) {
		input, piece := bufio.NewReader(&pausingInput{d, yield}), pieces.Get().(*[pieceSize]byte)
		defer pieces.Put(piece)
		// Several gzip streams may follow each other.
		for err := io.EOF; err == io.EOF; {
			var plain io.ReadCloser
			if plain, err = openCoding(coding, input); err == nil {
				_, err = io.CopyBuffer(yieldingOutput(yield), struct{ io.Reader }{plain}, piece[:])
				_, err = plain.Close(), cmp.Or(err, io.EOF)
			}
		}
	})
	return d
}

func openCoding(coding string, input io.Reader) (io.ReadCloser, error) {
	if coding == "zstd" {
		reader, err := zstd.NewReader(input, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(largestZstdWindow))
		if err != nil {
			return nil, err
		}
		return reader.IOReadCloser(), nil
	}
	reader, err := gzip.NewReader(input)
	if err == nil {
		// Or it would keep back the last piece, while it waits to see whether another stream follows.
		reader.Multistream(false)
	}
	return reader, err
}

// decode gives use all that these bytes yield. Once they turn out damaged, it gives them as they are.
func (d *decoder) decode(encoded []byte, use func([]byte) error) error {
	d.input = encoded
	for {
		plain, isRunning := d.next()
		if !isRunning {
			return use(encoded)
		} else if plain == nil {
			return nil
		}
		if err := use(plain); err != nil {
			return err
		}
	}
}

var errStopped = errors.New("the reply has ended")

type yieldingOutput func([]byte) bool

func (yield yieldingOutput) Write(plain []byte) (int, error) {
	if !yield(plain) {
		return 0, errStopped
	}
	return len(plain), nil
}

type pausingInput struct {
	*decoder
	yield func([]byte) bool
}

func (p *pausingInput) Read(into []byte) (int, error) {
	for len(p.input) == 0 {
		if !p.yield(nil) {
			return 0, errStopped
		}
	}
	n := copy(into, p.input)
	p.input = p.input[n:]
	return n, nil
}
