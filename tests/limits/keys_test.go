package limits

import (
	"encoding/base64"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

func TestLimitKeys(t *testing.T) {
	suite := h.Suite{Global: h.GlobalSecret + h.TrustLoopback, Env: map[string]string{"A": h.Secret, "B": h.OtherSecret}}
	alice, bob := h.Signed(h.Chat("alice")), h.Signed(h.Chat("bob"))
	home, office := h.NthAddress(1), h.NthAddress(2)

	const twoIssuers = "issuer a {\nsecret {env.A}\n}\nissuer b {\nsecret {env.B}\n}"
	for place, guard := range map[string]func(name, auth string) string{
		"limit": func(name, auth string) string { return h.ChatAuthWith(auth, "limit in_"+name+" 2/h") },
		"tidepool_limit": func(name, auth string) string {
			return "tidepool_limit after_" + name + " 2/h\n" + h.ChatAuthWith(auth)
		},
	} {
		suite.Case(place+" is by user, whatever the token or address", guard("user", ""), func(t *testing.T, site h.Site) {
			assert.Equal(t, 2, h.Drain(t, site, "/", alice, home))
			assert.Equal(t, 0, h.Drain(t, site, "/", h.Signed(h.Chat("alice").With("jti", "another")), office))
			assert.Equal(t, 2, h.Drain(t, site, "/", bob, home))
		})

		suite.Case(place+" is by address with no user", guard("nobody", "public /open"), func(t *testing.T, site h.Site) {
			assert.Equal(t, 2, h.Drain(t, site, "/open", home))
			assert.Equal(t, 0, h.Drain(t, site, "/", h.Signed(h.Chat("").Without("sub")), home))
			assert.Equal(t, 2, h.Drain(t, site, "/", h.Signed(h.Chat("10.1.0.2")), office))
			assert.Equal(t, 2, h.Drain(t, site, "/open", office), "a user named like an address is not that address")
		})

		suite.Case(place+" tells two issuers' users apart", guard("issuers", twoIssuers), func(t *testing.T, site h.Site) {
			assert.Equal(t, 2, h.Drain(t, site, "/", h.Signed(h.Chat("alice").With("iss", "a"))))
			assert.Equal(t, 2, h.Drain(t, site, "/", h.Bearer(h.HMAC(h.OtherSecret).Sign(h.Chat("alice").With("iss", "b")))))
		})
	}

	suite.Case("tidepool_limit knows basic_auth's users", `
		tidepool_limit basic 2/h
		basic_auth {
			alice `+hashOfOpenSesame+`
			bob `+hashOfOpenSesame+`
		}`, func(t *testing.T, site h.Site) {
		for _, user := range []string{"alice", "bob"} {
			login := h.Header("Authorization", "Basic "+base64.StdEncoding.EncodeToString([]byte(user+":open sesame")))
			assert.Equal(t, 2, h.Drain(t, site, "/", login))
		}
	})

	suite.Case("a client cannot name its user", "tidepool_limit unnamed 2/h", func(t *testing.T, site h.Site) {
		assert.Equal(t, 2, h.Drain(t, site, "/", h.Header("X-Authenticated-User", "alice")))
		assert.Equal(t, 0, h.Drain(t, site, "/", h.Header("X-Authenticated-User", "bob")))
	})

	suite.Case("by ip, behind a trusted proxy", h.ChatAuthWith("limit ip 2/h by ip"), func(t *testing.T, site h.Site) {
		assert.Equal(t, 2, h.Drain(t, site, "/", alice, home))
		assert.Equal(t, 0, h.Drain(t, site, "/", bob, home))
		assert.Equal(t, 2, h.Drain(t, site, "/", alice, office))
	})

	suite.Case("IPv6 is grouped by its first 64 bits", "tidepool_limit v6 2/h by ip", func(t *testing.T, site h.Site) {
		assert.Equal(t, 2, h.Drain(t, site, "/", h.ForwardedFor("2001:db8:0:1::1")))
		assert.Equal(t, 0, h.Drain(t, site, "/", h.ForwardedFor("2001:DB8:0:1:ffff:ffff:ffff:ffff")))
		assert.Equal(t, 2, h.Drain(t, site, "/", h.ForwardedFor("2001:db8:0:0::1")))
	})

	suite.Case("a mapped IPv4 address is that address", "tidepool_limit mapped 2/h by ip", func(t *testing.T, site h.Site) {
		assert.Equal(t, 2, h.Drain(t, site, "/", h.ForwardedFor("::ffff:192.0.2.1")))
		assert.Equal(t, 0, h.Drain(t, site, "/", h.ForwardedFor("192.0.2.1")))
		assert.Equal(t, 2, h.Drain(t, site, "/", h.ForwardedFor("::ffff:192.0.2.2")))
	})

	suite.Case("by audience", `
		tidepool_auth {
			audience svc:{path.0}
			limit audience 3/h by audience
		}
		tidepool_limit audience_alone 2/h by audience`, func(t *testing.T, site h.Site) {
		assert.Equal(t, 2, h.Drain(t, site, "/a", h.Signed(h.Claims("alice", "svc:a"))))
		assert.Equal(t, 0, h.Drain(t, site, "/a", h.Signed(h.Claims("bob", "svc:a")), office))
		assert.Equal(t, 2, h.Drain(t, site, "/b", h.Signed(h.Claims("alice", "svc:b"))))
	})

	suite.Case("by all", h.ChatAuthWith("limit all 2/h by all"), func(t *testing.T, site h.Site) {
		assert.Equal(t, 2, h.Drain(t, site, "/", alice, home))
		assert.Equal(t, 0, h.Drain(t, site, "/", bob, office))
	})

	suite.Case("by a claim of the same block", h.ChatAuthWith("claim org org", "limit org 2/h by {http.auth.user.org}"),
		func(t *testing.T, site h.Site) {
			assert.Equal(t, 2, h.Drain(t, site, "/", h.Signed(h.Chat("alice").With("org", "one")), home))
			assert.Equal(t, 0, h.Drain(t, site, "/", h.Signed(h.Chat("bob").With("org", "one")), office))
			assert.Equal(t, 2, h.Drain(t, site, "/", h.Signed(h.Chat("alice").With("org", "two")), home))
		})

	suite.Case("by text with placeholders", "tidepool_limit text 2/h by {method}:{path}", func(t *testing.T, site h.Site) {
		long := "/" + strings.Repeat("x", 8000)
		assert.Equal(t, 2, h.Drain(t, site, long+"a", home))
		assert.Equal(t, 0, h.Drain(t, site, long+"a", office))
		assert.Equal(t, 2, h.Drain(t, site, long+"b", home))
	})

	suite.Case("an empty key falls back to the address", "tidepool_limit team 2/h by {header.X-Team}", func(t *testing.T, site h.Site) {
		assert.Equal(t, 2, h.Drain(t, site, "/", home))
		assert.Equal(t, 2, h.Drain(t, site, "/", office))
		assert.Equal(t, 2, h.Drain(t, site, "/", home, h.Header("X-Team", "red")))
	})

	suite.Case("memory per key does not depend on the count", "tidepool_limit huge 1000000/h by ip\nrespond ok", func(t *testing.T, site h.Site) {
		const keys = 1000
		before := site.Caddy.ResidentBytes(t)
		assert.Equal(t, map[int]int{200: keys}, h.StatusesInParallel(t, site, keys, h.NthAddress))
		// One bit per allowed request would come to 125 KB a key. The rest is room for Caddy's own garbage.
		assert.Less(t, (site.Caddy.ResidentBytes(t)-before)/keys, 64<<10)
	})

	suite.Run(t)
}

const hashOfOpenSesame = "$2a$04$8RuqoBq5hZKeRSq9cf.C1OIMVwi14zkqwPkv.78rTllathaUtjmyu"

func TestLimitKeyCap(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		const flood = 1000
		c.Start(t, h.OneSite("tidepool {\nmax_limit_keys 100\n}\n"+h.TrustLoopback, "tidepool_limit capped 1/h by ip\nrespond ok"))
		site := c.Site()
		early, late := h.ForwardedFor("192.0.2.1"), h.ForwardedFor("192.0.2.2")

		assert.Equal(t, 1, h.Drain(t, site, "/", early))
		assert.Zero(t, c.LogCount("max_limit_keys"))

		statuses := h.StatusesInParallel(t, site, flood, h.NthAddress)
		assert.Equal(t, flood, statuses[200]+statuses[429])
		assert.Positive(t, statuses[429], "keys past the cap share buckets")
		c.AwaitLog(t, "max_limit_keys")
		assert.Less(t, c.LogCount("max_limit_keys"), 10, "the flood does not flood the log")

		assert.Equal(t, 0, h.Drain(t, site, "/", early), "a blocked key stays blocked")
		assert.LessOrEqual(t, h.Drain(t, site, "/", late), 1)
		assert.Equal(t, map[int]int{429: flood}, h.StatusesInParallel(t, site, flood, h.NthAddress), "no key gets a second bucket")
		assert.Equal(t, 0, h.Drain(t, site, "/", late))
	})
}
