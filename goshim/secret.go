package tidepool

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"regexp"
	"strings"

	"go.uber.org/zap"

	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/place"
	"tidepool.test/auth/goshim/internal/state"
)

const maxSecretBytes = 64 << 10

// Secret is an HMAC key. Text and Base64 take {env.X} and {file.PATH}; a final line break is
// dropped.
type Secret struct {
	// The key is this text's bytes.
	Text string `json:"text,omitempty"`

	// Or the key is this, decoded: base64 or base64url, padded or not.
	Base64 string `json:"base64,omitempty"`

	// With Text: the key is HMAC-SHA256 with Label as key and Text as message.
	Label string `json:"label,omitempty"`
}

// outsideValue matches what a load reads from outside the config. Other braces are plain text,
// since a random secret may well hold some.
var outsideValue = regexp.MustCompile(`\{(env|file)\.([^{}]+)\}`)

func (s Secret) option() string {
	switch {
	case s.Base64 != "":
		return "secret_base64"
	case s.Label != "":
		return "secret_derived"
	}
	return "secret"
}

// checkLiteral finds mistakes while the Caddyfile is parsed. Variables and files are left for the
// load, which may happen in another process.
func (s Secret) checkLiteral() error {
	if outsideValue.MatchString(s.Text + s.Base64 + s.Label) {
		return nil
	}
	_, _, err := s.read()
	return err
}

// resolve reads the key. What it reports names the variables and files, never the text.
func (s Secret) resolve(option string, log *zap.Logger) ([]byte, error) {
	written := cmp.Or(s.Text, s.Base64)
	subject := option
	for _, named := range outsideValue.FindAllString(written, -1) {
		subject += " " + named
	}
	key, warning, err := s.read()
	if err != nil {
		return nil, place.Of(option, written, fmt.Errorf("%s: %w", subject, err))
	}
	if warning != "" {
		log.Warn(place.Of(option, written, fmt.Errorf("%s: %s", subject, warning)).Error())
	}
	return key, nil
}

func (s Secret) read() (key []byte, warning string, err error) {
	if s.Base64 != "" && s.Text+s.Label != "" {
		return nil, "", errors.New("base64 goes with neither text nor label; keep one form")
	}
	pieces, err := piecesOf(cmp.Or(s.Text, s.Base64))
	if err != nil {
		return nil, "", err
	}
	args := map[string]any{"pieces": pieces}
	if s.Base64 != "" {
		args["form"] = "base64"
	} else if s.Label != "" {
		args["form"] = "derived"
		if args["label"], err = expand("label", s.Label); err != nil {
			return nil, "", err
		}
	}
	var read struct {
		Key     []byte `json:"key"`
		Warning string `json:"warning"`
	}
	err = bridge.Run(bridge.Command{Name: "read_secret", Args: args}, &read)
	return read.Key, read.Warning, err
}

// piecesOf splits text into its literal parts and the contents of the variables and files that it
// names. Contents are never expanded again.
func piecesOf(text string) ([][]byte, error) {
	if strings.Contains(text, "{http.") {
		return nil, errors.New("it is read once, at the load, so of placeholders it takes only {env.X} and {file.PATH}")
	}
	var pieces [][]byte
	end := 0
	for _, match := range outsideValue.FindAllStringSubmatchIndex(text, -1) {
		kind, name := text[match[2]:match[3]], text[match[4]:match[5]]
		value := []byte(os.Getenv(name))
		if kind == "file" {
			var err error
			if value, err = state.ReadFile(name, maxSecretBytes); err != nil {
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

// expand fills in the {env.X} and {file.PATH} of an option that is read once, at the load.
func expand(option, text string) (string, error) {
	expanded, err := expandText(text)
	if err != nil {
		return "", place.Of(option, text, fmt.Errorf("%s %s: %w", option, text, err))
	}
	return expanded, nil
}

func expandText(text string) (expanded string, err error) {
	pieces, err := piecesOf(text)
	for _, piece := range pieces {
		expanded += strings.TrimRight(strings.TrimPrefix(string(piece), "\uFEFF"), "\r\n")
	}
	return expanded, err
}
