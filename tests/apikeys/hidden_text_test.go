package apikeys

import (
	"encoding/json"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

func TestKeyListShowsHiddenCharacters(t *testing.T) {
	const override, name = "\u202e", "Zoë\u202enimda"
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.WriteFile(t, "keys.json", h.Object{"sk_one": h.Object{"name": name, "scopes": []string{"read" + override + "x"}}}.JSON())
		table := c.CLI(t, "keys", "list", "--file", "keys.json").Succeeds()
		encoded := c.CLI(t, "keys", "list", "--file", "keys.json", "--json").Succeeds()
		for _, output := range []string{table, encoded} {
			assert.Contains(t, output, `Zoë\u202enimda`)
			assert.NotContains(t, output, override)
		}

		var list struct{ Keys []struct{ Name string } }
		require.NoError(t, json.Unmarshal([]byte(encoded), &list))
		require.Len(t, list.Keys, 1)
		assert.Equal(t, name, list.Keys[0].Name, "a program must still read the name itself")
	})
}
