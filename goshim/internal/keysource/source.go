// Package keysource feeds the core with keys from files and URLs.
package keysource

import (
	"sync"
	"time"

	"github.com/caddyserver/caddy/v2"
	"go.uber.org/zap"

	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/state"
)

const maxKeySetBytes = 1 << 20

// Source is one file or URL, and the last good keys that it gave.
type Source struct {
	Keys *bridge.Object

	mutex  sync.Mutex
	health Health
}

// Health is a source's entry in /status.
type Health struct {
	// Kind is the option that names it.
	Kind     string     `json:"kind"`
	Source   string     `json:"source"`
	Healthy  bool       `json:"healthy"`
	Keys     int        `json:"keys"`
	LoadedAt *time.Time `json:"loaded_at,omitempty"`
	Error    string     `json:"error,omitempty"`
}

// OpenPublicKey reads a public_key file.
func OpenPublicKey(path string) (*Source, error) {
	keys, err := bridge.Pool().Open("key_set", "public_key")
	if err != nil {
		return nil, err
	}
	s := &Source{Keys: keys, health: Health{Kind: "public_key", Source: path}}
	return s, s.load(state.ReadFile(path, maxKeySetBytes))
}

// Health says how the last attempt to read the source went.
func (s *Source) Health() Health {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	return s.health
}

// load offers the core a document, or records why there is none.
func (s *Source) load(document []byte, err error) error {
	var loaded struct {
		Keys     int      `json:"keys"`
		Warnings []string `json:"warnings"`
	}
	if err == nil {
		err = s.Keys.Load(document, &loaded)
	}
	s.mutex.Lock()
	defer s.mutex.Unlock()
	if s.health.Healthy = err == nil; err != nil {
		s.health.Error = err.Error()
		return err
	}
	s.health.Keys, s.health.LoadedAt, s.health.Error = loaded.Keys, new(time.Now().UTC()), ""
	if len(loaded.Warnings) > 0 {
		s.log().Info("some entries are left out", zap.Strings("reasons", loaded.Warnings))
	}
	return nil
}

// log asks Caddy each time, since a source outlives the logs of any one config.
func (s *Source) log() *zap.Logger {
	return caddy.Log().Named("tidepool").With(zap.String(s.health.Kind, s.health.Source))
}
