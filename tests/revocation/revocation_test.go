package revocation

import (
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

func claimsOf(t *testing.T, token string) (claims jwt.RegisteredClaims) {
	t.Helper()
	_, _, err := jwt.NewParser().ParseUnverified(token, &claims)
	require.NoError(t, err)
	return claims
}

// assertRevokes checks that a revocation ends some tokens and spares others, all of them cached.
func assertRevokes(t *testing.T, site h.Site, claim, value string, hit, spared []h.Object) {
	t.Helper()
	for _, claims := range slices.Concat(hit, spared) {
		site.Get(t, "/", h.Signed(claims)).Passes()
	}
	site.Caddy.Revoke(t, claim, value)
	for _, claims := range hit {
		// Often enough to reach every copy of the core.
		for range 8 {
			site.Get(t, "/", h.Signed(claims)).Refused(401, "revoked")
		}
		site.Get(t, "/", h.Signed(claims.With("never", "cached"))).Refused(401, "revoked")
	}
	for _, claims := range spared {
		site.Get(t, "/", h.Signed(claims)).Passes()
	}
}

func TestRevocation(t *testing.T) {
	suite := h.Suite{Global: h.GlobalSecret, Files: map[string]string{"keys.json": h.KeyFile("sk_kim")}}
	chatAuth := h.Auth("audience svc:chat svc:old", "leeway 1h")

	suite.Case("by jti", chatAuth, func(t *testing.T, site h.Site) {
		assertRevokes(t, site, "jti", "42",
			[]h.Object{h.Chat("a").With("jti", "42"), h.Chat("a").With("jti", 42), h.Chat("b").With("jti", "42").With("iat", h.In(time.Minute))},
			[]h.Object{h.Chat("a").With("jti", "420"), h.Chat("a"), h.Chat("42")})
	})

	suite.Case("by subject", chatAuth, func(t *testing.T, site h.Site) {
		assertRevokes(t, site, "sub", "bob",
			[]h.Object{h.Chat("bob"), h.Chat("bob").With("iat", h.In(-time.Minute)), h.Chat("bob").With("iss", "https://other.test"), h.Claims("bob", "svc:old"),
				// It was seen before the revocation, so its date is wrong.
				h.Chat("bob").With("iat", h.In(time.Minute))},
			[]h.Object{h.Chat("Bob"), h.Chat("bobby"), h.Chat("carol").With("jti", "bob")})
		site.Get(t, "/", h.Signed(h.Chat("bob").With("iat", h.In(2*time.Minute)))).Passes()
	})

	suite.Case("by audience", chatAuth, func(t *testing.T, site h.Site) {
		assertRevokes(t, site, "aud", "svc:old",
			[]h.Object{h.Claims("dave", "svc:old"), h.Chat("dave").With("aud", []string{"svc:chat", "svc:old"})},
			[]h.Object{h.Chat("dave")})
		site.Get(t, "/", h.Signed(h.Claims("dave", "svc:old").With("iat", h.In(time.Minute)))).Passes()
	})

	suite.Case("however the subject is spelt", chatAuth, func(t *testing.T, site h.Site) {
		for spelling, value := range map[string]string{
			`"\u0065rin"`: "erin", `9007199254740993`: "9007199254740993", `"https:\/\/idp.test/Zoë 1"`: "https://idp.test/Zoë 1",
		} {
			assertRevokes(t, site, "sub", value, []h.Object{h.Chat("").With("sub", json.RawMessage(spelling))}, nil)
		}
	})

	suite.Case("with user_claim", h.Auth("audience svc:chat", "user_claim email"), func(t *testing.T, site h.Site) {
		assertRevokes(t, site, "sub", "1001", []h.Object{h.Chat("1001").With("email", "fay@example.com")}, nil)
		assertRevokes(t, site, "sub", "gus@example.com", []h.Object{h.Chat("1002").With("email", "gus@example.com")}, nil)
	})

	suite.Case("keys are spared", h.Auth("api_keys keys.json", "admin_token "+h.AdminToken), func(t *testing.T, site h.Site) {
		for user, key := range map[string]string{"kim": "sk_kim", "tidepool:admin": h.AdminToken} {
			site.Caddy.Revoke(t, "sub", user)
			site.Get(t, "/", h.Bearer(key)).Passes()
		}
	})

	suite.Case("on a public path", h.Auth("audience svc:chat", "public /open"), func(t *testing.T, site h.Site) {
		site.Caddy.Revoke(t, "sub", "hal")
		assert.Empty(t, site.Get(t, "/open", h.Signed(h.Chat("hal"))).Passes().User())
	})

	suite.Case("within one second", chatAuth, func(t *testing.T, site h.Site) {
		round := 0
		h.Await(t, "a round that fits into one second", func() bool {
			round++
			user := fmt.Sprint("ivy", round)
			before := site.Caddy.MintFor(t, user, "svc:chat")
			site.Caddy.Revoke(t, "sub", user)
			after := site.Caddy.MintFor(t, user, "svc:chat")
			site.Get(t, "/", h.Bearer(before)).Refused(401, "revoked")
			site.Get(t, "/", h.Bearer(after)).Passes()

			second := claimsOf(t, before).IssuedAt.Unix()
			if claimsOf(t, after).IssuedAt.Unix() != second {
				return false
			}
			site.Get(t, "/", h.Signed(h.Chat(user).With("iat", second))).Refused(401, "revoked")
			site.Get(t, "/", h.Signed(h.Chat(user).With("iat", float64(second)+0.999))).Refused(401, "revoked")
			site.Get(t, "/", h.Signed(h.Chat(user).With("iat", second+1))).Passes()

			site.Caddy.Revoke(t, "sub", user)
			site.Get(t, "/", h.Bearer(after)).Refused(401, "revoked")
			return true
		})
	})

	suite.Case("until", chatAuth, func(t *testing.T, site h.Site) {
		site.Caddy.Revoke(t, "sub", "banned")
		until := time.Now().Add(2 * time.Second)
		for _, user := range []string{"banned", "paused"} {
			site.Caddy.API(t, http.MethodPost, "/revocations", h.Object{"sub": user, "until": until}.JSON()).Is(204)
		}
		paused := h.Signed(h.Chat("paused"))
		h.Await(t, "the revocation to end", func() bool { return site.Get(t, "/", paused).Status == 200 })
		assert.False(t, time.Now().Before(until))
		site.Get(t, "/", h.Signed(h.Chat("banned"))).Refused(401, "revoked")
	})

	suite.Case("bad requests", chatAuth, func(t *testing.T, site h.Site) {
		before := site.Caddy.Status(t).Counts
		for _, body := range []string{
			``, `{}`, `[]`, `{"sub":"zed"`, `{"sub":""}`, `{"sub":null}`, `{"sub":["zed"]}`, `{"user":"zed"}`,
			`{"sub":"zed","jti":"1"}`, `{"sub":"zed","sub":"amy"}`, `{"sub":"` + strings.Repeat("z", 40_000) + `"}`,
			`{"sub":"zed","until":"tomorrow"}`, `{"sub":"zed","until":"2020-01-01T00:00:00Z"}`,
		} {
			assert.Equal(t, "bad_request", site.Caddy.API(t, http.MethodPost, "/revocations", body).Is(400).Code())
		}
		assert.Equal(t, before, site.Caddy.Status(t).Counts)
		site.Get(t, "/", h.Signed(h.Chat("zed"))).Passes()
	})

	suite.Case("through a site's API", "tidepool_api /revocations {\nadmin_token "+h.AdminToken+"\n}\ntidepool_auth / audience svc:chat", func(t *testing.T, site h.Site) {
		token, body := h.Signed(h.Chat("lee")), h.JSONBody(`{"sub":"lee"}`)
		site.Do(t, http.MethodPost, "/revocations", body, h.Operator("admin")).Is(401)
		site.Get(t, "/", token).Passes()
		site.Do(t, http.MethodPost, "/revocations", body, h.Bearer(h.AdminToken)).Is(204)
		site.Get(t, "/", token).Refused(401, "revoked")
	})

	suite.Run(t)
}

func TestRevokeCommand(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.CLI(t, "revoke", "--sub", "alice").Fails(c.Admin().Address)
		c.Start(t, h.Guarded("audience svc:chat"))
		first, second, bobs := c.MintFor(t, "alice", "svc:chat"), c.MintFor(t, "alice", "svc:chat"), c.MintFor(t, "bob", "svc:chat")
		for _, step := range []struct {
			token string
			flags []string
		}{
			{first, []string{"--jti", claimsOf(t, first).ID}},
			{second, []string{"--sub", "alice"}},
			{bobs, []string{"--aud", "svc:chat", "--until", time.Now().Add(time.Hour).Format(time.RFC3339)}},
		} {
			c.Site().Get(t, "/", h.Bearer(step.token)).Passes()
			c.CLI(t, append([]string{"revoke"}, step.flags...)...).Succeeds()
			c.Site().Get(t, "/", h.Bearer(step.token)).Refused(401, "revoked")
		}
		c.CLI(t, "explain", first).Fails("revoked")
		c.CLI(t, "revoke").Fails("exactly one")
		c.CLI(t, "revoke", "--sub", "a", "--aud", "b").Fails("exactly one")
		c.CLI(t, "revoke", "--sub", "a", "--until", "soon").Fails("RFC 3339")
	})
}

