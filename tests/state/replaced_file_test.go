package state

import (
	"fmt"
	"net/http"
	"os"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

const stateFile = "state/state.db"

func TestStateFileReplaced(t *testing.T) {
	for _, each := range []struct {
		name    string
		replace func(t *testing.T, c *h.Caddy, backup string)
		leaves  []string
	}{
		{"by mv", func(t *testing.T, c *h.Caddy, backup string) { c.ReplaceFile(t, stateFile, backup) }, []string{"saved"}},
		{"by cp", func(t *testing.T, c *h.Caddy, backup string) { c.WriteFile(t, stateFile, backup) }, []string{"saved"}},
		{"by nothing", func(t *testing.T, c *h.Caddy, _ string) { require.NoError(t, os.Remove(c.Path(stateFile))) }, nil},
	} {
		t.Run(each.name, func(t *testing.T) {
			h.Run(t, func(t *testing.T, c *h.Caddy) {
				c.Start(t, h.Edge("state_dir state"))
				c.TryPutRoute(t, "saved").Is(201)
				backup := c.ReadFile(t, stateFile)
				c.TryPutRoute(t, "unsaved").Is(201)
				require.Empty(t, stateError(t, c))

				each.replace(t, c, backup)
				for _, reply := range []*h.Reply{
					c.TryPutRoute(t, "refused"), c.TryRevoke(t, "alice"), c.API(t, http.MethodDelete, "/routes/saved", ""),
				} {
					assert.Contains(t, reply.Refused(503, "unavailable").Body, "restart")
				}
				assert.NotEmpty(t, stateError(t, c))
				c.Visitor("alice", "unsaved").Get(t, "/ws/unsaved/").Passes()

				// A reload may take up the new file or not, but its answers must be true.
				c.Reload(t, h.Edge("state_dir state"))
				want := each.leaves
				if c.TryPutRoute(t, "reloaded").Status != http.StatusServiceUnavailable {
					want = append([]string{"reloaded"}, want...)
				}

				c.Restart(t)
				assert.ElementsMatch(t, want, c.RouteNames(t))
				assert.Empty(t, stateError(t, c))
				c.TryPutRoute(t, "restarted").Is(201)
			})
		})
	}
}

// Unlike an old backup, these files are neither smaller than the open one nor behind it in writes.
func TestStateFileOverwrittenByAnotherNodes(t *testing.T) {
	for name, writes := range map[string]int{"as many writes": 1, "more writes": 40} {
		t.Run(name, func(t *testing.T) {
			h.Run(t, func(t *testing.T, c *h.Caddy) {
				c.Start(t, h.Edge("state_dir other"))
				for index := range writes {
					c.TryPutRoute(t, fmt.Sprint("theirs", index)).Is(201)
				}
				names, file := c.RouteNames(t), c.ReadFile(t, "other/state.db")
				c.Reload(t, h.Edge("state_dir state"))
				c.TryPutRoute(t, "ours").Is(201)

				c.WriteFile(t, stateFile, file)
				reply := c.TryPutRoute(t, "refused")
				assert.Equal(t, 503, reply.Status, "%v", reply)
				assert.Contains(t, reply.Body, "restart")
				c.Restart(t)
				assert.Equal(t, names, c.RouteNames(t))
			})
		})
	}
}
