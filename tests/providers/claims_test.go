package providers

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

func sessionOf(t *testing.T, site h.Site, token string) h.Option {
	t.Helper()
	pair, _, _ := strings.Cut(site.Get(t, "/?token="+token, h.Header("Sec-Fetch-Mode", "navigate")).Is(303).Header.Get("Set-Cookie"), ";")
	return h.Header("Cookie", pair)
}

func TestTheClaimOptionsHoldForTokensAndSessions(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, h.Config(
			site("PORT", "audience api", "session", "audience_claim client_id azp", "scope_claim scope roles realm.roles",
				"require_type at+jwt", "require_claim_prefix sub team/ ops/"),
			site("PORT_PLAIN", "audience api", "session"),
		))
		access := h.SharedKey.WithHeader("typ", "Application/AT+JWT")
		claims := h.Claims("team/alice", "account").With("azp", "api").With("uti", "first").With("scope", "a b").With("roles", []string{"b", "read all"}).
			With("realm", h.Object{"roles": h.Object{"c": h.Object{"org": "x"}, "d": true, "no": false, "null": nil, "empty": h.Object{}, "text": ""}})
		token := access.Sign(claims)
		session := sessionOf(t, c.Site(), token)
		for _, credential := range []h.Option{h.Bearer(token), h.Bearer(token), h.Bearer(token), session} {
			assert.Equal(t, "a,b,read all,c,d", c.Site().Get(t, "/", credential).Passes().Header.Get("X-Authenticated-Scopes"))
		}
		c.SiteOn("PORT_PLAIN").Get(t, "/", h.Bearer(token)).Refused(401, "wrong_audience")
		c.Site().Get(t, "/", h.Bearer(access.Sign(claims.With("client_id", "other")))).Refused(401, "wrong_audience")
		c.Site().Get(t, "/", h.Bearer(access.Sign(claims.Without("azp").With("aud", "api")))).Refused(401, "wrong_audience")
		c.Site().Get(t, "/", h.Bearer(access.Sign(claims.With("sub", "teams/alice")))).Refused(403, "claim_mismatch")
		c.Site().Get(t, "/", h.Bearer(h.SharedKey.Sign(claims))).Refused(401, "wrong_type")
		untyped := h.SharedKey.WithHeader("typ", nil).Sign(claims.With("aud", "api").With("tpt", "at+jwt"))
		c.Site().Get(t, "/", sessionOf(t, c.SiteOn("PORT_PLAIN"), untyped)).Refused(401, "wrong_type")

		c.CLI(t, "revoke", "--jti", "first").Succeeds()
		c.Site().Get(t, "/", h.Bearer(token)).Refused(401, "revoked")
		c.Site().Get(t, "/", session).Refused(401, "revoked")
		second := h.Bearer(access.Sign(claims.With("uti", "second")))
		c.Site().Get(t, "/", second).Passes()
		c.CLI(t, "revoke", "--aud", "api").Succeeds()
		c.Site().Get(t, "/", second).Refused(401, "revoked")
	})
}

func TestALogoutTokenIsNoCredential(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, h.Config(site("PORT", "audience api")))
		claims := h.Claims("alice", "api")
		for _, token := range []string{
			h.SharedKey.WithHeader("typ", "logout+jwt").Sign(claims),
			h.SharedKey.WithHeader("typ", "application/Logout+JWT").Sign(claims),
			h.SharedKey.Sign(claims.With("events", h.Object{"http://schemas.openid.net/event/backchannel-logout": h.Object{}})),
		} {
			c.Site().Get(t, "/", h.Bearer(token)).Refused(401, "wrong_type")
		}
	})
}

func TestExplainNamesTheOption(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, h.Config(site("PORT", "audience api", "issuer https://id.test", "require_type JWT", "require_scope admin", "require_claim tid one")))
		good := issuedBy("https://id.test").With("scope", "admin").With("tid", "one")
		for token, want := range map[string]string{
			h.SharedKey.Sign(good): "the token is valid",
			h.SharedKey.Sign(good.Without("aud").With("client_id", "api")):                              "audience_claim client_id",
			h.SharedKey.Sign(good.With("aud", "account").With("azp", "api")):                            "audience_claim azp",
			h.SharedKey.Sign(good.Without("scope").With("realm", h.Object{"roles": []string{"admin"}})): "scope_claim realm.roles",
			h.SharedKey.Sign(good.Without("scope").With("name", "Site admin").With("roles", "admin")):   "scope_claim roles",
			h.SharedKey.WithHeader("typ", "at+jwt").Sign(good):                                          "require_type at+jwt",
			h.SharedKey.Sign(good.With("tid", "two\n}")):                                                `"two\n" among the values of require_claim tid`,
			key.Sign(good.With("iss", "https://other.test")):                                            "oidc https://other.test",
		} {
			var explanation struct{ Message string }
			c.API(t, "POST", "/tokens/explain", h.Object{"token": token}.JSON()).Is(200).Decode(&explanation)
			assert.Contains(t, explanation.Message, want)
		}
	})
}

func TestExplainBlamesTheAudienceWhereABlocksOwnKeyFits(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.WriteFile(t, "own.pem", key.PEM())
		c.Start(t, h.Config(site("PORT", "audience api", "public_key own.pem")))
		var explanation struct{ Code, Message string }
		c.API(t, "POST", "/tokens/explain", h.Object{"token": key.Sign(h.Claims("alice", "account"))}.JSON()).Is(200).Decode(&explanation)
		assert.Equal(t, "wrong_audience", explanation.Code)
		assert.Contains(t, explanation.Message, "audience account")
	})
}

func TestChallengesGuideAClient(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, h.Config(strings.Replace(site("PORT", "audience api", "resource_metadata https://<name>.test/metadata", "require_scope base",
			"allow POST /mcp/* tools:call base", "graphql /graphql", "allow mutation wipe danger"), "tidepool_auth", "tidepool_route host <name>.test\ntidepool_auth", 1)))
		site := c.Site().With(h.Host("alice.test"))
		const metadata = `, resource_metadata="https://alice.test/metadata"`
		challenge := func(reply *h.Reply) string { return strings.Join(reply.Header.Values("WWW-Authenticate"), "\n") }
		assert.Equal(t, `Bearer realm="tidepool"`+metadata, challenge(site.Get(t, "/").Refused(401, "missing")))
		assert.Contains(t, challenge(site.Get(t, "/", h.Bearer("a.b.c")).Is(401)), metadata)

		site = site.With(h.Bearer(h.SharedKey.Sign(h.Claims("alice", "api").With("scope", "base"))))
		assert.Contains(t, challenge(site.Do(t, "POST", "/mcp/x").Refused(403, "insufficient_scope")), `, scope="base tools:call"`+metadata)
		mutation := h.Body("application/json", `{"query":"mutation { wipe }"}`)
		assert.Contains(t, challenge(site.Do(t, "POST", "/graphql", mutation).Is(403)), `, scope="base danger"`)
		assert.NotContains(t, challenge(site.Get(t, "/unmapped").Is(403)), " scope=")
	})
}
