//go:build slow

package apikeys

import (
	"os"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

// unreadableGrace is how long the last good keys of an unreadable file stay.
const unreadableGrace = 5 * time.Second

// deleted stands for the content of a file that is gone.
const deleted = "\x00deleted"

func spoil(t *testing.T, c *h.Caddy, name, content string) {
	t.Helper()
	if content == deleted {
		require.NoError(t, os.Remove(c.Path(name)))
	} else {
		c.ReplaceFile(t, name, content)
	}
}

func TestAKeyFileStaysUnreadable(t *testing.T) {
	stays, goes := entry("stays", `"scopes": ["read"]`), entry("goes", `"scopes": ["read"]`)
	// sk_goes passes in none of them, and sk_stays in those that hold its entry.
	files := map[string]string{
		"comma":         "{\n" + stays + ",\n}\n",
		"missing-comma": "{\n" + stays + "\n" + entry("added") + "\n}\n",
		"cut-off":       "{\n" + stays + ",\n" + strings.TrimSuffix(goes, "}"),
		"slashes":       "{\n" + stays + ",\n// " + goes + "\n}\n",
		"hash":          "{\n" + stays + ",\n  # " + goes + "\n}\n",
		"stars":         "{\n" + stays + ",\n/*\n" + goes + "\n*/\n}\n",
		"disabled":      "{\n" + stays + ",\n" + entry("goes", `"scopes": ["read"]`, `"disabled": true`) + ",\n}\n",
		"python":        "{\n" + stays + ",\n" + entry("goes", `"scopes": ["read"]`, `"disabled": True`) + "\n}\n",
		"renamed":       "{\n" + stays + ",\n" + strings.Replace(goes, "sk_goes", "old_sk_goes", 1) + ",\n}\n",
		"emptied":       "",
		"blank":         "\n",
		"null":          "null\n",
		"array":         "[]\n",
		"deleted":       deleted,
	}
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		var sites []string
		for name := range files {
			c.WriteFile(t, name, fileOf(stays, goes))
			sites = append(sites, h.Service(h.PortFor(name), h.Auth("api_keys "+name)))
		}
		c.Start(t, h.Config(sites...))
		kept, lost := map[string]*h.Socket{}, map[string]*h.Socket{}
		for name := range files {
			site := c.SiteOn(h.PortFor(name))
			kept[name], lost[name] = site.With(h.APIKey("sk_stays")).Dial(t, "/"), site.With(h.APIKey("sk_goes")).Dial(t, "/")
		}

		spoiled := time.Now()
		for name, content := range files {
			spoil(t, c, name, content)
		}
		for name := range files {
			c.AwaitSource(t, name, false)
			if reply := c.SiteOn(h.PortFor(name)).Get(t, "/", h.APIKey("sk_goes")); time.Since(spoiled) < unreadableGrace {
				reply.Passes()
			}
		}

		time.Sleep(time.Until(spoiled.Add(unreadableGrace + h.FileDelay)))
		for name, content := range files {
			t.Run(name, func(t *testing.T) {
				site := c.SiteOn(h.PortFor(name))
				site.Get(t, "/", h.APIKey("sk_goes")).Refused(401, "unknown_key")
				assert.True(t, lost[name].EndsBy(time.Now().Add(h.CloseDelay)), "the socket stayed open")
				site.Get(t, "/", h.APIKey("sk_added")).Refused(401, "unknown_key")
				if strings.Contains(content, stays) {
					assert.Equal(t, "read", site.Get(t, "/", h.APIKey("sk_stays")).Passes().Header.Get("X-Key-Scopes"))
					assert.NoError(t, kept[name].Echo())
				} else {
					site.Get(t, "/", h.APIKey("sk_stays")).Refused(401, "unknown_key")
				}
				assert.NotEmpty(t, c.AwaitSource(t, name, false).Error)
			})
		}

		t.Log("a further edit that leaves the file broken holds too")
		c.ReplaceFile(t, "comma", "{\n,\n}\n")
		assert.True(t, kept["comma"].EndsBy(time.Now().Add(h.FileDelay+h.CloseDelay)), "the socket stayed open")

		for name := range files {
			c.ReplaceFile(t, name, fileOf(stays, goes))
		}
		for name := range files {
			c.AwaitSource(t, name, true)
			c.SiteOn(h.PortFor(name)).Get(t, "/", h.APIKey("sk_goes")).Passes()
		}
		assert.NotContains(t, c.Log(), "sk_")
	})
}

