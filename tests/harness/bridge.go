// Package harness drives the built Caddy binaries from outside, as an operator and a client would.
//
// A test that needs a server's whole life (reloads, restarts, its log) uses [Run]. Cases that only
// send requests share one server through a [Suite].
//
// A test that is costly, or needs more than Go and the two plain binaries, goes in a file with the
// build tag slow. `make test` leaves those files to `make test-all`.
//
// TIDEPOOL_BIN names the folder of the binaries (default: bin/ in the checkout), and
// TIDEPOOL_BRIDGES=native|wasm narrows a run to one of them. Pass -count=1, because Go's test cache
// does not notice a rebuilt binary.
package harness

import (
	"cmp"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// Bridge is one build of Caddy.
type Bridge struct {
	Name   string // "native" or "wasm", as GET /status reports it
	binary string
}

// Binary is the path of the build.
func (b Bridge) Binary() string { return b.binary }

var binaries = map[string]string{"native": "caddy", "wasm": "caddy-wasm"}

// Run runs test once per bridge, in parallel, each with a Caddy that is not yet started.
func Run(t *testing.T, test func(*testing.T, *Caddy)) {
	runOn(t, selectedBridges(t, ""), test)
}

// RunRace is [Run] on the builds that have the race detector. It is for slow tests.
func RunRace(t *testing.T, test func(*testing.T, *Caddy)) {
	runOn(t, selectedBridges(t, "-race"), func(t *testing.T, c *Caddy) {
		// The race detector makes compiling the core take a minute, so the plain build fills the cache.
		plain := New(t, Bridge{Name: c.Bridge.Name, binary: strings.TrimSuffix(c.Bridge.binary, "-race")})
		plain.CLI(t, "keys", "add", "--file", "keys.json", "first").Succeeds()
		test(t, c)
	})
}

// RunOnce is [Run] on one bridge, for tests that start too many processes to be worth repeating.
func RunOnce(t *testing.T, test func(*testing.T, *Caddy)) {
	runOn(t, selectedBridges(t, "")[:1], test)
}

// Released is the latest release's Caddy, which `make build-released` builds. It is for slow tests.
func Released(t testing.TB) Bridge {
	return Bridge{Name: "wasm", binary: filepath.Join(filepath.Dir(selectedBridges(t, "")[0].binary), "released", "caddy-wasm")}
}

func runOn(t *testing.T, bridges []Bridge, test func(*testing.T, *Caddy)) {
	t.Parallel()
	for _, bridge := range bridges {
		t.Run(bridge.Name, func(t *testing.T) {
			t.Parallel()
			test(t, New(t, bridge))
		})
	}
}

func selectedBridges(t testing.TB, suffix string) []Bridge {
	folder, err := filepath.Abs(cmp.Or(os.Getenv("TIDEPOOL_BIN"), RepoPath(t, "bin")))
	require.NoError(t, err)

	var bridges []Bridge
	for name := range strings.SplitSeq(cmp.Or(os.Getenv("TIDEPOOL_BRIDGES"), "native,wasm"), ",") {
		require.Contains(t, binaries, name, "TIDEPOOL_BRIDGES takes native or wasm")
		bridges = append(bridges, Bridge{Name: name, binary: filepath.Join(folder, binaries[name]+suffix)})
	}
	return bridges
}

// RepoPath resolves a path relative to the root of the checkout.
func RepoPath(t testing.TB, path string) string {
	t.Helper()
	dir, err := os.Getwd()
	require.NoError(t, err)
	for {
		if _, err := os.Stat(filepath.Join(dir, "tests", "go.mod")); err == nil {
			return filepath.Join(dir, path)
		}
		require.NotEqual(t, dir, filepath.Dir(dir), "the tests must run inside the checkout")
		dir = filepath.Dir(dir)
	}
}
