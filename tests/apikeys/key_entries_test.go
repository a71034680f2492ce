package apikeys

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

// entry is a member of a key file: the key sk_NAME, with further fields.
func entry(name string, fields ...string) string {
	return fmt.Sprintf(`"sk_%s": {%s}`, name, strings.Join(append([]string{fmt.Sprintf(`"name": %q`, name)}, fields...), ", "))
}

// fileOf has a line for each entry, from line 2 on.
func fileOf(entries ...string) string {
	return "{\n" + strings.Join(entries, ",\n") + "\n}\n"
}

// Each may have been meant to end or to confine its key.
var unknownFields = []string{
	`"suspended_until": "2200-01-01"`, `"allowed_ips": ["192.0.2.1"]`, `"expirse": "2020-01-01"`, `"scope": "read"`,
	`"revoked": true`, `"enabled": false`, `"enabled": true`, `"aud": "svc:a"`, `"read_only": true`, `"team": null`,
}

var badValues = []string{
	`"expires": "soon"`, `"expires": "01/02/2027"`, `"limit": 60`, `"scopes": ["read,admin"]`,
	`"audience": ""`, `"audience": null`, `"audience": []`, `"audience": ["svc:a", 7]`,
	`"expires": "2200-01-01", "Expires": "2020-01-01"`,
}

func TestABadEntryCostsOnlyItself(t *testing.T) {
	edits := map[string]string{
		"no name":   `"sk_edited": {}`,
		"no object": `"sk_edited": "edited"`,
		"twice":     entry("edited") + `, "` + h.Hashed("sk_edited") + `": {"name": "other"}`,
	}
	for _, field := range append(unknownFields, badValues...) {
		edits[field] = entry("edited", field)
	}
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		files, sites := map[string]string{}, []string{}
		for name := range edits {
			file := fmt.Sprintf("keys%d.json", len(files))
			files[name] = file
			c.WriteFile(t, file, h.KeyFile("sk_stays", "sk_edited", "sk_removed"))
			sites = append(sites, h.Service(h.PortFor(file), h.Auth("audience svc:a", "api_keys "+file)))
		}
		c.Start(t, h.Config(sites...))
		sockets := map[string]*h.Socket{}
		for name, file := range files {
			site := c.SiteOn(h.PortFor(file))
			site.Get(t, "/", h.APIKey("sk_edited")).Passes()
			sockets[name] = site.With(h.APIKey("sk_removed")).Dial(t, "/")
			c.ReplaceFile(t, file, fileOf(entry("stays"), edits[name], entry("added")))
		}

		for name, file := range files {
			site := c.SiteOn(h.PortFor(file))
			require.True(t, sockets[name].EndsBy(time.Now().Add(h.FileDelay+h.CloseDelay)), "the removed key's socket stayed open beside %s", name)
			t.Run(name, func(t *testing.T) {
				site.Get(t, "/", h.APIKey("sk_removed")).Refused(401, "unknown_key")
				site.Get(t, "/", h.APIKey("sk_edited")).Refused(401, "unknown_key")
				site.Get(t, "/", h.APIKey("sk_stays")).Passes()
				site.Get(t, "/", h.APIKey("sk_added")).Passes()
				assert.Contains(t, c.AwaitSource(t, file, false).Error, "line 3")
				c.AwaitError(t, file, "line 3")
			})
		}

		for _, file := range files {
			c.ReplaceFile(t, file, h.KeyFile("sk_edited"))
		}
		for _, file := range files {
			c.AwaitSource(t, file, true)
			c.SiteOn(h.PortFor(file)).Get(t, "/", h.APIKey("sk_edited")).Passes()
		}
		assert.NotContains(t, c.Log(), "sk_")
	})
}

