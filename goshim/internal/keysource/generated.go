package keysource

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"sync"

	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/files"
)

// Generated is the secret of a config that names none.
type Generated struct {
	Keys bridge.Keys

	path   string
	mutex  sync.Mutex
	loaded bool
}

// OpenGenerated reads the secret in a state folder, if there is one yet. It writes nothing.
func OpenGenerated(folder string) (*Generated, error) {
	keys, err := bridge.OpenKeySet("generated", "")
	if err != nil {
		return nil, err
	}
	g := &Generated{Keys: keys, path: filepath.Join(folder, "secret.json")}
	if err := g.load(); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	return g, nil
}

// Ensure generates the secret unless there is one. A nil Generated is that of a config that needs none.
func (g *Generated) Ensure() error {
	if g == nil {
		return nil
	}
	g.mutex.Lock()
	defer g.mutex.Unlock()
	if g.loaded {
		return nil
	}
	content, err := bridge.NewSecretFile()
	if err != nil {
		return err
	}
	if err := files.CreateOnce(g.path, []byte(content), nil); err != nil {
		return fmt.Errorf("keeping the generated secret: %w; name a writable state_dir, or a secret", err)
	}
	return g.load()
}

func (g *Generated) load() error {
	content, err := files.ReadFile(g.path, maxKeySetBytes)
	if err == nil {
		_, err = g.Keys.Load(content)
	}
	if err != nil {
		return fmt.Errorf("the generated secret in %s: %w", g.path, err)
	}
	g.loaded = true
	return nil
}
