package config

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

const (
	defaultCodeCache = "home/data/caddy/tidepool-wasm"
	codeIsNotCached  = "machine code is not cached"
)

// withOwnCodeCache runs a test on the WebAssembly build, without the cache that other tests share.
func withOwnCodeCache(t *testing.T, test func(*testing.T, *h.Caddy)) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		if c.Bridge.Name != "wasm" {
			t.Skip("only the WebAssembly build compiles its core")
		}
		// Whatever the umask, or no cache would be kept beneath them.
		require.NoError(t, os.Chmod(c.Dir, 0o700))
		require.NoError(t, os.Chmod(filepath.Dir(c.Dir), 0o700))
		c.Setenv("TIDEPOOL_WASM_CACHE", "")
		test(t, c)
	})
}

// startAndJudge starts Caddy afresh, and has its core pass one token and refuse another.
func startAndJudge(t *testing.T, c *h.Caddy) {
	t.Helper()
	c.Start(t, h.OneSite(h.GlobalSecret, h.ChatAuthWith()))
	c.Site().Get(t, "/", h.Signed(h.Chat("alice"))).Passes()
	c.Site().Get(t, "/", h.Bearer("no token")).Is(401)
}

func cachedCode(t *testing.T, folder string) []string {
	t.Helper()
	entries, err := filepath.Glob(filepath.Join(folder, "code", "*", "*"))
	require.NoError(t, err)
	return entries
}

func onlyCachedCode(t *testing.T, folder string) (path string, info os.FileInfo) {
	t.Helper()
	entries := cachedCode(t, folder)
	require.Len(t, entries, 1)
	info, err := os.Stat(entries[0])
	require.NoError(t, err)
	return entries[0], info
}

func assertNextStartReusesCode(t *testing.T, c *h.Caddy, folder string) {
	t.Helper()
	_, before := onlyCachedCode(t, folder)
	startAndJudge(t, c)
	_, after := onlyCachedCode(t, folder)
	assert.Equal(t, before.ModTime(), after.ModTime(), "the core was compiled again")
}

func TestMachineCodeIsCachedInAPrivateFolder(t *testing.T) {
	withOwnCodeCache(t, func(t *testing.T, c *h.Caddy) {
		startAndJudge(t, c)
		folder, err := os.Stat(c.Path(defaultCodeCache))
		require.NoError(t, err)
		assert.Equal(t, os.FileMode(0o700), folder.Mode().Perm())
		assertNextStartReusesCode(t, c, c.Path(defaultCodeCache))
		assert.NoDirExists(t, c.StateDir())
		assert.Zero(t, c.LogCount(codeIsNotCached))
	})
}

func TestAVariableMovesTheCodeCache(t *testing.T) {
	withOwnCodeCache(t, func(t *testing.T, c *h.Caddy) {
		c.Setenv("TIDEPOOL_WASM_CACHE", "chosen")
		c.WriteFile(t, "chosen/other", "not Tidepool's")
		startAndJudge(t, c)
		assertNextStartReusesCode(t, c, c.Path("chosen/tidepool-wasm"))
		assert.FileExists(t, c.Path("chosen/other"))
		assert.NoDirExists(t, c.Path(defaultCodeCache))
	})
}

func TestDamagedMachineCodeIsReplaced(t *testing.T) {
	withOwnCodeCache(t, func(t *testing.T, c *h.Caddy) {
		folder := c.Path(defaultCodeCache)
		startAndJudge(t, c)
		for name, damage := range map[string]func([]byte) []byte{
			"emptied":        func([]byte) []byte { return []byte{} },
			"cut short":      func(code []byte) []byte { return code[:len(code)/2] },
			"an instruction": func(code []byte) []byte { code[len(code)/2]++; return code },
			// wazero's own checksum leaves these out.
			"the functions' offsets": func(code []byte) []byte { clear(code[64:4096]); return code },
		} {
			c.Stop(t)
			path, _ := onlyCachedCode(t, folder)
			code, err := os.ReadFile(path)
			require.NoError(t, err)
			damaged := damage(code)
			require.NoError(t, os.WriteFile(path, damaged, 0o600))

			startAndJudge(t, c)
			repaired, err := os.ReadFile(path)
			require.NoError(t, err, name)
			assert.False(t, string(repaired) == string(damaged), "%s: it is still damaged", name)
		}
		assertNextStartReusesCode(t, c, folder)
	})
}

func TestAnotherBuildsMachineCodeIsRemoved(t *testing.T) {
	withOwnCodeCache(t, func(t *testing.T, c *h.Caddy) {
		const older = defaultCodeCache + "/code/wazero-v1.0.0-amd64-linux/0123"
		c.WriteFile(t, older, "machine code")
		c.WriteFile(t, defaultCodeCache+"/checksum", "01234567\n")
		startAndJudge(t, c)
		assert.NoFileExists(t, c.Path(older))
		assert.Len(t, cachedCode(t, c.Path(defaultCodeCache)), 1)
	})
}

func TestCaddyDoesWithoutAnUnfitCodeCache(t *testing.T) {
	makeFolder := func(t *testing.T, path string, mode os.FileMode) {
		require.NoError(t, os.MkdirAll(path, 0o700))
		require.NoError(t, os.Chmod(path, mode))
	}
	for name, spoil := range map[string]func(*testing.T, *h.Caddy){
		"a file in its place":    func(t *testing.T, c *h.Caddy) { c.WriteFile(t, defaultCodeCache, "") },
		"others can write to it": func(t *testing.T, c *h.Caddy) { makeFolder(t, c.Path(defaultCodeCache), 0o777) },
		"others can replace it":  func(t *testing.T, c *h.Caddy) { makeFolder(t, c.Path("home/data"), 0o777) },
		"a link to another folder": func(t *testing.T, c *h.Caddy) {
			makeFolder(t, c.Path("home/data/caddy"), 0o700)
			require.NoError(t, os.Symlink(c.Dir, c.Path(defaultCodeCache)))
		},
		"read-only": func(t *testing.T, c *h.Caddy) {
			if os.Geteuid() == 0 {
				t.Skip("root can write anywhere")
			}
			makeFolder(t, c.Path(defaultCodeCache), 0o500)
		},
		"another user's home": func(t *testing.T, c *h.Caddy) {
			makeFolder(t, c.Path("home"), 0o755)
			if os.Chown(c.Path("home"), os.Geteuid()+1, -1) != nil {
				t.Skip("only root can give a folder away")
			}
		},
		"no home": func(_ *testing.T, c *h.Caddy) {
			c.Setenv("HOME", "")
			c.Setenv("XDG_DATA_HOME", "")
		},
	} {
		t.Run(name, func(t *testing.T) {
			withOwnCodeCache(t, func(t *testing.T, c *h.Caddy) {
				spoil(t, c)
				startAndJudge(t, c)
				assert.Equal(t, 1, c.LogCount(codeIsNotCached))
				assert.Empty(t, cachedCode(t, c.Path(defaultCodeCache)))
				assert.NoDirExists(t, c.Path("caddy/tidepool-wasm"))
			})
		})
	}
}
