package tokens

import (
	"net/http"
	"testing"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

const verifier = "http://:{$PORT} {\ntidepool_api {\nadmin_token " + h.AdminToken + "\n}\n}\n"

func TestEdgeVerify(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		key := h.NewNamedKey("one")
		idp := newIssuer(t, text(h.NamedKeySet(key)))
		c.Start(t, "{\ntidepool {\nsecret \""+h.Secret+"\"\njwks "+idp.url+"\n}\n}\n"+verifier)
		const target = "/edge/verify?service=chat"
		site, token := c.Site(), h.SharedKey.Sign(h.Chat("alice").With("scope", "read write"))

		for _, source := range []h.Option{h.Bearer(token), h.Header("X-Forwarded-Uri", "/page?a=1&token="+token), h.Subprotocols("chat.v1, " + token)} {
			header := site.Get(t, target, source).Is(200).Header
			assert.Equal(t, "alice", header.Get("X-Authenticated-User"))
			assert.Equal(t, "read,write", header.Get("X-Authenticated-Scopes"))
			assert.Equal(t, "jwt", header.Get("X-Authenticated-Method"))
		}
		header := site.Get(t, target, key.Bearer(h.Chat("bob")), h.Header("X-Authenticated-Scopes", "admin")).Is(200).Header
		assert.Equal(t, []string{""}, header.Values("X-Authenticated-Scopes"))
		assert.Equal(t, "no-store", header.Get("Cache-Control"))

		site.Get(t, target).Refused(401, "missing")
		site.Get(t, target, h.Bearer(h.AdminToken)).Refused(401, "malformed")
		site.Get(t, target, h.Operator("admin")).Refused(401, "wrong_audience")
		site.Get(t, target, h.Signed(h.Chat("alice").With("exp", 1))).Refused(401, "expired")
		site.Get(t, target, h.Signed(h.Claims("alice", "svc:mail")), h.Header("X-Forwarded-Uri", "/?service=mail")).Refused(401, "wrong_audience")

		site = site.With(h.Bearer(token))
		for _, service := range []string{"mail", "Chat", "cha", "*", "chat%20", "{http.request.uri.query.s}&s=chat"} {
			site.Get(t, "/edge/verify?service="+service).Refused(401, "wrong_audience")
		}
		for _, query := range []string{"", "service=", "service=mail&service=chat"} {
			site.Get(t, "/edge/verify?"+query).Refused(400, "bad_request")
		}
		for _, path := range []string{"/edge/verify/../../status", "/edge/verify/status", "/status"} {
			assert.Contains(t, []int{400, 401}, site.Get(t, path+"?service=chat").Status, path)
		}
		c.API(t, http.MethodGet, target, "", h.Bearer(token)).Is(404)
	})
}

func TestBehindForwardAuth(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, h.Config(verifier))
		front := h.New(t, c.Bridge)
		front.Start(t, h.Service("PORT", "forward_auth "+c.Site().Address+` {
			uri /edge/verify?service=chat
			copy_headers X-Authenticated-User X-Authenticated-Scopes X-Authenticated-Method
		}`))
		site, token := front.Site(), c.MintFor(t, "alice", "svc:chat")

		arrival := site.Do(t, http.MethodPost, "/send?service=mail", h.Bearer(token), h.JSONBody(`{"a":1}`),
			h.Header("X-Authenticated-User", "root"), h.Header("X-Authenticated-Scopes", "admin")).Passes()
		assert.Equal(t, "alice", arrival.User())
		assert.Empty(t, arrival.Header.Get("X-Authenticated-Scopes"))
		assert.Equal(t, `{"a":1}`, string(arrival.Body))
		site.Get(t, "/page?token="+token).Passes()

		for _, socket := range []*h.Socket{
			site.With(h.Bearer(token)).Dial(t, "/"),
			site.Dial(t, "/?token="+token),
			site.Dial(t, "/", "chat.v1", token),
			site.Dial(t, "/", "chat.v1", h.K8sPrefix+h.Base64URL(token)),
		} {
			assert.Equal(t, "alice", socket.Arrival.User())
			assert.NoError(t, socket.Echo())
		}

		site.Get(t, "/").Refused(401, "missing")
		site.Get(t, "/", h.Handshake()).Refused(401, "missing")
		site.Get(t, "/?service=mail", h.Signed(h.Claims("alice", "svc:mail"))).Refused(401, "wrong_audience")
		c.Revoke(t, "sub", "alice")
		site.Get(t, "/?token="+token, h.Handshake()).Refused(401, "revoked")
		assert.NotContains(t, c.Log(), token)
	})
}
