package revocation

import (
	"testing"

	h "tidepool.test/auth/tests/harness"
)

func TestRevocationClosesSockets(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.StartBothProxies(t)
		first := c.MintFor(t, "alice", "svc:chat")
		byID, bySubject := c.Connect(t, h.Bearer(first)), c.Connect(t, h.Bearer(c.MintFor(t, "alice", "svc:chat")))
		byAudience, keyed := c.Connect(t, h.Bearer(c.MintFor(t, "bob", "svc:chat"))), c.Connect(t, h.APIKey("sk_stays"))

		c.Revoke(t, "jti", claimsOf(t, first).ID)
		byID.AssertEndWithin(t, h.CloseDelay)
		bySubject.AssertOpen(t)

		c.Revoke(t, "sub", "alice")
		bySubject.AssertEndWithin(t, h.CloseDelay)
		renewed := c.Connect(t, h.Bearer(c.MintFor(t, "alice", "svc:chat")))
		c.Revoke(t, "sub", "somebody else")
		byAudience.AssertOpen(t)
		renewed.AssertOpen(t)

		c.CLI(t, "revoke", "--aud", "svc:chat").Succeeds()
		byAudience.AssertEndWithin(t, h.CloseDelay)
		renewed.AssertEndWithin(t, h.CloseDelay)
		keyed.AssertOpen(t)
	})
}

func TestSocketsOfAnEarlierConfigClose(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.StartBothProxies(t)
		revoked, removed := c.Connect(t, h.Signed(h.Chat("alice"))), c.Connect(t, h.APIKey("sk_goes"))
		spared, kept := c.Connect(t, h.Signed(h.Chat("bob"))), c.Connect(t, h.APIKey("sk_stays"))
		c.Reload(t, h.BothProxies("keys.json"))
		c.Reload(t, h.BothProxies("keys.json"))
		revoked.AssertOpen(t)

		c.Revoke(t, "sub", "alice")
		revoked.AssertEndWithin(t, h.CloseDelay)
		removed.AssertOpen(t)

		c.ReplaceFile(t, "keys.json", h.KeyFile("sk_stays"))
		removed.AssertEndWithin(t, h.CloseDelay)
		spared.AssertOpen(t)
		kept.AssertOpen(t)
	})
}

func TestRemovingAKeyClosesItsSockets(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.StartBothProxies(t)
		goes, stays := c.Connect(t, h.APIKey("sk_goes")), c.Connect(t, h.Basic("", "sk_stays"))
		token := c.Connect(t, h.Signed(h.Chat("goes")))

		c.WriteFile(t, "keys.json", "")
		c.AwaitSource(t, "keys.json", false)
		goes.AssertOpen(t)

		c.ReplaceFile(t, "keys.json", h.Object{h.Hashed("sk_stays"): h.Object{"name": "stays"}}.JSON())
		goes.AssertEndWithin(t, h.CloseDelay)
		stays.AssertOpen(t)

		c.ReplaceFile(t, "keys.json", "{}")
		stays.AssertEndWithin(t, h.CloseDelay)
		token.AssertOpen(t)
	})
}

func TestRemovingAKeyFromAMovedFileClosesItsSockets(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.StartBothProxies(t)
		goes := c.Connect(t, h.APIKey("sk_goes"))
		c.WriteFile(t, "moved.json", c.ReadFile(t, "keys.json"))
		c.Reload(t, h.BothProxies("moved.json"))

		c.ReplaceFile(t, "keys.json", "{}")
		c.ReplaceFile(t, "moved.json", "{}")
		h.AwaitStatus(t, c.Site(), 401, h.APIKey("sk_goes"))
		goes.AssertEndWithin(t, h.CloseDelay)
	})
}
