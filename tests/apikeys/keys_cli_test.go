package apikeys

import (
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

type listedKey struct {
	ID, Name, Limit string
	Scopes          []string
	Expires         time.Time
	Expired         bool
	LastUsed        time.Time `json:"last_used"`
}

// printedKey runs a command whose whole output must be one new key.
func printedKey(t *testing.T, c *h.Caddy, args ...string) string {
	t.Helper()
	output := c.KeysCLI(t, args...).Succeeds()
	require.Regexp(t, `^\w{32,}\n$`, output)
	return strings.TrimSpace(output)
}

func listKeys(t *testing.T, c *h.Caddy) []listedKey {
	t.Helper()
	var list struct{ Keys []listedKey }
	require.NoError(t, json.Unmarshal([]byte(c.KeysCLI(t, "list", "--json").Succeeds()), &list))
	return list.Keys
}

func TestKeysFromAddToRevoke(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		first := printedKey(t, c, "add", "ci", "--scope", "read", "--scope", "write", "--expires", "90d", "--limit", "6000/m")
		assert.Contains(t, c.ReadFile(t, "keys.json"), h.Hashed(first))
		info, err := os.Stat(c.Path("keys.json"))
		require.NoError(t, err)
		assert.Equal(t, os.FileMode(0o600), info.Mode().Perm())

		c.Start(t, h.Guarded("api_keys keys.json"))
		site := c.Site()
		site.Get(t, "/", h.APIKey(first)).Passes()

		second := printedKey(t, c, "rotate", "ci")
		h.AwaitStatus(t, site, 200, h.APIKey(second))
		site.Get(t, "/", h.APIKey(first)).Passes()
		keys := listKeys(t, c)
		require.Len(t, keys, 2)
		assert.WithinDuration(t, time.Now().Add(24*time.Hour), keys[0].Expires, time.Minute)
		assert.WithinDuration(t, time.Now().Add(90*24*time.Hour), keys[1].Expires, time.Minute)
		assert.Equal(t, []string{"read", "write"}, keys[1].Scopes)
		assert.Equal(t, "6000/m", keys[1].Limit)

		third := printedKey(t, c, "rotate", "ci", "--grace", "0s", "--scope", "read")
		h.AwaitStatus(t, site, 200, h.APIKey(third))
		site.Get(t, "/", h.APIKey(first)).Refused(401, "expired")
		site.Get(t, "/", h.APIKey(second)).Refused(401, "expired")
		assert.Equal(t, "read", site.Get(t, "/", h.APIKey(third)).Passes().Header.Get("X-Key-Scopes"))

		table := c.KeysCLI(t, "list").Succeeds()
		assert.Equal(t, 2, strings.Count(table, "(expired)"), table)
		assert.Regexp(t, `Z *\n$`, table, "the last column is the last use")
		for _, key := range []string{first, second, third} {
			assert.NotContains(t, table+c.ReadFile(t, "keys.json")+c.Log(), key, "a key is shown once")
		}

		assert.Empty(t, c.KeysCLI(t, "revoke", "ci").Succeeds())
		h.AwaitStatus(t, site, 401, h.APIKey(third))
		assert.JSONEq(t, `{}`, c.ReadFile(t, "keys.json"))
	})
}

func TestKeyEditsKeepMeta(t *testing.T) {
	h.RunOnce(t, func(t *testing.T, c *h.Caddy) {
		const (
			foreign   = `"meta": {"id": 9007199254740993, "tags": ["é", 1.50]}`
			bystander = `"sk_bystander": {"Name":"bystander",  "Expires": "31 Jan 2200", ` + foreign + `}`
		)
		c.WriteFile(t, "real/keys.json", `{`+bystander+`, "sk_ci": {"name": "ci", `+foreign+`}}`)
		require.NoError(t, os.Chmod(c.Path("real/keys.json"), 0o640))
		require.NoError(t, os.Symlink("real/keys.json", c.Path("keys.json")))

		printedKey(t, c, "add", "passing")
		printedKey(t, c, "rotate", "ci")
		c.KeysCLI(t, "revoke", "passing").Succeeds()

		content := c.ReadFile(t, "real/keys.json")
		assert.Contains(t, content, bystander)
		assert.Equal(t, 3, strings.Count(content, foreign), "the new key inherits it: %s", content)
		assert.NotContains(t, content, "passing")
		link, err := os.Readlink(c.Path("keys.json"))
		require.NoError(t, err)
		assert.Equal(t, "real/keys.json", link)
		info, err := os.Stat(c.Path("keys.json"))
		require.NoError(t, err)
		assert.Equal(t, os.FileMode(0o640), info.Mode().Perm())
		listing := c.KeysCLI(t, "list")
		assert.Contains(t, listing.Stderr, "last use is not shown")
		assert.NotContains(t, listing.Succeeds()+c.KeysCLI(t, "list", "--json").Succeeds(), "sk_")

		c.Start(t, h.Guarded("api_keys keys.json"))
		c.Site().Get(t, "/", h.APIKey("sk_bystander")).Passes()
	})
}

