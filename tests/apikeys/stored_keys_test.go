//go:build slow

package apikeys

import (
	"encoding/json"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

type storedKey struct {
	ID, Key, Name, Limit     string
	Audience, Scopes, Models []string
	Created, Expires         time.Time
	Expired                  bool
	Meta                     any
	LastUsed                 time.Time `json:"last_used"`
}

var (
	chatKey         = h.Object{"name": "ci", "audience": "svc:chat"}
	takesStoredKeys = h.ChatAuthWith("stored_keys")
)

func (k storedKey) path() string { return "/keys/" + k.ID }

func (k storedKey) bearer() h.Option { return h.Bearer(k.Key) }

func callForKey(t *testing.T, c *h.Caddy, status int, method, path string, body h.Object) (key storedKey) {
	t.Helper()
	c.API(t, method, path, body.JSON()).Is(status).Decode(&key)
	return key
}

func createKey(t *testing.T, c *h.Caddy, body h.Object) storedKey {
	t.Helper()
	return callForKey(t, c, 201, http.MethodPost, "/keys", body)
}

func rotateKey(t *testing.T, c *h.Caddy, key storedKey, grace string) storedKey {
	t.Helper()
	return callForKey(t, c, 201, http.MethodPost, key.path()+"/rotate", h.Object{"grace": grace})
}

func patchKey(t *testing.T, c *h.Caddy, key storedKey, changes h.Object) storedKey {
	t.Helper()
	return callForKey(t, c, 200, http.MethodPatch, key.path(), changes)
}

func deleteKey(t *testing.T, c *h.Caddy, key storedKey) {
	t.Helper()
	c.API(t, http.MethodDelete, key.path(), "").Is(204)
}

func getKey(t *testing.T, c *h.Caddy, key storedKey) (found storedKey) {
	t.Helper()
	c.API(t, http.MethodGet, key.path(), "").Is(200).Decode(&found)
	return found
}

func storedKeys(t *testing.T, c *h.Caddy) []storedKey {
	t.Helper()
	var list struct{ Keys []storedKey }
	c.API(t, http.MethodGet, "/keys", "").Is(200).Decode(&list)
	return list.Keys
}

// assertKeptSecret looks in a stopped node's log and state folder.
func assertKeptSecret(t *testing.T, c *h.Caddy, keys ...storedKey) {
	t.Helper()
	files, err := filepath.Glob(filepath.Join(c.StateDir(), "*"))
	require.NoError(t, err)
	all := c.Log()
	for _, file := range files {
		content, err := os.ReadFile(file)
		require.NoError(t, err)
		all += string(content)
	}
	for _, key := range keys {
		assert.True(t, strings.Contains(all, "api_key/"+key.ID), "the search has missed the key's record")
		assert.False(t, strings.Contains(all, strings.TrimPrefix(key.Key, "tpk_")), "the key is there in clear")
	}
}

func TestAStoredKeyFromCreationToDeletion(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, h.Config(
			h.Service("PORT", "log", h.ChatAuthWith("stored_keys", "meter llm")),
			h.Service("PORT_OTHER", "log", h.Auth("audience svc:other", "stored_keys")),
			h.SiteBlock("PORT_API", "log", "tidepool_api {\nadmin_token 7c1f0b9e4a6d2358c0de91ab\n}")))
		assert.Empty(t, storedKeys(t, c))
		meta := map[string]any{"note": "<b>é</b>", "seats": 3.0}
		key := createKey(t, c, chatKey.With("scopes", []string{"read"}).With("models", []string{"small", "llama*"}).With("meta", meta).With("limit", "4/h"))
		wanted := storedKey{
			ID: key.ID, Name: "ci", Audience: []string{"svc:chat"}, Scopes: []string{"read"}, Models: []string{"small", "llama*"},
			Limit: "4/h", Meta: meta, Created: key.Created,
		}
		assert.Equal(t, []storedKey{wanted}, storedKeys(t, c))

		for _, credential := range []h.Option{key.bearer(), h.APIKey(key.Key), h.Basic("anyone", key.Key)} {
			arrival := c.Site().Get(t, "/", credential).Passes()
			assert.Equal(t, []string{"ci", "read"}, []string{arrival.User(), arrival.Header.Get("X-Key-Scopes")})
			assert.Empty(t, arrival.Header.Get("Authorization")+arrival.Header.Get("X-Api-Key"))
		}
		c.Site().Get(t, "/?token="+key.Key).Refused(401, "unknown_key")
		assert.Equal(t, "wrong_audience", c.SiteOn("PORT_OTHER").Get(t, "/", key.bearer()).Code())
		c.SiteOn("PORT_API").Get(t, "/edge/verify?service=chat", key.bearer()).Is(401)
		c.SiteOn("PORT_API").Get(t, "/keys", key.bearer()).Is(401)
		assert.False(t, getKey(t, c, key).LastUsed.IsZero())
		assert.Contains(t, c.API(t, http.MethodGet, "/keys/usage", "").Is(200).Body, key.ID)

		notice := c.TryRevoke(t, "ci").Is(204).Header.Get("X-Tidepool-Notice")
		assert.Contains(t, notice, "caddy tidepool keys revoke ci")
		c.Site().Get(t, "/", key.bearer()).Passes()
		c.Site().Get(t, "/", key.bearer()).Refused(429, "rate_limited")
		changed := patchKey(t, c, key, h.Object{"limit": nil, "scopes": "write"})
		assert.Equal(t, []any{"", "", meta}, []any{changed.Limit, changed.Key, changed.Meta})
		assert.Equal(t, "write", c.Site().Get(t, "/", key.bearer()).Passes().Header.Get("X-Key-Scopes"))

		deleteKey(t, c, key)
		c.Site().Get(t, "/", key.bearer()).Refused(401, "unknown_key")
		assert.Empty(t, storedKeys(t, c))
		c.Stop(t)
		assertKeptSecret(t, c, key)
	})
}

