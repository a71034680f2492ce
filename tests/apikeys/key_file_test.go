package apikeys

import (
	"encoding/json"
	"os"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

func TestKeyFileChanges(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.WriteFile(t, "keys.json", h.KeyFile("sk_a"))
		c.Start(t, h.Guarded("api_keys keys.json", "require_scope read", "public /open"))
		site := c.Site()
		site.Get(t, "/", h.APIKey("sk_a")).Refused(403, "insufficient_scope")

		t.Log("a cached key gets a scope and a limit")
		c.WriteFile(t, "keys.json", `{"sk_a":{"name":"a","scopes":"read","limit":"1/h"}}`)
		h.AwaitStatus(t, site, 200, h.APIKey("sk_a"))
		site.Get(t, "/", h.APIKey("sk_a")).Refused(429, "rate_limited")

		t.Log("what it has used outlives a change of the file")
		c.ReplaceFile(t, "keys.json", `{"sk_a":{"name":"a","scopes":"read","limit":"1/h"},"sk_b":{"name":"b","scopes":"read"}}`)
		h.AwaitStatus(t, site, 200, h.APIKey("sk_b"))
		site.Get(t, "/", h.APIKey("sk_a")).Refused(429, "rate_limited")

		t.Log("a copy keeps the size and the time")
		before, err := os.Stat(c.Path("keys.json"))
		require.NoError(t, err)
		c.WriteFile(t, "keys.json", strings.ReplaceAll(c.ReadFile(t, "keys.json"), "sk_b", "sk_c"))
		require.NoError(t, os.Chtimes(c.Path("keys.json"), time.Time{}, before.ModTime()))
		h.AwaitStatus(t, site, 200, h.APIKey("sk_c"))
		site.Get(t, "/", h.APIKey("sk_b")).Refused(401, "unknown_key")

		t.Log("{} revokes all, and the watch outlives a reload")
		c.Reload(t, h.Guarded("api_keys keys.json"))
		site.Get(t, "/", h.APIKey("sk_c")).Passes()
		c.WriteFile(t, "keys.json", "{}")
		h.AwaitStatus(t, site, 401, h.APIKey("sk_c"))
		assert.Zero(t, c.AwaitSource(t, "keys.json", true).Keys)
	})
}

func TestKeyFileInAKubernetesVolume(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		publish := func(version, content string) {
			c.WriteFile(t, "volume/"+version+"/keys.json", content)
			require.NoError(t, os.Symlink(version, c.Path("volume/..data_tmp")))
			require.NoError(t, os.Rename(c.Path("volume/..data_tmp"), c.Path("volume/..data")))
		}
		publish("..0", h.KeyFile("sk_0"))
		require.NoError(t, os.Symlink("..data/keys.json", c.Path("volume/keys.json")))
		c.Start(t, h.Guarded("api_keys volume/keys.json"))
		c.Site().Get(t, "/", h.APIKey("sk_0")).Passes()

		for _, step := range [][2]string{{"0", "1"}, {"1", "2"}} {
			old, next := step[0], step[1]
			publish(".."+next, h.KeyFile("sk_"+next))
			require.NoError(t, os.RemoveAll(c.Path("volume/.."+old)))
			h.AwaitStatus(t, c.Site(), 200, h.APIKey("sk_"+next))
			c.Site().Get(t, "/", h.APIKey("sk_"+old)).Refused(401, "unknown_key")
		}
	})
}

func TestKeyFileFromWindows(t *testing.T) {
	const content = "\uFEFF{\r\n\t\"sk_a\": {\"name\": \"Zoë\"}\r\n}\r\n"
	var wide []byte
	for _, unit := range utf16.Encode([]rune(content)) {
		wide = append(wide, byte(unit), byte(unit>>8))
	}
	suite := h.Suite{Files: map[string]string{"utf8.json": content, "utf16.json": string(wide)}}
	for name := range suite.Files {
		suite.Case(name, h.Auth("api_keys "+name), func(t *testing.T, site h.Site) {
			assert.Equal(t, "Zoë", site.Get(t, "/", h.APIKey("sk_a")).Passes().User())
		})
	}
	suite.Run(t)
}

// Each starts with a good entry where it can, so a test sees it if a file is taken in part.
const offeredEntry = "{\n\"sk_offered\": {\"name\": \"offered\"},\n"

