// Package keysource feeds the core with keys from files and URLs.
package keysource

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"sync"
	"time"

	"github.com/caddyserver/caddy/v2"
	"go.uber.org/zap"

	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/inflight"
)

// The kinds of source, by the options that name them.
const (
	PublicKey = "public_key"
	JWKS      = "jwks"
	OIDC      = "oidc"
	APIKeys   = "api_keys"
)

const (
	maxKeySetBytes = 1 << 20
	// MaxAPIKeysBytes is the largest key file.
	MaxAPIKeysBytes = 64 << 20
)

// ID tells one source from another.
type ID struct {
	Kind, Location string
	Access
}

// IsRemote reports that the keys are fetched, not read from a file.
func IsRemote(kind string) bool { return kind == JWKS || kind == OIDC }

// Source is one file or URL, and the last good keys that it gave. Configs that name the same one
// share it, so those keys outlive a reload.
type Source struct {
	Keys bridge.Keys

	id      ID
	remote  remote
	started sync.Once
	ctx     context.Context
	stop    context.CancelFunc

	// loading orders reads with their loads, and guards the fields below it.
	loading sync.Mutex
	// content is the hash of the document that is in force, which has given this many keys, and
	// perhaps a problem with the others.
	content    [sha256.Size]byte
	keys       int
	problem    error
	unreadable unreadable

	mutex  sync.Mutex
	health Health
}

// Health is a source's entry in /status.
type Health struct {
	// ID stands for the source in metrics.
	ID      string `json:"id"`
	Kind    string `json:"kind"`
	Source  string `json:"source"`
	Healthy bool   `json:"healthy"`
	Keys    int    `json:"keys"`
	// LoadedAt is when it last gave good keys.
	LoadedAt *time.Time `json:"loaded_at,omitempty"`
	Error    string     `json:"error,omitempty"`
}

var sources = caddy.NewUsagePool()

// Acquire opens a source, or joins it. A file is read now and must be good; a URL is left for
// Start. Each success needs a Release.
func Acquire(id ID) (*Source, error) {
	shared, _, err := sources.LoadOrNew(id, func() (caddy.Destructor, error) { return open(id) })
	if err != nil {
		return nil, err
	}
	s := shared.(*Source)
	if !IsRemote(id.Kind) {
		if err := s.loadFile(); err != nil {
			s.Release()
			if id.Kind == APIKeys && errors.Is(err, fs.ErrNotExist) {
				err = fmt.Errorf("%w; create it with: caddy tidepool keys add --file %s NAME", err, id.Location)
			}
			return nil, err
		}
	}
	return s, nil
}

func open(id ID) (s *Source, err error) {
	digest := sha256.Sum256([]byte(id.Kind + " " + id.Location + id.Authorities + id.Bearer))
	s = &Source{id: id, health: Health{ID: hex.EncodeToString(digest[:4]), Kind: id.Kind, Source: Redact(id.Location)}}
	origin := id.Kind
	if IsRemote(id.Kind) {
		origin = JWKS
		s.health.Error = "it has not been fetched yet"
		if err := s.checkURL(); err != nil {
			return nil, err
		}
	}
	if id.Kind == APIKeys {
		s.Keys, err = bridge.OpenAPIKeys()
	} else {
		s.Keys, err = bridge.OpenKeySet(origin, id.Location)
	}
	s.ctx, s.stop = context.WithCancel(context.Background())
	return s, err
}

// Start keeps the keys fresh until the last Release.
func (s *Source) Start() {
	s.started.Do(func() {
		if IsRemote(s.id.Kind) {
			s.keepFetching()
		} else {
			go s.watchFile()
		}
	})
}

// Release stops the source if no other config uses it.
func (s *Source) Release() { _, _ = sources.Delete(s.id) }

// Destruct implements caddy.Destructor.
func (s *Source) Destruct() error {
	s.stop()
	return nil
}

// Location is the file's name or the URL.
func (s *Source) Location() string { return s.id.Location }

// Health says how the last attempt to read the source went.
func (s *Source) Health() Health {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	return s.health
}

// Redact hides the password of a location that is a URL, and a PEM, which may be a private key.
func Redact(location string) string {
	if isPEM(location) {
		return "(PEM text)"
	}
	if parsed, err := url.Parse(location); err == nil && parsed.User != nil {
		return parsed.Redacted()
	}
	return location
}

// partialError is the problem of a document that is in force all the same.
type partialError struct{ error }

// load puts a fetched document into force, or records why there is none. The caller holds s.loading.
func (s *Source) load(document []byte, err error) error {
	if err == nil {
		err = s.offer(s.Keys.LoadEdit, document)
	}
	return s.noteOutcome(err)
}

// offer fails if the core refuses the document as a whole. The caller holds s.loading.
func (s *Source) offer(load func(document []byte) (bridge.Loaded, error), document []byte) error {
	// Loading empties the gates' caches, so a document that has not changed is left alone.
	content := sha256.Sum256(document)
	if content == s.content {
		return nil
	}
	result, err := load(document)
	if err != nil {
		return err
	}
	s.content, s.keys, s.problem = content, result.Keys, nil
	if result.Problem != "" {
		s.problem = partialError{errors.New(result.Problem)}
	}
	inflight.CredentialsChanged()
	s.log().Info("keys loaded", zap.Int("keys", result.Keys))
	if len(result.Warnings) > 0 {
		s.log().Warn("parts of it are ignored", zap.Strings("reasons", result.Warnings))
	}
	return nil
}

// noteOutcome sets the source's health, and returns what is wrong with it. The caller holds s.loading.
func (s *Source) noteOutcome(err error) error {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	if err == nil {
		s.health.LoadedAt, err = new(time.Now().UTC()), s.problem
	}
	s.health.Healthy, s.health.Keys, s.health.Error = err == nil, s.keys, ""
	if err != nil {
		s.health.Error = err.Error()
	}
	return err
}

// reporting runs a load in the background, and logs each new cause of failure once.
func (s *Source) reporting(load func() error) error {
	before := s.Health()
	err := load()
	if err == nil || err.Error() == before.Error || s.ctx.Err() != nil {
		return err
	}
	message := "the keys cannot be read; the last good ones stay in force"
	if _, isPartial := errors.AsType[partialError](err); isPartial {
		message = "keys are refused"
	} else if !IsRemote(s.id.Kind) {
		message += " for up to 5 seconds"
	}
	s.log().Error(message, zap.Error(err), zap.Int("keys", s.Health().Keys))
	return err
}

// log asks Caddy each time, since a source outlives the logs of any one config.
func (s *Source) log() *zap.Logger {
	return caddy.Log().Named("tidepool").With(zap.String(s.id.Kind, Redact(s.id.Location)))
}