func TestConcurrentKeyEditors(t *testing.T) {
	h.RunOnce(t, func(t *testing.T, c *h.Caddy) {
		c.WriteFile(t, "keys.json", h.KeyFile("sk_stays", "sk_goes"))
		c.Start(t, h.Guarded("api_keys keys.json"))

		edits := [][]string{{"revoke", "goes"}, {"rotate", "stays"}, {"rotate", "stays"}}
		for i := range 5 {
			edits = append(edits, []string{"add", fmt.Sprint("editor", i)})
		}
		results := make([]h.Result, len(edits))
		var editors sync.WaitGroup
		for i, edit := range edits {
			editors.Go(func() { results[i] = c.KeysCLI(t, edit...) })
		}
		editors.Wait()

		require.Len(t, listKeys(t, c), len(edits))
		results[0].Succeeds()
		h.AwaitStatus(t, c.Site(), 401, h.APIKey("sk_goes"))
		for _, result := range results[1:] {
			h.AwaitStatus(t, c.Site(), 200, h.APIKey(strings.TrimSpace(result.Succeeds())))
		}
		assert.Zero(t, c.CountErrors("keys.json", ""), "the server never sees half a file")
	})
}

func TestKeyEditMistakes(t *testing.T) {
	h.RunOnce(t, func(t *testing.T, c *h.Caddy) {
		c.KeysCLI(t, "list").Fails("keys.json")
		c.KeysCLI(t, "revoke", "ci").Fails("keys.json")
		c.CLI(t, "keys", "add", "ci").Fails("file")

		refuses := func(content, cause string, args ...string) {
			c.WriteFile(t, "keys.json", content)
			result := c.KeysCLI(t, args...)
			result.Fails(cause)
			assert.Empty(t, result.Stdout)
			assert.NotContains(t, result.Stderr, "sk_")
			assert.Equal(t, content, c.ReadFile(t, "keys.json"))
		}
		good := h.KeyFile("sk_ci")
		refuses(good, "already", "add", "ci")
		refuses(good, "none", "rotate", "absent")
		refuses(good, "none", "revoke", "absent")
		refuses(good, "name", "add", "")
		refuses(good, "admin_token", "add", "tidepool:admin")
		refuses(good, "past", "add", "new", "--expires", "2020-01-01")
		refuses(good, "either way", "add", "new", "--expires", "01/02/2200")
		refuses(good, "limit", "add", "new", "--limit", "often")
		refuses(good, "grace", "rotate", "ci", "--grace", "-1h")
		refuses(`{"sk_ci":{"name":"ci","expires":"2020-01-01"}}`, "--expires", "rotate", "ci")
		refuses(offeredEntry, "line 3", "add", "new")
	})
}

func TestLastUseOutlivesReloadAndRestart(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.WriteFile(t, "keys.json", h.KeyFile("sk_early", "sk_idle", "sk_late"))
		c.Start(t, h.Guarded("api_keys keys.json"))
		began := time.Now().Truncate(time.Second)
		c.Site().Get(t, "/", h.APIKey("sk_early")).Passes()
		early := listKeys(t, c)[0].LastUsed
		assert.WithinRange(t, early, began, time.Now())

		c.Reload(t, h.Guarded("api_keys keys.json"))
		c.Site().Get(t, "/", h.APIKey("sk_late")).Passes()
		c.Restart(t)

		keys := listKeys(t, c)
		assert.Equal(t, early, keys[0].LastUsed)
		assert.Zero(t, keys[1].LastUsed)
		assert.WithinRange(t, keys[2].LastUsed, early, time.Now())

		var usage struct {
			LastUsed map[string]time.Time `json:"last_used"`
		}
		h.Await(t, "a cached key's use to be noted again", func() bool {
			c.Site().Get(t, "/", h.APIKey("sk_early")).Passes()
			c.API(t, "GET", "/keys/usage", "").Is(200).Decode(&usage)
			return usage.LastUsed[keys[0].ID].After(early.Add(time.Second))
		})
	})
}
