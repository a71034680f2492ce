package credentials

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

// bothProxies guards reverse_proxy on {$PORT}, and tidepool_proxy on {$PORT_ROUTED}.
func bothProxies(keyFile string) string {
	guard := auth("audience svc:chat", "api_keys "+keyFile)
	return config(
		"http://:{$PORT} {\n"+guard+"reverse_proxy {$UPSTREAM} {\nstream_close_delay 1h\n}\n}\n",
		"http://:{$PORT_ROUTED} {\ntidepool_route path /ws/<name>\n"+guard+"tidepool_proxy\n}\n")
}

func startBothProxies(t *testing.T, c *h.Caddy) {
	c.WriteFile(t, "keys.json", keyFile("sk_goes", "sk_stays"))
	c.Start(t, bothProxies("keys.json"))
	c.PutRoute(t, "chat", h.To(c.Upstream.Address))
}

// connections are one credential's sockets and streams, through both proxies.
type connections struct {
	sockets map[string]*h.Socket
	streams map[string]*h.Stream
}

func connect(t *testing.T, c *h.Caddy, credential h.Option) connections {
	t.Helper()
	plain, routed := c.Site().With(credential), c.SiteOn("PORT_ROUTED").With(credential)
	return connections{
		sockets: map[string]*h.Socket{"plain socket": plain.Dial(t, "/"), "routed socket": routed.Dial(t, "/ws/chat/")},
		streams: map[string]*h.Stream{
			"plain stream":  plain.Stream(t, "/stream", h.Header("Accept", "text/event-stream")),
			"routed stream": routed.Stream(t, "/ws/chat/stream"),
		},
	}
}

func (all connections) assertOpen(t *testing.T) {
	t.Helper()
	for name, socket := range all.sockets {
		assert.NoError(t, socket.Echo(), name)
	}
	for name, stream := range all.streams {
		assert.NoError(t, stream.Flows(), name)
	}
}

func (all connections) assertEndWithin(t *testing.T, delay time.Duration) {
	t.Helper()
	deadline := time.Now().Add(delay)
	for name, socket := range all.sockets {
		assert.True(t, socket.EndsBy(deadline), name)
	}
	for name, stream := range all.streams {
		assert.True(t, stream.EndsBy(deadline), name)
	}
}

func TestRevocationClosesSockets(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		startBothProxies(t, c)
		first := mintChat(t, c, "alice")
		byID, bySubject := connect(t, c, h.Bearer(first)), connect(t, c, h.Bearer(mintChat(t, c, "alice")))
		byAudience, keyed := connect(t, c, h.Bearer(mintChat(t, c, "bob"))), connect(t, c, apiKey("sk_stays"))

		revoke(t, c, "jti", claimsOf(t, first).ID)
		byID.assertEndWithin(t, closeDelay)
		bySubject.assertOpen(t)

		revoke(t, c, "sub", "alice")
		bySubject.assertEndWithin(t, closeDelay)
		renewed := connect(t, c, h.Bearer(mintChat(t, c, "alice")))
		revoke(t, c, "sub", "somebody else")
		byAudience.assertOpen(t)
		renewed.assertOpen(t)

		c.CLI(t, "revoke", "--aud", "svc:chat").Succeeds()
		byAudience.assertEndWithin(t, closeDelay)
		renewed.assertEndWithin(t, closeDelay)
		keyed.assertOpen(t)
	})
}

func TestSocketsOfAnEarlierConfigClose(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		startBothProxies(t, c)
		revoked, removed := connect(t, c, signed(chat("alice"))), connect(t, c, apiKey("sk_goes"))
		spared, kept := connect(t, c, signed(chat("bob"))), connect(t, c, apiKey("sk_stays"))
		c.Reload(t, bothProxies("keys.json"))
		c.Reload(t, bothProxies("keys.json"))
		revoked.assertOpen(t)

		revoke(t, c, "sub", "alice")
		revoked.assertEndWithin(t, closeDelay)
		removed.assertOpen(t)

		c.ReplaceFile(t, "keys.json", keyFile("sk_stays"))
		removed.assertEndWithin(t, closeDelay)
		spared.assertOpen(t)
		kept.assertOpen(t)
	})
}

func TestRemovingAKeyClosesItsSockets(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		startBothProxies(t, c)
		goes, stays := connect(t, c, apiKey("sk_goes")), connect(t, c, basic("", "sk_stays"))
		token := connect(t, c, signed(chat("goes")))

		c.WriteFile(t, "keys.json", "")
		awaitSource(t, c, "keys.json", false)
		goes.assertOpen(t)

		c.ReplaceFile(t, "keys.json", h.Object{hashed("sk_stays"): h.Object{"name": "stays"}}.JSON())
		goes.assertEndWithin(t, closeDelay)
		stays.assertOpen(t)

		c.ReplaceFile(t, "keys.json", "{}")
		stays.assertEndWithin(t, closeDelay)
		token.assertOpen(t)
	})
}

func TestRemovingAKeyFromAMovedFileClosesItsSockets(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		startBothProxies(t, c)
		goes := connect(t, c, apiKey("sk_goes"))
		c.WriteFile(t, "moved.json", c.ReadFile(t, "keys.json"))
		c.Reload(t, bothProxies("moved.json"))

		c.ReplaceFile(t, "keys.json", "{}")
		c.ReplaceFile(t, "moved.json", "{}")
		awaitStatus(t, c.Site(), 401, apiKey("sk_goes"))
		goes.assertEndWithin(t, closeDelay)
	})
}
