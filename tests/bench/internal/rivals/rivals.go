// Package rivals runs other proxies with Tidepool's work: check a token's signature, expiry and
// audience, charge its user's limit, and send the upstream the user's name in place of the token.
// ForwardAuth checks a signed-in browser's cookie instead, and LiteLLM a key for a model.
package rivals

import (
	"embed"
	"errors"
	"net/http"
	"os"
	"path/filepath"
	"text/template"
	"time"

	"tidepool.test/auth/tests/bench/internal/chat"
	"tidepool.test/auth/tests/bench/internal/servers"
	"tidepool.test/auth/tests/bench/internal/signin"
	"tidepool.test/auth/tests/bench/internal/tokens"
)

//go:embed configs
var files embed.FS

var configs = template.Must(template.ParseFS(files, "configs/*"))

// A Setup is what a rival is started with.
type Setup struct {
	*servers.Rig
	// Programs is the folder that `.ci/setup bench` fills.
	Programs string
	Upstream string
	Key      tokens.Key
	PerHour  int
	// Provider is the issuer that people sign in at.
	Provider string
	// HasMinimalCookie keeps the provider's tokens out of oauth2-proxy's cookie, which is then cheaper to read.
	HasMinimalCookie bool
}

// HAProxy needs an HS256 key.
func HAProxy(s Setup) ([]*servers.Process, error) {
	address := servers.FreeAddress()
	if err := s.writeConfigs(address, ""); err != nil {
		return nil, err
	}
	haproxy, err := s.start(address, "haproxy", "-db", "-f", s.file("haproxy.cfg"))
	return []*servers.Process{haproxy}, err
}

// Traefik returns Traefik and its oauth2-proxy, which verifies only with public keys.
// forwardAuth keeps two idle connections and has no option for more, so under load it often dials.
func Traefik(s Setup) ([]*servers.Process, error) {
	address, sidecar := servers.FreeAddress(), servers.FreeAddress()
	if err := errors.Join(s.writeConfigs(address, sidecar), os.WriteFile(s.file("public.pem"), s.Key.PublicPEM(), 0o600)); err != nil {
		return nil, err
	}
	verifier, err := s.start(sidecar, "oauth2-proxy", "--config", s.file("oauth2-proxy.cfg"))
	if err != nil {
		return nil, err
	}
	traefik, err := s.start(address, "traefik", "--configFile", s.file("traefik.yaml"))
	if err != nil {
		return nil, err
	}
	// It answers 404 until it has read its routes.
	for range 100 {
		if err = traefik.Expect(servers.Request{}, http.StatusUnauthorized); err == nil {
			break
		}
		time.Sleep(100 * time.Millisecond)
	}
	return []*servers.Process{traefik, verifier}, err
}

func (s Setup) start(address, program string, arguments ...string) (*servers.Process, error) {
	command := append([]string{filepath.Join(s.Programs, program)}, arguments...)
	return s.Start(s.Pinned(s.ServerCore, command...), address)
}

func (s Setup) file(name string) string { return filepath.Join(s.Folder, name) }

func (s Setup) writeConfigs(address, sidecar string) error {
	values := map[string]any{
		"Address": address, "Sidecar": sidecar, "Upstream": s.Upstream, "Folder": s.Folder, "PerHour": s.PerHour,
		"Audience": s.Key.Audience, "Issuer": tokens.Issuer, "Secret": tokens.Secret,
		"Provider": s.Provider, "ClientID": signin.ClientID, "ClientSecret": signin.ClientSecret, "HasMinimalCookie": s.HasMinimalCookie,
		"Model": chat.ModelName, "LiteLLMKey": LiteLLMKey,
	}
	for _, config := range configs.Templates() {
		file, err := os.Create(s.file(config.Name()))
		if err == nil {
			err = errors.Join(config.Execute(file, values), file.Close())
		}
		if err != nil {
			return err
		}
	}
	return nil
}
