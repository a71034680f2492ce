package state

import (
	"bytes"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.etcd.io/bbolt"

	h "tidepool.test/auth/tests/harness"
)

// edited is a copy of a state file after one transaction.
func edited(t *testing.T, file []byte, edit func(*bbolt.Tx) error) []byte {
	path := filepath.Join(t.TempDir(), "state.db")
	require.NoError(t, os.WriteFile(path, file, 0o600))
	db, err := bbolt.Open(path, 0o600, nil)
	require.NoError(t, err)
	require.NoError(t, db.Update(edit))
	require.NoError(t, db.Close())
	file, err = os.ReadFile(path)
	require.NoError(t, err)
	return file
}

func TestBadStateFilesStayUntouched(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, h.Edge())
		var routes []h.Object
		for i := range 300 {
			routes = append(routes, h.To(c.Upstream.Address).With("name", fmt.Sprint("r", i)))
		}
		c.API(t, http.MethodPost, "/imports", h.Object{"routes": routes}.JSON()).Is(200)
		path := filepath.Join(c.StateDir(), "state.db")
		good, err := os.ReadFile(path)
		require.NoError(t, err)

		page := os.Getpagesize()
		filled := func(from, to int, with byte) []byte {
			return slices.Concat(good[:from], bytes.Repeat([]byte{with}, to-from), good[to:])
		}
		aLeaf := bytes.Index(good, []byte("route/r150")) / page * page
		newer := edited(t, good, func(tx *bbolt.Tx) error { return tx.Bucket([]byte("meta")).Put([]byte("version"), []byte("999")) })
		files := []struct {
			name, cause string
			content     []byte
			alsoAtStart bool
		}{
			{"a newer format", "newer", newer, true},
			{"cut off", "damaged", good[:4*page], true},
			{"empty", "damaged", nil, false},
			{"text", "damaged", []byte("not a database\n"), false},
			{"no header", "damaged", filled(0, 2*page, 0), false},
			{"only a header", "damaged", filled(2*page, len(good), 0xff), false},
			{"a lost page", "damaged", filled(aLeaf, aLeaf+page, 0), false},
			{"a changed upstream", "damaged", bytes.ReplaceAll(good, []byte("127.0.0.1"), []byte("127.0.0.2")), false},
			{"a lost record", "damaged", edited(t, good, func(tx *bbolt.Tx) error { return tx.Bucket([]byte("records")).Delete([]byte("route/r7")) }), false},
			{"another program's", "damaged", edited(t, nil, func(*bbolt.Tx) error { return nil }), false},
		}

		t.Run("the file is its owner's alone", func(t *testing.T) {
			info, err := os.Stat(path)
			require.NoError(t, err)
			assert.Equal(t, os.FileMode(0o600), info.Mode())
		})

		// A second process, with ports of its own.
		second := h.New(t, c.Bridge)
		start := func(t *testing.T, folder string) h.Result {
			second.WriteFile(t, "Caddyfile", second.Render(h.Edge("state_dir "+folder)))
			return second.Exec(t, "run", "--config", "Caddyfile")
		}

		for i, each := range files {
			t.Run(each.name, func(t *testing.T) {
				name := fmt.Sprintf("bad%d/state.db", i)
				c.WriteFile(t, name, string(each.content))
				folder := filepath.Dir(c.Path(name))
				before := h.Snapshot(t, folder)

				err := c.TryReload(t, h.Edge("state_dir "+folder))
				assert.ErrorContains(t, err, each.cause)
				assert.ErrorContains(t, err, c.Path(name))
				assert.Equal(t, len(routes), c.Count(t, "routes"), "the running config lost its table")
				if each.alsoAtStart {
					result := start(t, folder)
					assert.NotZero(t, result.ExitCode)
					assert.Contains(t, result.Stderr, each.cause)
					assert.Contains(t, result.Stderr, c.Path(name))
				}
				assert.Equal(t, before, h.Snapshot(t, folder))
			})
		}

		t.Run("a second Caddy cannot take the file", func(t *testing.T) {
			result := start(t, c.StateDir())
			assert.NotZero(t, result.ExitCode)
			assert.Contains(t, result.Stderr, "in use by another Caddy")
		})

		t.Run("a restored file loads", func(t *testing.T) {
			for i := range files {
				c.WriteFile(t, fmt.Sprintf("bad%d/state.db", i), string(good))
				c.Reload(t, h.Edge(fmt.Sprint("state_dir bad", i)))
				c.Site().Get(t, "/ws/r150/", h.Owner("r150")).Passes()
			}
		})

		t.Run("what cannot be stored is not acknowledged", func(t *testing.T) {
			c.Reload(t, h.Edge("state_dir blocked/state"))
			c.WriteFile(t, "blocked", "a file where the folder would go")
			c.API(t, http.MethodPut, "/routes/alice", h.To(c.Upstream.Address).JSON()).Refused(503, "unavailable")
			c.Site().Get(t, "/ws/alice/", h.Owner("alice")).Refused(404, "no_route")
		})
	})
}
