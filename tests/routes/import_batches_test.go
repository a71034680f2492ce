//go:build slow

package routes

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

func importFile(t *testing.T, c *h.Caddy, routes []claimant) h.Result {
	t.Helper()
	c.WriteFile(t, "routes.json", importBody(routes))
	return c.CLI(t, "route", "import", "routes.json")
}

func TestImportInBatches(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		const count = 4000
		// Each route has the host and block that the route `shift` places after it had at first.
		table := func(shift int) (routes []claimant) {
			for index := range count {
				place := (index + shift) % count
				host := fmt.Sprintf("h%d.%stest", place, strings.Repeat("padding.", 25))
				routes = append(routes, claim(c, fmt.Sprintf("r%04d", index), 20000+10*place, host))
			}
			return routes
		}
		// A diff of two such tables would take minutes.
		assertTable := func(t *testing.T, want []claimant) {
			t.Helper()
			assert.True(t, assert.ObjectsAreEqual(want, claimants(t, c)), "the table is not the expected one")
		}
		require.Greater(t, len(importBody(table(0))), 1<<20, "the file must not fit one request")
		c.Start(t, h.Edge())
		outsider := claim(c, "stranger", 61000, "held.example.test")
		importFile(t, c, append(table(0), outsider)).Succeeds()

		t.Run("a conflict in the last batch changes nothing", func(t *testing.T) {
			for _, last := range []claimant{claim(c, "z", 62000, outsider.Hosts...), claim(c, "z", outsider.Block.Base)} {
				importFile(t, c, append(table(count/2), last)).Fails("stranger")
				assertTable(t, append(table(0), outsider))
			}
		})

		t.Run("a block that a route of another batch keeps changes nothing", func(t *testing.T) {
			routes := table(count / 2)
			routes[0].Block = nil
			assert.NotZero(t, importFile(t, c, routes).ExitCode)
			assertTable(t, append(table(0), outsider))
		})

		t.Run("the halves swap", func(t *testing.T) {
			importFile(t, c, table(count/2)).Succeeds()
			assertTable(t, append(table(count/2), outsider))
		})

		// Each needs the next to give way, so no batch can be stored as it stands.
		t.Run("all move along by one", func(t *testing.T) {
			importFile(t, c, table(count/2+1)).Succeeds()
			assertTable(t, append(table(count/2+1), outsider))
		})
	})
}
