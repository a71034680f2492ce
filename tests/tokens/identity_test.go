package tokens

import (
	"encoding/json"
	"net/http"
	"testing"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

var identityHeaders = []string{
	"X-Authenticated-User", "X-Authenticated-Scopes", "X-Authenticated-Method", "X-Key-Name", "X-Key-Scopes", "X-Role",
}

// identityOf lists the identity headers that arrived with a value.
func identityOf(arrival *h.Arrival) http.Header {
	identity := http.Header{}
	for _, name := range identityHeaders {
		for _, value := range arrival.Header.Values(name) {
			if value != "" {
				identity.Add(name, value)
			}
		}
	}
	return identity
}

func preflight(t *testing.T, site h.Site, options ...h.Option) *h.Reply {
	t.Helper()
	return site.With(h.Header("Origin", "https://app.test"), h.Header("Access-Control-Request-Method", "PUT")).
		Do(t, http.MethodOptions, "/", options...)
}

func TestIdentity(t *testing.T) {
	suite := h.Suite{Global: h.GlobalSecret}
	operator := h.Chat("alice").With("scope", "read write").With("role", "ops")
	operatorIdentity := http.Header{
		"X-Authenticated-User":   {"alice"},
		"X-Authenticated-Scopes": {"read,write"},
		"X-Authenticated-Method": {"jwt"},
		"X-Role":                 {"ops"},
	}
	guard := h.ChatAuthWith("claim role role X-Role", "public /open", "allow_preflight")

	suite.Case("placeholders", guard+`respond "{http.auth.user.id}|{http.auth.user.scopes}|`+
		`{http.auth.user.audience}|{http.auth.user.method}|{http.auth.user.role}"`, func(t *testing.T, site h.Site) {
		assert.Equal(t, "alice|read,write|svc:chat|jwt|ops", site.Get(t, "/", h.Signed(operator)).Is(200).Body)
		assert.Equal(t, "bob||svc:chat|jwt|", site.Get(t, "/", h.Signed(h.Chat("bob"))).Is(200).Body)
		assert.Equal(t, "|||public|", site.Get(t, "/open").Is(200).Body)
	})

	suite.Case("a client's own identity headers never get through", guard, func(t *testing.T, site h.Site) {
		for _, name := range identityHeaders {
			site = site.With(h.Header(name, "forged"), h.Header(name, "twice"))
		}
		site = site.With(h.Header("x-authenticated-user", "lower case"))

		assert.Equal(t, operatorIdentity, identityOf(site.Get(t, "/", h.Signed(operator)).Passes()))
		assert.Equal(t, http.Header{"X-Authenticated-Method": {"jwt"}},
			identityOf(site.Get(t, "/", h.Signed(h.Chat("").Without("sub"))).Passes()))
		assert.Equal(t, http.Header{"X-Authenticated-Method": {"public"}}, identityOf(site.Get(t, "/open").Passes()))
		assert.Empty(t, identityOf(preflight(t, site).Passes()))
	})

	suite.Case("naming them in Connection does not remove the edge's", guard, func(t *testing.T, site h.Site) {
		site = site.With(
			h.Header("Connection", "X-Authenticated-User,x-authenticated-scopes, X-Hop"),
			h.Header("Connection", " X-AUTHENTICATED-METHOD , X-Role"),
			h.Header("X-Hop", "for the edge alone"),
		)
		arrival := site.Get(t, "/", h.Signed(operator)).Passes()
		assert.Equal(t, operatorIdentity, identityOf(arrival))
		assert.NotContains(t, arrival.Header, "X-Hop")
		assert.Equal(t, operatorIdentity, identityOf(site.Get(t, "/", h.Signed(operator), h.Handshake()).Is(101).Passes()))
		assert.Equal(t, "public", site.Get(t, "/open").Passes().Header.Get("X-Authenticated-Method"))
	})

	suite.Case("the user id arrives as it was signed", h.ChatAuth, func(t *testing.T, site h.Site) {
		number := h.Chat("").With("sub", json.RawMessage("9007199254740993"))
		assert.Equal(t, "9007199254740993", site.Get(t, "/", h.Signed(number)).Passes().User())
		for _, user := range []string{"auth0|a b@x.test", "zoë", "{env.HOME}"} {
			assert.Equal(t, user, site.Get(t, "/", h.Signed(h.Chat(user))).Passes().User())
		}
	})

	suite.Case("a user id that could pass for another is malformed", h.ChatAuth, func(t *testing.T, site h.Site) {
		for _, user := range []string{"alice\r\nX-Role: root", "alice\x00", "alice\t", " alice", "alice ", "tidepool:admin"} {
			site.Get(t, "/", h.Signed(h.Chat(user))).Refused(401, "malformed")
		}
	})

	suite.Case("user_claim", h.ChatAuthWith("user_claim email"), func(t *testing.T, site h.Site) {
		assert.Equal(t, "a@x.test", site.Get(t, "/", h.Signed(h.Chat("alice").With("email", "a@x.test"))).Passes().User())
		site.Get(t, "/", h.Signed(h.Chat("alice"))).Refused(401, "malformed")
		site.Get(t, "/", h.Signed(h.Chat("alice").With("email", "tidepool:admin"))).Refused(401, "malformed")
	})

	suite.Case("scopes come from scope or scp", h.ChatAuth, func(t *testing.T, site h.Site) {
		for _, claim := range []string{"scope", "scp"} {
			for _, scopes := range []any{"read write", " read  write ", []string{"read", "write"}, "read x,admin write"} {
				arrival := site.Get(t, "/", h.Signed(h.Chat("alice").With(claim, scopes))).Passes()
				assert.Equal(t, "read,write", arrival.Header.Get("X-Authenticated-Scopes"), "%s: %q", claim, scopes)
			}
		}
	})

	suite.Case("claims are named by path or pointer", h.ChatAuthWith(
		"claim user.role role X-Role",
		"claim /https:~1~1x.example~1tenant tenant X-Tenant",
		"claim groups groups X-Groups",
		"claim account account X-Account",
		"claim verified verified X-Verified",
	), func(t *testing.T, site h.Site) {
		claims := nestedClaims().With("account", json.RawMessage("9007199254740993")).With("verified", true)
		header := site.Get(t, "/", h.Signed(claims)).Passes().Header
		assert.Equal(t, "ops", header.Get("X-Role"))
		assert.Equal(t, "t1", header.Get("X-Tenant"))
		assert.Equal(t, "a,b", header.Get("X-Groups"))
		assert.Equal(t, "9007199254740993", header.Get("X-Account"))
		assert.Equal(t, "true", header.Get("X-Verified"))
	})

	suite.Case("a claim's text is only ever text", guard+`request_header X-Copy "[{http.auth.user.role}]"`, func(t *testing.T, site h.Site) {
		sent := func(claims h.Object) http.Header { return site.Get(t, "/", h.Signed(claims)).Passes().Header }
		assert.Equal(t, "a%0D%0AX-Injected: 1", sent(h.Chat("alice").With("role", "a\r\nX-Injected: 1")).Get("X-Role"))
		assert.Equal(t, "[{env.HOME}]", sent(h.Chat("alice").With("role", "{env.HOME}")).Get("X-Copy"))
		assert.Equal(t, "[]", sent(h.Chat("alice")).Get("X-Copy"))
	})

	suite.Run(t)
}

func nestedClaims() h.Object {
	return h.Chat("alice").
		With("user", h.Object{"role": "ops"}).
		With("https://x.example/tenant", "t1").
		With("groups", []string{"a", "b"})
}

func TestAnElementOfAClaimStaysOne(t *testing.T) {
	suite := h.Suite{Global: h.GlobalSecret}
	suite.Case("groups", h.ChatAuthWith("claim groups groups X-Groups"), func(t *testing.T, site h.Site) {
		for wanted, groups := range map[string]any{
			"guests%2Cadmins":            []string{"guests,admins"},
			"guests,%20admins,admins%20": []string{"guests", " admins", "admins "},
			"%2561dmins,100%":            []string{"%61dmins", "100%"},
			`{"a":"x%2Cadmins%2Cy"}`:     []h.Object{{"a": "x,admins,y"}},
			"Doe, Jane%20":               "Doe, Jane%20",
		} {
			assert.Equal(t, wanted, site.Get(t, "/", h.Signed(h.Chat("alice").With("groups", groups))).Passes().Header.Get("X-Groups"))
		}
	})
	suite.Run(t)
}
