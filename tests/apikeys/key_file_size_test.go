//go:build slow

package apikeys

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

const maxKeyFileBytes = 64 << 20

// compactKeyFile has no white space, so it grows if an edit gives each entry a line.
func compactKeyFile(size int) string {
	const opening, closing = `"sk_kept":{"name":"kept","note":"`, `"}}`
	var file strings.Builder
	file.WriteString(`{"sk_leaked":{"name":"leaked"},`)
	note := strings.Repeat("x", 16<<10)
	for index := 0; file.Len() < size-2*len(note); index++ {
		fmt.Fprintf(&file, `"sk_%d":{"name":"n%d","note":"%s"},`, index, index, note)
	}
	return file.String() + opening + strings.Repeat("x", size-file.Len()-len(opening)-len(closing)) + closing
}

func TestEditsOfAKeyFileAtItsLimit(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		file := compactKeyFile(maxKeyFileBytes - 10)

		for action, name := range map[string]string{"add": "new", "rotate": "leaked"} {
			t.Run(action+" fails, and changes nothing", func(t *testing.T) {
				c.WriteFile(t, "keys.json", file)
				result := c.CLI(t, "keys", action, "--file", "keys.json", name)
				result.Fails("64 MiB")
				assert.Empty(t, result.Stdout, "it printed a key that is not stored")
				assert.True(t, c.ReadFile(t, "keys.json") == file, "the file changed")
			})
		}

		t.Run("revoke leaves a file that Caddy reads", func(t *testing.T) {
			status := func(key string) int { return c.Site().Get(t, "/", h.Bearer(key)).Status }
			c.WriteFile(t, "keys.json", file)
			c.Start(t, h.SiteBlock("PORT", "tidepool_auth {\napi_keys keys.json\n}", "reverse_proxy {$UPSTREAM}"))
			require.Equal(t, 200, status("sk_leaked"))

			c.CLI(t, "keys", "revoke", "--file", "keys.json", "leaked").Succeeds()
			require.LessOrEqual(t, len(c.ReadFile(t, "keys.json")), maxKeyFileBytes)
			h.Await(t, "the key to stop working", func() bool { return status("sk_leaked") == 401 })
			c.Restart(t)
			assert.Equal(t, 401, status("sk_leaked"))
			assert.Equal(t, 200, status("sk_kept"))
		})
	})
}
