package credentials

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

// keylessSets are well-formed, and offer nothing to verify with.
func keylessSets(key namedKey) map[string]string {
	return map[string]string{
		"empty":    `{"keys":[]}`,
		"null":     `{"keys":null}`,
		"indented": "{\r\n  \"keys\": [ ],\r\n  \"note\": \"all withdrawn\"\r\n}\r\n",
		"unusable": h.KeySet(key.JWK().With("kid", key.kid).With("use", "enc")),
	}
}

func TestAnEmptySetInAFileWithdrawsEveryKey(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		key := newKey("one")
		sets, cached := keylessSets(key), key.bearer(chat("alice"))
		var sites []string
		for name := range sets {
			c.WriteFile(t, name, keySet(key))
			sites = append(sites, siteOn(portFor(name), auth("audience svc:chat", "public_key "+name)))
		}
		c.Start(t, config(sites...))
		sockets := map[string]*h.Socket{}
		for name, set := range sets {
			sockets[name] = c.SiteOn(portFor(name)).With(cached).Dial(t, "/")
			c.ReplaceFile(t, name, set)
		}

		for name := range sets {
			t.Run(name, func(t *testing.T) {
				site := c.SiteOn(portFor(name))
				assert.True(t, sockets[name].EndsBy(time.Now().Add(fileDelay+closeDelay)), "the socket stayed open")
				site.Get(t, "/", cached).Refused(401, "unknown_key")
				site.Get(t, "/", key.bearer(chat("bob"))).Refused(401, "unknown_key")
				// The block must not fall back to the global keys.
				site.Get(t, "/", signed(chat("bob"))).Refused(401, "unknown_key")
				c.ReplaceFile(t, name, keySet(key))
			})
		}
		for name := range sets {
			awaitStatus(t, c.SiteOn(portFor(name)), 200, cached)
		}
	})
}

func TestAnEmptySetAtAURLWithdrawsEveryKey(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		key := newKey("one")
		sets, cached := keylessSets(key), key.bearer(chat("alice"))
		issuers, sites := map[string]*issuer{}, []string{}
		for name := range sets {
			issuers[name] = newIssuer(t, text(keySet(key)))
			sites = append(sites, siteOn(portFor(name), issuers[name].auth()))
		}
		c.Start(t, config(sites...))

		for name, set := range sets {
			t.Run(name, func(t *testing.T) {
				awaitSource(t, c, issuers[name].url, true)
				site := c.SiteOn(portFor(name))
				socket := site.With(cached).Dial(t, "/")
				issuers[name].serve(text(set))
				// An unknown kid has the set fetched at once.
				site.Get(t, "/", newKey("two").bearer(chat("bob"))).Refused(401, "unknown_key")
				site.Get(t, "/", cached).Refused(401, "unknown_key")
				assert.True(t, socket.EndsBy(time.Now().Add(closeDelay)), "the socket stayed open")
			})
		}
	})
}
