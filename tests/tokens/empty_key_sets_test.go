package tokens

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

// keylessSets are well-formed, and offer nothing to verify with.
func keylessSets(key h.NamedKey) map[string]string {
	return map[string]string{
		"empty":    `{"keys":[]}`,
		"null":     `{"keys":null}`,
		"indented": "{\r\n  \"keys\": [ ],\r\n  \"note\": \"all withdrawn\"\r\n}\r\n",
		"unusable": h.KeySet(key.JWK().With("kid", key.Kid).With("use", "enc")),
	}
}

func TestAnEmptySetInAFileWithdrawsEveryKey(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		key := h.NewNamedKey("one")
		sets, cached := keylessSets(key), key.Bearer(h.Chat("alice"))
		var sites []string
		for name := range sets {
			c.WriteFile(t, name, h.NamedKeySet(key))
			sites = append(sites, h.Service(h.PortFor(name), h.Auth("audience svc:chat", "public_key "+name)))
		}
		c.Start(t, h.Config(sites...))
		sockets := map[string]*h.Socket{}
		for name, set := range sets {
			sockets[name] = c.SiteOn(h.PortFor(name)).With(cached).Dial(t, "/")
			c.ReplaceFile(t, name, set)
		}

		for name := range sets {
			t.Run(name, func(t *testing.T) {
				site := c.SiteOn(h.PortFor(name))
				assert.True(t, sockets[name].EndsBy(time.Now().Add(h.FileDelay+h.CloseDelay)), "the socket stayed open")
				site.Get(t, "/", cached).Refused(401, "unknown_key")
				site.Get(t, "/", key.Bearer(h.Chat("bob"))).Refused(401, "unknown_key")
				// The block must not fall back to the global keys.
				site.Get(t, "/", h.Signed(h.Chat("bob"))).Refused(401, "unknown_key")
				c.ReplaceFile(t, name, h.NamedKeySet(key))
			})
		}
		for name := range sets {
			h.AwaitStatus(t, c.SiteOn(h.PortFor(name)), 200, cached)
		}
	})
}

func TestAnEmptySetAtAURLWithdrawsEveryKey(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		key := h.NewNamedKey("one")
		sets, cached := keylessSets(key), key.Bearer(h.Chat("alice"))
		issuers, sites := map[string]*issuer{}, []string{}
		for name := range sets {
			issuers[name] = newIssuer(t, text(h.NamedKeySet(key)))
			sites = append(sites, h.Service(h.PortFor(name), issuers[name].auth()))
		}
		c.Start(t, h.Config(sites...))

		for name, set := range sets {
			t.Run(name, func(t *testing.T) {
				c.AwaitSource(t, issuers[name].url, true)
				site := c.SiteOn(h.PortFor(name))
				socket := site.With(cached).Dial(t, "/")
				issuers[name].serve(text(set))
				// An unknown kid has the set fetched at once.
				site.Get(t, "/", h.NewNamedKey("two").Bearer(h.Chat("bob"))).Refused(401, "unknown_key")
				site.Get(t, "/", cached).Refused(401, "unknown_key")
				assert.True(t, socket.EndsBy(time.Now().Add(h.CloseDelay)), "the socket stayed open")
			})
		}
	})
}