func TestUnknownFieldsFailTheLoad(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, h.Guarded("audience svc:chat"))
		load := func(file, field string) error {
			c.WriteFile(t, file, fileOf(entry("good"), entry("secret", field)))
			return c.TryReload(t, h.Guarded("api_keys "+file))
		}
		for index, field := range unknownFields {
			t.Run(field, func(t *testing.T) {
				file := fmt.Sprintf("unknown%d.json", index)
				err := load(file, field)
				for _, advice := range []string{file, "line 3", strings.Split(field, `"`)[1], "disabled", "meta"} {
					require.ErrorContains(t, err, advice)
				}
				assert.NotContains(t, err.Error(), "sk_")
			})
		}
		for index, field := range badValues {
			assert.ErrorContains(t, load(fmt.Sprintf("bad%d.json", index), field), "line 3", field)
		}
		assert.Contains(t, c.Validate(t, h.Guarded("api_keys unknown0.json")).Complaint(), "meta")
	})
}

func TestKnownFields(t *testing.T) {
	statuses := map[string]int{
		`"status": "pending"`: 401, `"status": "trial_ended"`: 401, `"STATUS": "suspended"`: 401,
		`"Disabled": true`: 401, `"isActive": false`: 401, `"IS_ACTIVE": false`: 401,
		`"RevokedAt": "2020-01-01"`: 401, `"deletedat": "2020-01-01"`: 401,
		`"expiresAt": "2020-01-01"`: 401, `"Valid_Until": "2020-01-01"`: 401, `"NOTAFTER": "2020-01-01"`: 401,
		`"status": "active", "disabled": true`: 401, `"expires": "2200-01-01", "not_after": "2020-01-01"`: 401,

		`"status": "active"`: 200, `"Status": "ACTIVE"`: 200, `"disabled": false`: 200, `"is_active": true`: 200,
		`"revoked_at": null`: 200, `"validUntil": "2200-01-01"`: 200,
		`"meta": {"disabled": true, "expires": "2020-01-01", "audience": "svc:b", "key": [null]}`: 200, `"Meta": 7`: 200,
		`"note": "revoked"`: 200, `"Description": "CI"`: 200, `"comment": null`: 200, `"owner": {"id": 7}`: 200, `"email": "a@example.test"`: 200,
	}
	var entries []string
	for fields := range statuses {
		entries = append(entries, entry(h.Base64URL(fields), fields))
	}
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.WriteFile(t, "keys.json", fileOf(entries...))
		c.Start(t, h.Guarded("api_keys keys.json"))
		for fields, status := range statuses {
			assert.Equal(t, status, c.Site().Get(t, "/", h.APIKey("sk_"+h.Base64URL(fields))).Status, fields)
		}
		c.AwaitSource(t, "keys.json", true)
		assert.Zero(t, c.LogCount("Description"), "notes draw no warning")
	})
}

func TestAKeysAudience(t *testing.T) {
	suite := h.Suite{Global: h.GlobalSecret, Files: map[string]string{"keys.json": fileOf(
		entry("a", `"audience": "svc:a"`), entry("both", `"Audience": ["svc:a", "svc:b"]`), entry("any"),
		entry("near", `"audience": ["SVC:A", "svc:", "svc:*", "svc:aa", "svc:a svc:b"]`),
	)}}
	// opens asserts which keys pass, twice, since the second verdict may be a remembered one.
	opens := func(t *testing.T, site h.Site, path string, passing ...string) {
		t.Helper()
		for range 2 {
			var passed []string
			for _, name := range []string{"a", "both", "any", "near"} {
				if reply := site.Get(t, path, h.APIKey("sk_"+name)); reply.Status == 200 {
					passed = append(passed, name)
				} else {
					reply.Refused(401, "wrong_audience")
				}
			}
			assert.Equal(t, passing, passed, path)
		}
	}
	keys := func(lines ...string) string { return h.Auth(append(lines, "api_keys keys.json")...) }

	suite.Case("its own block", keys("audience svc:a"), func(t *testing.T, site h.Site) { opens(t, site, "/", "a", "both", "any") })
	suite.Case("another block", keys("audience svc:b"), func(t *testing.T, site h.Site) { opens(t, site, "/", "both", "any") })
	suite.Case("a block of two", keys("audience svc:c svc:a"), func(t *testing.T, site h.Site) { opens(t, site, "/", "a", "both", "any") })
	suite.Case("a block with none", keys(), func(t *testing.T, site h.Site) { opens(t, site, "/", "any") })
	suite.Case("a placeholder", keys("audience svc:{path.0}"), func(t *testing.T, site h.Site) {
		opens(t, site, "/a/", "a", "both", "any")
		opens(t, site, "/b/", "both", "any")
		opens(t, site, "/", "any")
	})
	suite.Case("a public path", keys("audience svc:b", "public /open"), func(t *testing.T, site h.Site) {
		assert.Empty(t, site.Get(t, "/open", h.APIKey("sk_a")).Passes().User())
		assert.Equal(t, "both", site.Get(t, "/open", h.APIKey("sk_both")).Passes().User())
	})
	suite.Run(t)
}

