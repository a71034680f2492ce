package state

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

func TestGeneratedSecret(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		config := h.OneSite("", h.ChatAuth)
		file := filepath.Join(c.StateDir(), "secret.json")
		mintOne := func(t *testing.T) h.Option {
			return h.Bearer(c.MintAt(t, "/tokens/route", `{"actor":"alice","service":"chat"}`).Token)
		}

		c.Start(t, h.OneSite(h.GlobalSecret, h.ChatAuth))
		mintOne(t)
		assert.NoFileExists(t, file, "a config that names a secret needs no other")

		c.Reload(t, config)
		alice := mintOne(t)
		c.Site().Get(t, "/", alice).Passes()
		c.Site().Get(t, "/", h.Signed(h.Chat("alice"))).Refused(401, "bad_signature")
		c.Site().Get(t, "/", h.Bearer(h.HMAC("").Sign(h.Chat("alice")))).Refused(401, "bad_signature")

		t.Run("is readable by its owner alone", func(t *testing.T) {
			info, err := os.Stat(file)
			require.NoError(t, err)
			assert.Equal(t, os.FileMode(0o600), info.Mode().Perm())
		})

		t.Run("outlives a reload and kill -9", func(t *testing.T) {
			c.Reload(t, config)
			c.Site().Get(t, "/", alice).Passes()
			c.Kill(t)
			c.Restart(t)
			c.Site().Get(t, "/", alice).Passes()
		})

		t.Run("belongs to one state_dir", func(t *testing.T) {
			c.Reload(t, h.OneSite("tidepool {\nstate_dir elsewhere/state\n}", h.ChatAuth))
			c.Site().Get(t, "/", mintOne(t)).Passes()
			c.Site().Get(t, "/", alice).Refused(401, "bad_signature")
			assert.FileExists(t, c.Path("elsewhere/state/secret.json"))
		})

		t.Run("is not written by validate", func(t *testing.T) {
			c.Validate(t, h.OneSite("tidepool {\nstate_dir untouched\n}", h.ChatAuth)).Succeeds()
			assert.NoDirExists(t, c.Path("untouched"))
		})

		t.Run("is never replaced when damaged", func(t *testing.T) {
			c.WriteFile(t, "damaged/secret.json", "{not json")
			err := c.TryReload(t, h.OneSite("tidepool {\nstate_dir damaged\n}", h.ChatAuth))
			assert.ErrorContains(t, err, "secret.json")
			assert.Equal(t, "{not json", c.ReadFile(t, "damaged/secret.json"))
		})
	})
}
