package disk

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"tidepool.test/auth/goshim/internal/files"
)

const (
	keyUseVersion  = 1
	maxKeyUseBytes = 256 << 20
)

// KeyUse is when each API key was last used. It has a file of its own, so that a config with keys
// alone locks no state file and also runs on a read-only disk.
type KeyUse struct {
	path string

	mutex     sync.Mutex
	lastUsed  map[string]time.Time
	isChanged bool
	// unreported are the ids whose latest use other nodes have yet to hear of.
	unreported map[string]struct{}
	// earlier has the uses of earlier runs. It reads the file once, and has none if that is damaged.
	earlier func() map[string]time.Time
}

type keyUseFile struct {
	Version  int                  `json:"version"`
	LastUsed map[string]time.Time `json:"last_used"`
}

var keyUses sync.Map

// KeyUseIn returns the one record of a state folder.
func KeyUseIn(folder string) *KeyUse {
	fresh := &KeyUse{path: filepath.Join(folder, "key-use.json"), lastUsed: map[string]time.Time{}, unreported: map[string]struct{}{}}
	fresh.earlier = sync.OnceValue(func() map[string]time.Time {
		all, _ := fresh.All()
		return all
	})
	use, _ := keyUses.LoadOrStore(folder, fresh)
	return use.(*KeyUse)
}

// Note records that a key is being used.
func (k *KeyUse) Note(id string) {
	k.mutex.Lock()
	defer k.mutex.Unlock()
	id = strings.Clone(id)
	k.lastUsed[id], k.isChanged = time.Now().UTC().Truncate(time.Second), true
	k.unreported[id] = struct{}{}
}

// Of returns the last uses of some keys, by id.
func (k *KeyUse) Of(ids []string) map[string]time.Time {
	found, earlier := map[string]time.Time{}, k.earlier()
	k.mutex.Lock()
	defer k.mutex.Unlock()
	for _, id := range ids {
		if at := cmp.Or(k.lastUsed[id], earlier[id]); !at.IsZero() {
			found[id] = at
		}
	}
	return found
}

// TakeUnreported returns the ids of the keys that have been used since the last call.
func (k *KeyUse) TakeUnreported() []string {
	k.mutex.Lock()
	defer k.mutex.Unlock()
	ids := slices.Collect(maps.Keys(k.unreported))
	clear(k.unreported)
	return ids
}

// ReportAgain puts ids back for TakeUnreported.
func (k *KeyUse) ReportAgain(ids []string) {
	k.mutex.Lock()
	defer k.mutex.Unlock()
	for _, id := range ids {
		k.unreported[id] = struct{}{}
	}
}

// All returns the last uses by key id, those of earlier runs included.
func (k *KeyUse) All() (map[string]time.Time, error) {
	stored := keyUseFile{LastUsed: map[string]time.Time{}}
	content, err := files.ReadFile(k.path, maxKeyUseBytes)
	if err == nil {
		err = json.Unmarshal(content, &stored)
		if err == nil && (stored.Version != keyUseVersion || stored.LastUsed == nil) {
			err = errors.New("it is not in format 1")
		}
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%s: %w; delete it to start afresh", k.path, err)
	}
	k.mutex.Lock()
	defer k.mutex.Unlock()
	maps.Copy(stored.LastUsed, k.lastUsed)
	return stored.LastUsed, nil
}

// Store writes the file, if any key has been used since the last call.
func (k *KeyUse) Store() error {
	k.mutex.Lock()
	isChanged := k.isChanged
	k.isChanged = false
	k.mutex.Unlock()
	if !isChanged {
		return nil
	}
	err := k.write()
	if err != nil {
		k.mutex.Lock()
		k.isChanged = true
		k.mutex.Unlock()
	}
	return err
}

func (k *KeyUse) write() error {
	all, err := k.All()
	if err != nil {
		return err
	}
	content, err := json.Marshal(keyUseFile{keyUseVersion, all})
	if err := errors.Join(err, os.MkdirAll(filepath.Dir(k.path), 0o700)); err != nil {
		return err
	}
	return files.Replace(k.path, content)
}