func TestAKeyForOneRoute(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.WriteFile(t, "keys.json", fileOf(entry("a", `"audience": "svc:a"`), entry("narrowed")))
		c.Start(t, h.Config("http://:{$PORT} {\ntidepool_route path /ws/<name>\n"+h.Auth("audience svc:<name>", "api_keys keys.json")+"tidepool_proxy\n}\n"))
		c.PutRoute(t, "a", h.To(c.Upstream.Address))
		c.PutRoute(t, "b", h.To(c.Upstream.Address))
		site := c.Site()
		site.Get(t, "/ws/a/", h.APIKey("sk_a")).Passes()
		site.Get(t, "/ws/b/", h.APIKey("sk_a")).Refused(401, "wrong_audience")

		t.Log("a key that gains an audience loses its sockets elsewhere")
		kept, lost := site.With(h.APIKey("sk_narrowed")).Dial(t, "/ws/a/"), site.With(h.APIKey("sk_narrowed")).Dial(t, "/ws/b/")
		c.ReplaceFile(t, "keys.json", fileOf(entry("narrowed", `"audience": "svc:a"`)))
		assert.True(t, lost.EndsBy(time.Now().Add(h.FileDelay+h.CloseDelay)), "the socket stayed open")
		assert.NoError(t, kept.Echo())

		t.Log("the commands write an audience, and a rotation keeps it")
		first := printedKey(t, c, "add", "ci", "--aud", "svc:b", "--aud", "svc:c")
		second := printedKey(t, c, "rotate", "ci")
		h.Await(t, "the new key", func() bool { return site.Get(t, "/ws/b/", h.APIKey(second)).Status == 200 })
		site.Get(t, "/ws/b/", h.APIKey(first)).Passes()
		for _, key := range []string{first, second} {
			site.Get(t, "/ws/a/", h.APIKey(key)).Refused(401, "wrong_audience")
		}
		var list struct{ Keys []struct{ Audience []string } }
		require.NoError(t, json.Unmarshal([]byte(c.KeysCLI(t, "list", "--json").Succeeds()), &list))
		require.Len(t, list.Keys, 3)
		assert.Equal(t, []string{"svc:b", "svc:c"}, list.Keys[2].Audience)
	})
}

// An unset variable in a script must not make a key that never expires, or that opens everything.
func TestEmptyFlagsMakeNoKey(t *testing.T) {
	h.RunOnce(t, func(t *testing.T, c *h.Caddy) {
		content := fileOf(entry("ci", `"expires": "2200-01-01"`))
		for _, args := range [][]string{{"add", "new", "--expires", ""}, {"add", "new", "--aud", ""}, {"rotate", "ci", "--expires", ""}} {
			c.WriteFile(t, "keys.json", content)
			c.KeysCLI(t, args...).Fails(strings.TrimPrefix(args[2], "--"))
			assert.Equal(t, content, c.ReadFile(t, "keys.json"))
		}
	})
}
