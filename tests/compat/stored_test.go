package compat

import (
	"encoding/json"
	"net/http"
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"tidepool.test/auth/tests/harness"
)

func TestStoredDataOpensWhole(t *testing.T) {
	eachReleaseAndBridge(t, "stored", func(t *testing.T, r release, c *harness.Caddy) {
		released := r.answers(t, "stored")
		start(t, c)

		// These two come first, since the probes use routes and keys.
		t.Run("routes", func(t *testing.T) { released.checkRoutes(t, c) })
		t.Run("keys and their last use", func(t *testing.T) {
			require.NotEmpty(t, released.KeyLists)
			assertHolds(t, released.KeyUsage, keyUsage(t, c), "/keys/usage")
			for file, list := range released.KeyLists {
				assertHolds(t, list, keyList(t, c, file), file)
			}
		})

		released.checkProbes(t, c)
		require.NotEmpty(t, released.Sessions)
		for _, s := range released.Sessions {
			t.Run(s.Name, func(t *testing.T) { s.checkCookie(t, c, generatedSecret(t, r)) })
		}
	})
}

func TestStoredDataTakesChanges(t *testing.T) {
	eachReleaseAndBridge(t, "stored", func(t *testing.T, r release, c *harness.Caddy) {
		released := r.answers(t, "stored")
		start(t, c)

		c.PutRoute(t, "new", harness.To(c.Upstream.Address))
		var block map[string]any
		c.API(t, http.MethodPut, "/routes/new/port_block", "").Is(http.StatusOK).Decode(&block)
		for _, route := range released.Routes {
			assert.NotEqual(t, route.Body["port_block"], block, "the block of %s was given again", route.Name)
		}
		c.DeleteRoute(t, "new")

		var before, after any
		require.NoError(t, json.Unmarshal([]byte(c.ReadFile(t, "written-keys.json")), &before))
		c.Exec(t, "tidepool", "keys", "add", "--file", "written-keys.json", "new").Succeeds()
		require.NoError(t, json.Unmarshal([]byte(c.ReadFile(t, "written-keys.json")), &after))
		assertHolds(t, before, after, "written-keys.json")

		// Whatever this build has made of the files by writing to them must open whole too.
		c.Restart(t)
		released.checkRoutes(t, c)
		released.checkProbes(t, c)

		for _, route := range released.Routes {
			stored := c.Route(t, route.Name)
			moved := harness.To(c.Upstream.Address).With("public", true).JSON()
			c.API(t, http.MethodPut, "/routes/"+route.Name, moved, harness.Header("If-Match", route.ETag)).Is(http.StatusOK)
			sendTraffic(t, c, route.Name, 10)
			assert.Equal(t, stored.BytesIn+10, c.Route(t, route.Name).BytesIn, "the bytes of %s", route.Name)
		}
	})
}

func TestBackupOfRoutesImports(t *testing.T) {
	eachReleaseAndBridge(t, "stored/backup.json", func(t *testing.T, r release, c *harness.Caddy) {
		require.NoError(t, os.Remove(c.Path("state/state.db")))
		start(t, c)
		c.CLI(t, "route", "import", "backup.json").Succeeds()

		var released map[string][]map[string]any
		r.decode(t, "stored/backup.json", &released)
		require.NotEmpty(t, released["routes"])
		require.NotEmpty(t, released["reservations"])
		var current map[string][]any
		c.API(t, http.MethodGet, "/routes", "").Is(http.StatusOK).Decode(&current)
		for kind, entries := range released {
			require.Len(t, current[kind], len(entries), kind)
			for index, entry := range entries {
				for _, activity := range []string{"last_activity", "bytes_in", "bytes_out", "healthy", "connections"} {
					delete(entry, activity)
				}
				assertHolds(t, entry, current[kind][index], kind)
			}
		}
	})
}

func keyUsage(t *testing.T, c *harness.Caddy) (usage any) {
	t.Helper()
	c.API(t, http.MethodGet, "/keys/usage", "").Is(http.StatusOK).Decode(&usage)
	return usage
}

func keyList(t *testing.T, c *harness.Caddy, file string) (list any) {
	t.Helper()
	require.NoError(t, json.Unmarshal([]byte(c.CLI(t, "keys", "list", "--file", file, "--json").Succeeds()), &list))
	return list
}

// sendTraffic is the only request that dials a route's own upstream, which must be public and c's.
func sendTraffic(t *testing.T, c *harness.Caddy, route string, bytes int) {
	t.Helper()
	body := harness.Body("text/plain", strings.Repeat("x", bytes))
	c.Site().Do(t, http.MethodPost, "/dial", harness.Host(route+".ws.test"), body).Passes()
}
