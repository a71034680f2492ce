package apikeys

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

// Fields of a key's entry, as other systems export them.
var (
	withdrawing = []string{
		`"revoked_at":"2020-01-01"`, `"revokedAt":"2020-01-01T12:00:00Z"`, `"revoked_at":1577836800`, `"deleted_at":"2020-01-01 12:00:00"`,
		`"disabled":true`, `"is_active":false`, `"isActive":"false"`, `"status":"revoked"`, `"Status":"DISABLED"`,
		`"expires":"2100-01-01","is_active":false`, `"is_active":true,"revoked_at":"2020-01-01"`,
		`"not_after":"2020-01-01"`, `"notAfter":"2020-01-01T00:00:00Z"`, `"expires_at":"2020-01-01"`, `"valid_until":"2020-01-01"`,
	}
	// These fail a load, and cost their key in a later edit.
	unknown = []string{
		`"disabled_at":"2020-01-01"`, `"enabled":0`, `"enabled":false`, `"active":"no"`, `"is_enabled":false`, `"isDisabled":"true"`,
		`"is_revoked":true`, `"revoked":true`, `"deleted":true`, `"state":"inactive"`, `"expiration_date":"2020-01-01"`, `"exp":1577836800`,
	}
	harmless = []string{
		`"revoked_at":null`, `"deleted_at":""`, `"is_active":true`, `"disabled":false`, `"status":"active"`,
		`"revoked_at":"0001-01-01T00:00:00Z"`, `"not_after":"2100-01-01"`, `"note":"revoked"`, `"meta":{"revoked":true}`,
	}
)

// changeTime is far above the promised delay, since it only matters when a test fails.
const changeTime = 10 * time.Second

func keyWith(fields string) string {
	return "sk_" + h.Base64URL(fields)
}

// keyFile has a key for each case, with the case's fields or without them.
func keyFile(cases []string, withFields bool) string {
	var entries []string
	for index, fields := range cases {
		entry := fmt.Sprintf(`%q:{"name":"user%d"`, keyWith(fields), index)
		if withFields {
			entry += "," + fields
		}
		entries = append(entries, entry+"}")
	}
	return "{" + strings.Join(entries, ",\n") + "}"
}

func assertKeys(t *testing.T, c *h.Caddy, status int, cases []string) {
	t.Helper()
	for _, fields := range cases {
		assert.Equal(t, status, c.Site().Get(t, "/", h.Bearer(keyWith(fields))).Status, fields)
	}
}

func TestEndedKeysAtLoad(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.WriteFile(t, "keys.json", keyFile(slices.Concat(withdrawing, harmless), true))
		c.Start(t, h.GuardedChat("api_keys keys.json"))
		assertKeys(t, c, 401, withdrawing)
		assertKeys(t, c, 200, harmless)
	})
}

func TestKeysEndedWhileCaddyRuns(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		ended := slices.Concat(withdrawing, unknown)
		all := slices.Concat(ended, harmless)
		c.WriteFile(t, "keys.json", keyFile(all, false))
		c.Start(t, h.GuardedChat("api_keys keys.json"))
		sockets := map[string]*h.Socket{}
		for _, fields := range all {
			sockets[fields] = c.Site().With(h.Bearer(keyWith(fields))).Dial(t, "/")
		}

		c.WriteFile(t, "keys.new", keyFile(all, true))
		require.NoError(t, os.Rename(c.Path("keys.new"), c.Path("keys.json")))
		deadline := time.Now().Add(changeTime)
		for _, fields := range ended {
			// Past the deadline, EndsBy cannot tell an open socket from a closed one.
			require.True(t, sockets[fields].EndsBy(deadline), "the socket stayed open with %s", fields)
		}
		assertKeys(t, c, 401, ended)
		assertKeys(t, c, 200, harmless)
		for _, fields := range harmless {
			assert.NoError(t, sockets[fields].Echo(), fields)
		}
	})
}