var brokenKeyFiles = []struct{ name, content, cause string }{
	{"empty", "", "empty"},
	{"blank", " \n", "empty"},
	{"zeros", strings.Repeat("\x00", 4096), "line 1"},
	{"null", "null", "line 1 column 1"},
	{"array", `["sk_offered"]`, "line 1 column 1"},
	{"half-written", offeredEntry + `"sk_secret": {"na`, "line 3 column 17"},
	{"comma", offeredEntry + "}", "line 3 column 1"},
	{"two-objects", "{}\n" + h.KeyFile("sk_offered"), "line 2 column 1"},
	{"no-object", offeredEntry + `"ci": "sk_secret"}`, "line 3 column 7"},
	{"no-name", offeredEntry + `"sk_secret": {}}`, "no name"},
	{"admin-name", offeredEntry + `"sk_secret": {"name": "tidepool:admin"}}`, "admin_token"},
	{"name-with-break", offeredEntry + `"sk_secret": {"name": "a\r\nX-Admin: 1"}}`, "control character"},
	{"twice", offeredEntry + `"` + h.Hashed("sk_offered") + `": {"name": "b"}}`, "twice"},
	{"field-twice", offeredEntry + `"sk_secret": {"name": "a", "expires": "2020-01-01", "Expires": null}}`, "twice"},
	{"empty-key", offeredEntry + `"": {"name": "a"}}`, "line 3"},
	{"short-hash", offeredEntry + `"sha256:9f86d0": {"name": "a"}}`, "64 hex"},
	{"scope-with-comma", offeredEntry + `"sk_secret": {"name": "a", "scopes": ["read,admin"]}}`, "scopes"},
	{"no-date", offeredEntry + `"sk_secret": {"name": "a", "expires": "soon"}}`, "expires"},
	{"ambiguous-date", offeredEntry + `"sk_secret": {"name": "a", "expires": "01/02/2027"}}`, "either way"},
	{"no-rate", offeredEntry + `"sk_secret": {"name": "a", "limit": 60}}`, "limit"},
	{"key-in-a-field", offeredEntry + `"ci": {"name": "ci", "key": "sk_secret"}}`, "line 3"},
	{"misspelt-hash", offeredEntry + `"` + strings.Replace(h.Hashed("sk_secret"), ":", "=", 1) + `": {"name": "a"}}`, "sha256:"},
	{"nested", offeredEntry + `"sk_secret": ` + strings.Repeat("[", 100_000), "line 3"},
}

func TestKeyFileBreaks(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		causes := map[string]string{"huge": "limit", "removed": "no such file"}
		hasOneBadEntry := map[string]bool{}
		for _, file := range brokenKeyFiles {
			causes[file.name] = file.cause
			hasOneBadEntry[file.name] = strings.HasPrefix(file.content, offeredEntry) && json.Valid([]byte(file.content)) && file.name != "twice"
		}
		var sites []string
		for name := range causes {
			c.WriteFile(t, name, h.KeyFile("sk_good"))
			sites = append(sites, h.Service(h.PortFor(name), h.Auth("api_keys "+name)))
		}
		c.Start(t, h.Config(sites...))

		for _, file := range brokenKeyFiles {
			c.ReplaceFile(t, file.name, file.content)
		}
		require.NoError(t, os.Remove(c.Path("removed")))
		require.NoError(t, os.Truncate(c.Path("huge"), 64<<20+1))
		for name, cause := range causes {
			t.Run(name, func(t *testing.T) {
				assert.Contains(t, c.AwaitSource(t, name, false).Error, cause)
				c.AwaitError(t, `"`+name+`"`, cause)
				site := c.SiteOn(h.PortFor(name))
				if hasOneBadEntry[name] {
					site.Get(t, "/", h.APIKey("sk_good")).Refused(401, "unknown_key")
					site.Get(t, "/", h.APIKey("sk_offered")).Passes()
				} else {
					site.Get(t, "/", h.APIKey("sk_offered")).Refused(401, "unknown_key")
				}
				site.Get(t, "/", h.APIKey("sk_secret")).Refused(401, "unknown_key")
			})
		}

		require.Error(t, c.TryReload(t, h.Config(sites...)))
		c.SiteOn(h.PortFor("no-name")).Get(t, "/", h.APIKey("sk_offered")).Passes()

		for name := range causes {
			c.ReplaceFile(t, name, h.KeyFile("sk_mended"))
		}
		for name := range causes {
			c.AwaitSource(t, name, true)
			c.SiteOn(h.PortFor(name)).Get(t, "/", h.APIKey("sk_mended")).Passes()
			assert.Equal(t, 1, c.CountErrors(`"api_keys":"`+name+`"`, `"error":`), "%s is logged once", name)
		}
		assert.NotContains(t, c.Log(), "sk_")
	})
}

func TestBrokenKeyFileFailsTheLoad(t *testing.T) {
	h.RunOnce(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, h.Guarded("audience svc:chat"))
		for _, file := range brokenKeyFiles {
			c.WriteFile(t, file.name+".json", file.content)
			err := c.TryReload(t, h.Guarded("api_keys "+file.name+".json"))
			require.ErrorContains(t, err, file.name+".json")
			assert.ErrorContains(t, err, file.cause)
			assert.NotContains(t, err.Error(), "sk_")
		}
		assert.Contains(t, c.LoadError(t, h.Guarded("api_keys absent.json")), "absent.json")
	})
}
