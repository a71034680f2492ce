package keysource

import (
	"cmp"
	"errors"
	"fmt"
	"strings"

	"go.uber.org/zap"

	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/expand"
	"tidepool.test/auth/goshim/internal/position"
)

// Secret is an HMAC key as a config writes it.
type Secret struct{ Text, Base64, Label string }

// Demands are what a secret is held to.
type Demands struct {
	AllowWeak, IsAdminToken bool
}

// Option is the Caddyfile's name for this form of secret.
func (s Secret) Option() string {
	switch {
	case s.Base64 != "":
		return "secret_base64"
	case s.Label != "":
		return "secret_derived"
	}
	return "secret"
}

// CheckLiteral finds mistakes while the Caddyfile is parsed. Variables and files are left for the
// load, which may happen in another process. So is its length, which a later line may excuse.
func (s Secret) CheckLiteral(isAdminToken bool) error {
	if expand.IsNeeded(s.Text + s.Base64 + s.Label) {
		return nil
	}
	_, _, err := s.read(Demands{AllowWeak: true, IsAdminToken: isAdminToken})
	return err
}

// Resolve reads the key. What it reports names the variables and files, never the text.
func (s Secret) Resolve(option string, demands Demands, log *zap.Logger) ([]byte, error) {
	written := cmp.Or(s.Text, s.Base64)
	subject := strings.Join(append([]string{option}, expand.Placeholders(written)...), " ")
	key, warning, err := s.read(demands)
	if err != nil {
		return nil, position.Add(option, written, fmt.Errorf("%s: %w", subject, err))
	}
	if warning != "" {
		log.Warn(position.Add(option, written, fmt.Errorf("%s: %s", subject, warning)).Error())
	}
	return key, nil
}

func (s Secret) read(demands Demands) (key []byte, warning string, err error) {
	if s.Base64 != "" && s.Text+s.Label != "" {
		return nil, "", errors.New("base64 goes with neither text nor label; keep one form")
	}
	pieces, err := expand.Pieces(cmp.Or(s.Text, s.Base64))
	if err != nil {
		return nil, "", err
	}
	secret := bridge.Secret{Pieces: pieces, AllowWeak: demands.AllowWeak, IsAdminToken: demands.IsAdminToken}
	if s.Base64 != "" {
		secret.Form = "base64"
	} else if s.Label != "" {
		secret.Form = "derived"
		if secret.Label, err = expand.Option("label", s.Label); err != nil {
			return nil, "", err
		}
	}
	return bridge.ReadSecret(secret)
}
