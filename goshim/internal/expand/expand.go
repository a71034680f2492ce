// Package expand fills in the {env.X} and {file.PATH} of options that are read once, at the load.
package expand

import (
	"errors"
	"fmt"
	"os"
	"regexp"
	"strings"

	"tidepool.test/auth/goshim/internal/files"
	"tidepool.test/auth/goshim/internal/position"
)

const maxFileBytes = 64 << 10

// Other braces are plain text, since a random secret may well hold some.
var placeholder = regexp.MustCompile(`\{(env|file)\.([^{}]+)\}`)

// IsNeeded reports whether text names a variable or a file.
func IsNeeded(text string) bool { return placeholder.MatchString(text) }

// Placeholders lists those that text has.
func Placeholders(text string) []string { return placeholder.FindAllString(text, -1) }

// Pieces splits text into its literal parts and the contents of the variables and files that it
// names. Contents are never expanded again.
func Pieces(text string) ([][]byte, error) {
	if strings.Contains(text, "<name>") || strings.Contains(text, "<port>") {
		return nil, errors.New("it is read once, at the load, so it takes no <name> or <port>")
	}
	return piecesOf(text)
}

func piecesOf(text string) ([][]byte, error) {
	if strings.Contains(text, "{http.") || strings.Contains(text, "{tidepool.") {
		return nil, errors.New("it is read once, at the load, so of placeholders it takes only {env.X} and {file.PATH}")
	}
	var pieces [][]byte
	end := 0
	for _, match := range placeholder.FindAllStringSubmatchIndex(text, -1) {
		kind, name := text[match[2]:match[3]], text[match[4]:match[5]]
		value := []byte(os.Getenv(name))
		if kind == "file" {
			var err error
			if value, err = files.ReadFile(name, maxFileBytes); err != nil {
				return nil, fmt.Errorf("%w; check the path and its permissions", err)
			}
		}
		if len(value) == 0 {
			return nil, fmt.Errorf("it is empty; give %s a value", name)
		}
		pieces, end = append(pieces, []byte(text[end:match[0]]), value), match[1]
	}
	return append(pieces, []byte(text[end:])), nil
}

// Option is Text, with an error that names the option and its line.
func Option(option, text string) (string, error) {
	return forOption(option, text, Pieces)
}

// Template is Option for text in which <name> is filled in later.
func Template(option, text string) (string, error) { return forOption(option, text, piecesOf) }

func forOption(option, text string, split func(string) ([][]byte, error)) (string, error) {
	expanded, err := join(split(text))
	if err != nil {
		return "", position.Add(option, text, fmt.Errorf("%s %s: %w", option, text, err))
	}
	return expanded, nil
}

// Text expands text. Its errors do not quote it, so it may hold a password.
func Text(text string) (string, error) { return join(Pieces(text)) }

func join(pieces [][]byte, err error) (expanded string, _ error) {
	for _, piece := range pieces {
		expanded += strings.TrimRight(strings.TrimPrefix(string(piece), "\uFEFF"), "\r\n")
	}
	return expanded, err
}