func TestStoredKeysOutliveAStopAndACrash(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, h.GuardedChat("stored_keys"))
		used := createKey(t, c, chatKey)
		c.Site().Get(t, "/", used.bearer()).Passes()
		before := storedKeys(t, c)
		c.Stop(t)
		c.Restart(t)
		assert.Equal(t, before, storedKeys(t, c))

		deleted, narrowed, rotated := createKey(t, c, chatKey), createKey(t, c, chatKey), createKey(t, c, chatKey)
		successor := rotateKey(t, c, rotated, "0s")
		patchKey(t, c, narrowed, h.Object{"audience": "svc:other"})
		deleteKey(t, c, deleted)
		c.Kill(t)
		c.Restart(t)
		c.Site().Get(t, "/", used.bearer()).Passes()
		c.Site().Get(t, "/", successor.bearer()).Passes()
		for code, key := range map[string]storedKey{"unknown_key": deleted, "wrong_audience": narrowed, "expired": rotated} {
			assert.Equal(t, code, c.Site().Get(t, "/", key.bearer()).Code())
		}
		assert.Equal(t, rotated.Created, getKey(t, c, successor).Created)
	})
}

func TestRunningRequestsEndWithTheirStoredKey(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.WriteFile(t, "keys.json", "{}")
		c.Start(t, h.BothProxies("keys.json\nstored_keys"))
		c.PutRoute(t, "chat", h.To(c.Upstream.Address))
		stays := createKey(t, c, chatKey)
		untouched := c.Connect(t, stays.bearer())
		patchKey(t, c, stays, h.Object{"meta": "changed"})
		for _, end := range []func(storedKey){
			func(key storedKey) { deleteKey(t, c, key) },
			func(key storedKey) { patchKey(t, c, key, h.Object{"audience": "svc:other"}) },
			func(key storedKey) { patchKey(t, c, key, h.Object{"expires": "1s"}) },
			func(key storedKey) { rotateKey(t, c, key, "500ms") },
		} {
			key := createKey(t, c, chatKey)
			running := c.Connect(t, key.bearer())
			running.AssertOpen(t)
			end(key)
			running.AssertEndWithin(t, changeTime)
		}
		untouched.AssertOpen(t)
	})
}

func TestAWorkspaceGetsNoStoredKey(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, h.Edge()+h.Service("PORT_CHAT", takesStoredKeys))
		c.PutRoute(t, "open", h.To(c.Upstream.Address).With("public", true))
		key, foreign := createKey(t, c, chatKey), "tpk_"+strings.Repeat("0", 48)
		arrival := c.Site().Get(t, "/ws/open/", h.APIKey(key.Key), h.Header("X-Own", foreign)).Passes()
		assert.Equal(t, []string{"", foreign}, []string{arrival.Header.Get("X-Api-Key"), arrival.Header.Get("X-Own")})
	})
}

