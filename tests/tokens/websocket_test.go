package tokens

import (
	"testing"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

func TestWebSockets(t *testing.T) {
	suite := h.Suite{Global: h.GlobalSecret}
	alice := h.SharedKey.Sign(h.Chat("alice"))

	suite.Case("with a bearer or a query token", h.ChatAuth, func(t *testing.T, site h.Site) {
		for _, socket := range []*h.Socket{site.With(h.Bearer(alice)).Dial(t, "/ws"), site.Dial(t, "/ws?token="+alice)} {
			assert.NoError(t, socket.Echo())
			assert.Empty(t, socket.Subprotocol())
			assert.Equal(t, "alice", socket.Arrival.User())
			assert.Equal(t, "/ws", socket.Arrival.Target)
			assert.NotContains(t, socket.Arrival.Header, "Authorization")
		}
	})

	for form, entry := range map[string]string{"a bare JWT": alice, "a Kubernetes entry": h.K8sPrefix + h.Base64URL(alice)} {
		suite.Case(form+" as the only subprotocol is named in the 101", h.ChatAuth, func(t *testing.T, site h.Site) {
			socket := site.Dial(t, "/", entry)
			assert.NoError(t, socket.Echo())
			assert.Equal(t, "alice", socket.Arrival.User())
			assert.NotContains(t, socket.Arrival.Header, "Sec-Websocket-Protocol")

			reply := site.Get(t, "/", h.Handshake(), h.Subprotocols(entry)).Is(101)
			assert.Equal(t, []string{entry}, reply.Header.Values("Sec-WebSocket-Protocol"))
		})

		suite.Case(form+" beside other subprotocols leaves them as they are", h.ChatAuth, func(t *testing.T, site h.Site) {
			for sent, want := range map[string]string{
				entry + ", chat":                     "chat",
				"chat," + entry:                      "chat",
				"chat, " + entry + ", v4.channel.io": "chat, v4.channel.io",
				"chat,Two,  three," + entry:          "chat,Two,  three",
			} {
				reply := site.Get(t, "/", h.Handshake(), h.Subprotocols(sent))
				assert.Equal(t, []string{want}, reply.Passes().Header.Values("Sec-WebSocket-Protocol"))
				assert.Equal(t, []string{"chat"}, reply.Header.Values("Sec-WebSocket-Protocol"))
			}
		})
	}

	suite.Case("the list may span header lines", h.ChatAuth, func(t *testing.T, site h.Site) {
		reply := site.Get(t, "/", h.Handshake(), h.Subprotocols(alice), h.Subprotocols("chat"))
		assert.Equal(t, []string{"chat"}, reply.Passes().Header.Values("Sec-WebSocket-Protocol"))
		assert.Equal(t, []string{"chat"}, reply.Header.Values("Sec-WebSocket-Protocol"))
	})

	suite.Case("a bad handshake is refused before the upgrade", h.ChatAuth, func(t *testing.T, site h.Site) {
		site = site.With(h.Handshake())
		elsewhere := h.SharedKey.Sign(h.Claims("alice", "svc:other"))
		site.Get(t, "/").Refused(401, "missing")
		site.Get(t, "/", h.Subprotocols("chat, v4.channel.io")).Refused(401, "missing")
		site.Get(t, "/", h.Subprotocols("v4.channel.io, "+elsewhere)).Refused(401, "wrong_audience")
		site.Get(t, "/", h.Subprotocols(h.K8sPrefix+h.Base64URL(h.Stranger.Sign(h.Chat("alice"))))).Refused(401, "bad_signature")
		site.Get(t, "/", h.Subprotocols(h.K8sPrefix+"!")).Blocked().Is(401)
		site.Get(t, "/", h.Subprotocols(",,")).Refused(401, "missing")
	})

	suite.Case("from websocket alone", h.ChatAuthWith("from websocket"), func(t *testing.T, site h.Site) {
		assert.NoError(t, site.Dial(t, "/", "chat", alice).Echo())
		site.Get(t, "/", h.Handshake(), h.Bearer(alice)).Refused(401, "missing")
	})

	suite.Case("a limit counts the handshake, not the messages", h.ChatAuthWith("limit sockets 2/h"), func(t *testing.T, site h.Site) {
		first := site.Dial(t, "/", alice)
		for range 5 {
			assert.NoError(t, first.Echo())
		}
		site.Dial(t, "/", alice)
		site.Get(t, "/", h.Handshake(), h.Subprotocols(alice)).Refused(429, "rate_limited")
		assert.NoError(t, first.Echo())
	})

	suite.Run(t)
}
