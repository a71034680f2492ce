//go:build slow

package credentials

import (
	"encoding/json"
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

func TestConnectionsEndWithARotatedKeysGrace(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		startBothProxies(t, c)
		old := connect(t, c, apiKey("sk_goes"))
		// Unlike a key, a token leaves its connections open when it expires.
		shortLived := connect(t, c, signed(chat("alice").With("exp", h.In(0))))

		next := printedKey(t, c, "rotate", "goes", "--grace", "8s")
		var file map[string]listedKey
		require.NoError(t, json.Unmarshal([]byte(c.ReadFile(t, "keys.json")), &file))
		awaitStatus(t, c.Site(), 200, apiKey(next))
		late, renewed := connect(t, c, apiKey("sk_goes")), connect(t, c, apiKey(next))
		c.Reload(t, bothProxies("keys.json"))
		old.assertOpen(t)

		ends := file["sk_goes"].Expires
		old.assertEndWithin(t, time.Until(ends)+closeDelay)
		assert.False(t, time.Now().Before(ends), "they closed before the grace ended")
		late.assertEndWithin(t, closeDelay)
		renewed.assertOpen(t)
		shortLived.assertOpen(t)
	})
}

func TestConnectionsFollowAKeysExpiry(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		startBothProxies(t, c)
		ends := time.Now().Add(8 * time.Second).Truncate(time.Second)
		at := func(field string) string { return fmt.Sprintf("%q: %q", field, ends.Format(time.RFC3339)) }
		expiring, revoked := entry("expiring", at("expires")), entry("revoked", at("revoked_at"))
		c.ReplaceFile(t, "keys.json", fileOf(expiring, revoked, entry("extended", at("expires"))))
		awaitStatus(t, c.Site(), 200, apiKey("sk_extended"))
		ended := []connections{connect(t, c, apiKey("sk_expiring")), connect(t, c, apiKey("sk_revoked"))}
		extended := connect(t, c, apiKey("sk_extended"))

		c.ReplaceFile(t, "keys.json", fileOf(expiring, revoked, entry("extended", `"expires": "2200-01-01"`)))
		time.Sleep(time.Until(ends))
		for _, all := range ended {
			all.assertEndWithin(t, closeDelay)
		}
		extended.assertOpen(t)
	})
}