func TestRevocationsLast(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		caddyfile := h.Guarded("audience svc:chat svc:old")
		c.Start(t, caddyfile)
		var revoked, renewed []string
		for i, interrupt := range []func(){
			func() { c.Reload(t, caddyfile) },
			func() { c.Restart(t) },
			func() { c.Kill(t); c.Restart(t) },
		} {
			user := fmt.Sprint("https://idp.test/users/", i)
			byID, byAudience := c.MintFor(t, "alice", "svc:chat"), c.Mint(t, h.Object{"actor": "bob", "audience": "svc:old"})
			revoked = append(revoked, byID, byAudience, c.MintFor(t, user, "svc:chat"))
			c.Revoke(t, "jti", claimsOf(t, byID).ID)
			c.Revoke(t, "aud", "svc:old")
			c.Revoke(t, "sub", user)
			renewed = append(renewed, c.MintFor(t, user, "svc:chat"))

			interrupt()
			for _, token := range revoked {
				c.Site().Get(t, "/", h.Bearer(token)).Refused(401, "revoked")
			}
			for _, token := range renewed {
				c.Site().Get(t, "/", h.Bearer(token)).Passes()
			}
		}
		assert.Equal(t, 7, c.Status(t).Counts.Revocations)
	})
}

func TestRevocationThatCannotBeStoredIsNotAcknowledged(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, h.Guarded("audience svc:chat"))
		c.WriteFile(t, "home/data/caddy/tidepool", "a file where the state folder belongs")
		reply := c.API(t, http.MethodPost, "/revocations", `{"sub":"alice"}`)
		assert.GreaterOrEqual(t, reply.Status, 500, "%v", reply)
		assert.Contains(t, reply.Body, c.StateDir())
	})
}
