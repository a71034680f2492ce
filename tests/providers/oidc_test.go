package providers

import (
	"crypto/rand"
	"crypto/rsa"
	"net"
	"net/http"
	"net/url"
	"testing"

	"github.com/oauth2-proxy/mockoidc"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

// provider is an OpenID provider, with what its discovery document says.
type provider struct {
	server *mockoidc.MockOIDC

	Issuer    string `json:"issuer"`
	Authorize string `json:"authorization_endpoint"`
	Token     string `json:"token_endpoint"`
	JWKS      string `json:"jwks_uri"`
}

type grant struct {
	Access string `json:"access_token"`
	ID     string `json:"id_token"`
}

func newProvider(t *testing.T) *provider {
	key, err := rsa.GenerateKey(rand.Reader, 2048)
	require.NoError(t, err)
	server, err := mockoidc.NewServer(key)
	require.NoError(t, err)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	require.NoError(t, server.Start(listener, nil))
	t.Cleanup(func() { _ = server.Server.Close() })

	p := &provider{server: server}
	response, err := http.Get(server.DiscoveryEndpoint())
	require.NoError(t, err)
	h.DecodeResponse(t, response, p)
	return p
}

// login runs the authorization code flow.
func (p *provider) login(t *testing.T, user mockoidc.MockUser) (tokens grant) {
	p.server.QueueUser(&user)
	form := url.Values{
		"client_id": {p.server.ClientID}, "response_type": {"code"}, "scope": {"openid email groups"},
		"redirect_uri": {"http://127.0.0.1/callback"}, "state": {rand.Text()},
	}
	browser := http.Client{CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}
	response, err := browser.Get(p.Authorize + "?" + form.Encode())
	require.NoError(t, err)
	require.NoError(t, response.Body.Close())
	callback, err := response.Location()
	require.NoError(t, err)

	response, err = http.PostForm(p.Token, url.Values{
		"client_id": {p.server.ClientID}, "client_secret": {p.server.ClientSecret},
		"grant_type": {"authorization_code"}, "code": {callback.Query().Get("code")},
	})
	require.NoError(t, err)
	h.DecodeResponse(t, response, &tokens)
	return tokens
}

func TestOpenIDProvider(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		idp, other := newProvider(t), newProvider(t)
		trust := "audience " + idp.server.ClientID + "\nissuer " + idp.Issuer + " {\njwks " + idp.JWKS + "\n}"
		c.Start(t, h.Config(
			h.Service("PORT", h.Auth(trust)),
			h.Service("PORT_STAFF", h.Auth(trust, "user_claim email", "require_claim groups ops", "claim groups groups X-Groups")),
			h.Service("PORT_OTHER_CLIENT", h.Auth("audience another-client", "jwks "+idp.JWKS)),
		))
		site, staff := c.Site(), c.SiteOn("PORT_STAFF")
		jane := mockoidc.MockUser{Subject: "1001", Email: "jane@example.com", Groups: []string{"ops", "design"}}
		janes := idp.login(t, jane)
		joes := idp.login(t, mockoidc.MockUser{Subject: "1002", Email: "joe@example.com", Groups: []string{"sales"}})

		assert.Equal(t, "1001", site.Get(t, "/", h.Bearer(janes.Access)).Passes().User())
		arrival := staff.Get(t, "/", h.Bearer(janes.ID)).Passes()
		assert.Equal(t, "jane@example.com", arrival.User())
		assert.Equal(t, "ops,design", arrival.Header.Get("X-Groups"))
		staff.Get(t, "/", h.Bearer(joes.ID)).Refused(403, "claim_mismatch")
		c.SiteOn("PORT_OTHER_CLIENT").Get(t, "/", h.Bearer(janes.ID)).Refused(401, "wrong_audience")

		other.server.ClientID = idp.server.ClientID
		site.Get(t, "/", h.Bearer(other.login(t, jane).Access)).Refused(401, "wrong_issuer")

		idp.server.FastForward(-2 * idp.server.AccessTTL)
		site.Get(t, "/", h.Bearer(idp.login(t, jane).Access)).Refused(401, "expired")

		c.Revoke(t, "sub", "1001")
		site.Get(t, "/", h.Bearer(janes.Access)).Refused(401, "revoked")
		staff.Get(t, "/", h.Bearer(janes.ID)).Refused(401, "revoked")
		site.Get(t, "/", h.Bearer(joes.Access)).Passes()
	})
}

func TestDiscoveryFollowsAProvidersNewKey(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		idp, other := newProvider(t), newProvider(t)
		other.server.ClientID = idp.server.ClientID
		c.Start(t, h.Guarded("audience "+idp.server.ClientID, "oidc "+idp.Issuer))
		c.AwaitSource(t, idp.Issuer, true)
		user := mockoidc.MockUser{Subject: "1001"}
		before := h.Bearer(idp.login(t, user).Access)
		assert.Equal(t, "1001", c.Site().Get(t, "/", before).Passes().User())
		c.Site().Get(t, "/", h.Bearer(other.login(t, user).Access)).Refused(401, "wrong_issuer")

		var err error
		idp.server.Keypair, err = mockoidc.RandomKeypair(2048)
		require.NoError(t, err)
		c.Site().Get(t, "/", h.Bearer(idp.login(t, user).Access)).Passes()
		c.Site().Get(t, "/", before).Refused(401, "unknown_key")
	})
}