func TestNeitherRewritesNorReloadsRenewTheGrace(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.WriteFile(t, "keys.json", fileOf(entry("stays"), entry("goes")))
		c.Start(t, h.Guarded("api_keys keys.json"))
		socket := c.Site().With(h.APIKey("sk_goes")).Dial(t, "/")

		deadline := time.Now().Add(unreadableGrace + h.FileDelay + h.CloseDelay)
		keepReplacing(t, c.Path("keys.json"), "{\n"+entry("stays")+",\n}")
		c.AwaitSource(t, "keys.json", false)
		require.Error(t, c.TryReload(t, h.Guarded("api_keys keys.json")))
		assert.True(t, socket.EndsBy(deadline), "the socket stayed open")
		c.Site().Get(t, "/", h.APIKey("sk_goes")).Refused(401, "unknown_key")
		c.Site().Get(t, "/", h.APIKey("sk_stays")).Passes()
	})
}

// An editor may delete a file before it writes the new one.
func TestABriefGapInAFileEndsNothing(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		key := h.NewNamedKey("one")
		files := map[string]string{"keys.json": h.KeyFile("sk_ci"), "issuer.pem": key.PEM()}
		for name, content := range files {
			c.WriteFile(t, name, content)
		}
		c.Start(t, h.Guarded("audience svc:chat", "api_keys keys.json", "public_key issuer.pem"))
		sockets := []*h.Socket{c.Site().With(h.APIKey("sk_ci")).Dial(t, "/"), c.Site().With(key.Bearer(h.Chat("alice"))).Dial(t, "/")}

		// The second gap comes when the first one's grace would be over.
		for _, pause := range []time.Duration{unreadableGrace + h.CloseDelay, 0} {
			for name, content := range files {
				spoil(t, c, name, deleted)
				c.AwaitSource(t, name, false)
				c.ReplaceFile(t, name, content)
				c.AwaitSource(t, name, true)
			}
			time.Sleep(pause)
			for _, socket := range sockets {
				assert.NoError(t, socket.Echo())
			}
		}
	})
}

func TestAPublicKeyFileStaysUnreadable(t *testing.T) {
	key := h.NewNamedKey("one")
	files := map[string]string{"deleted": deleted, "emptied": "", "blank": " \n", "half": key.PEM()[:100], "comma": `{"keys":[,]}`}
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.WriteFile(t, "keys.json", h.KeyFile("sk_ci"))
		var sites []string
		for name := range files {
			c.WriteFile(t, name, key.PEM())
			sites = append(sites, h.Service(h.PortFor(name), h.Auth("audience svc:chat", "public_key "+name, `secret "`+h.Secret+`"`, "api_keys keys.json", "public /health")))
		}
		c.Start(t, h.Config(sites...))
		cached, sockets := key.Bearer(h.Chat("alice")), map[string]*h.Socket{}
		for name := range files {
			sockets[name] = c.SiteOn(h.PortFor(name)).With(cached).Dial(t, "/")
		}
		for name, content := range files {
			spoil(t, c, name, content)
		}

		time.Sleep(unreadableGrace + h.FileDelay)
		for name := range files {
			t.Run(name, func(t *testing.T) {
				site := c.SiteOn(h.PortFor(name))
				site.Get(t, "/", cached).Refused(503, "unavailable")
				site.Get(t, "/", key.Bearer(h.Chat("bob"))).Refused(503, "unavailable")
				assert.True(t, sockets[name].EndsBy(time.Now().Add(h.CloseDelay)), "the socket stayed open")
				site.Get(t, "/", h.Signed(h.Chat("bob"))).Passes()
				site.Get(t, "/", h.APIKey("sk_ci")).Passes()
				site.Get(t, "/health").Passes()
			})
		}

		for name := range files {
			c.ReplaceFile(t, name, key.PEM())
		}
		for name := range files {
			c.AwaitSource(t, name, true)
			c.SiteOn(h.PortFor(name)).Get(t, "/", cached).Passes()
		}
	})
}