func TestBadCallsChangeNoStoredKey(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		assert.Contains(t, c.LoadError(t, h.Guarded("stored_keys")), "add audience")
		c.Start(t, h.GuardedChat("stored_keys"))
		key := createKey(t, c, chatKey)
		before := storedKeys(t, c)
		calls := map[string]string{"/keys": http.MethodPost, key.path(): http.MethodPatch, key.path() + "/rotate": http.MethodPost}
		for path, method := range calls {
			good := h.Object{"scopes": "read"}
			if path == "/keys" {
				good = chatKey
			}
			for field, value := range (h.Object{
				"name": " ci", "audience": []string{}, "scopes": "a,b", "expires": "soon", "limit": "fast",
				"models": []string{"a*b"}, "meta": strings.Repeat("x", 5000), "grace": "-1h", "disabled": true,
			}) {
				assert.Contains(t, c.API(t, method, path, good.With(field, value).JSON()).Is(400).Body, `"message":"`+field+": ")
			}
			for _, body := range []string{"[]", "{", `{"limit":"1/s","limit":null}`, "\xff"} {
				c.API(t, method, path, body).Is(400)
			}
		}
		for _, id := range []string{strings.Repeat("0", 16), "%ff", key.ID + "0", strings.Repeat("x", 40000), key.Key} {
			for _, method := range []string{http.MethodGet, http.MethodPatch, http.MethodDelete} {
				assert.NotContains(t, c.API(t, method, "/keys/"+id, "{}").Is(404).Body, key.Key)
			}
		}
		assert.Equal(t, before, storedKeys(t, c))
	})
}

func TestTheKeysCommandWithNoFile(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, h.GuardedChat("stored_keys", "meter llm"))
		keys := func(args ...string) h.Result { return c.CLI(t, append([]string{"keys"}, args...)...) }
		newKey := func(args ...string) h.Option { return h.Bearer(strings.TrimSpace(keys(args...).Succeeds())) }
		first := newKey("add", "c&i", "--aud", "svc:chat", "--scope", "read", "--model", "small", "--model", "llama*", "--expires", "90d")
		other := newKey("add", "other", "--aud", "svc:chat")
		assert.Equal(t, "c&i", c.Site().Get(t, "/", first).Passes().User())

		keys("add", "c&i", "--aud", "svc:chat").Fails("there is one already")
		keys("add", "new").Fails("needs --aud")
		keys("add", "new", "--aud", "svc:chat", "--model", "").Fails("models: ")
		keys("rotate", "c&i", "--grace", "soon").Fails("grace: ")
		keys("revoke", "other", "--file", "").Fails("--file is empty")
		keys("revoke", "nobody").Fails("none is stored")
		keys("revoke", "").Fails("none is stored")
		keys("revoke", "tpk_"+strings.Repeat("0", 48)).Fails("give its name")

		second := newKey("rotate", "c&i")
		c.Site().Get(t, "/", first).Passes()
		third := newKey("rotate", "c&i", "--grace", "0s", "--scope", "write")
		c.Site().Get(t, "/", first).Refused(401, "expired")
		c.Site().Get(t, "/", second).Refused(401, "expired")
		assert.Equal(t, "write", c.Site().Get(t, "/", third).Passes().Header.Get("X-Key-Scopes"))

		var list struct{ Keys []storedKey }
		require.NoError(t, json.Unmarshal([]byte(keys("list", "--json").Succeeds()), &list))
		require.Len(t, list.Keys, 4)
		assert.Equal(t, []string{"small", "llama*"}, list.Keys[2].Models)
		assert.Equal(t, list.Keys[0].Created, list.Keys[2].Created)
		assert.WithinDuration(t, time.Now().Add(90*24*time.Hour), list.Keys[2].Expires, time.Hour)
		assert.False(t, list.Keys[2].LastUsed.IsZero())
		assert.Equal(t, 2, strings.Count(keys("list").Succeeds(), "(expired)"))

		keys("revoke", "c&i").Succeeds()
		c.Site().Get(t, "/", third).Refused(401, "unknown_key")
		c.Site().Get(t, "/", other).Passes()
		assert.Len(t, storedKeys(t, c), 1)
	})
}

func TestTheModelsOfAKeyInAFile(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		printedKey(t, c, "add", "ci", "--model", "small", "--model", "llama*")
		printedKey(t, c, "rotate", "ci")
		c.KeysCLI(t, "add", "bad", "--model", "a*b").Fails("models: ")
		assert.Equal(t, 2, strings.Count(c.KeysCLI(t, "list").Succeeds(), "small,llama*"))
	})
}
