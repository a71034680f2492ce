package tokens

import (
	"encoding/json"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

func TestAudiences(t *testing.T) {
	suite := h.Suite{Global: h.GlobalSecret}
	to := func(audience any) h.Option { return h.Signed(h.Chat("alice").With("aud", audience)) }

	suite.Case("aud is a string or an array", `
		tidepool_auth /a audience svc:a
		tidepool_auth /b audience svc:b
		tidepool_auth /c audience svc:c`, func(t *testing.T, site h.Site) {
		both := to([]string{"svc:a", "svc:b"})
		site.Get(t, "/a", both).Passes()
		site.Get(t, "/b", both).Passes()
		site.Get(t, "/c", both).Refused(401, "wrong_audience")
		site.Get(t, "/a", to("svc:a")).Passes()
		site.Get(t, "/unguarded").Passes()
	})

	suite.Case("it is compared whole and case-sensitively", "tidepool_auth audience svc:a", func(t *testing.T, site h.Site) {
		for _, audience := range []any{"svc:ab", "svc:", "SVC:A", "svc:a svc:b", "svc:a,svc:b", "svc:*", "*", "", []string{}} {
			site.Get(t, "/", to(audience)).Refused(401, "wrong_audience")
		}
		site.Get(t, "/", h.Signed(h.Chat("alice").Without("aud"))).Refused(401, "wrong_audience")
	})

	suite.Case("any one of several is enough", `
		tidepool_auth audience svc:a svc:b
		respond {http.auth.user.audience}`, func(t *testing.T, site h.Site) {
		assert.Equal(t, "svc:a", site.Get(t, "/", to("svc:a")).Is(200).Body)
		assert.Equal(t, "svc:b", site.Get(t, "/", to([]string{"svc:x", "svc:b"})).Is(200).Body)
		site.Get(t, "/", to("svc:x")).Refused(401, "wrong_audience")
	})

	suite.Case("one block serves several hosts", "tidepool_auth audience svc:{labels.1}", func(t *testing.T, site h.Site) {
		app1 := to("svc:app1")
		site.Get(t, "/", app1, h.Host("app1.test")).Passes()
		site.Get(t, "/", app1, h.Host("app2.test")).Refused(401, "wrong_audience")
		site.Get(t, "/", to("svc:app2"), h.Host("app2.test")).Passes()
	})

	suite.Case("an empty placeholder matches nothing",
		"tidepool_auth audience svc:{header.X-Service} {header.X-Service} unset:{no.such.placeholder}", func(t *testing.T, site h.Site) {
			site.Get(t, "/", to("svc:a"), h.Header("X-Service", "a")).Passes()
			for _, audience := range []string{"svc:", "", "unset:", "unset:{no.such.placeholder}"} {
				site.Get(t, "/", to(audience)).Refused(401, "wrong_audience")
			}
		})

	suite.Case("a client's text is not expanded again", "tidepool_auth audience svc:{header.X-Service}", func(t *testing.T, site h.Site) {
		site.Get(t, "/", to("svc:GET"), h.Header("X-Service", "{http.request.method}")).Refused(401, "wrong_audience")
	})

	suite.Run(t)
}

func TestValidity(t *testing.T) {
	suite := h.Suite{Global: h.GlobalSecret + "servers {\nmax_header_size 64KB\n}"}
	with := func(claim string, value any) h.Option { return h.Signed(h.Chat("alice").With(claim, value)) }

	suite.Case("exp, nbf and iat are checked", h.ChatAuth, func(t *testing.T, site h.Site) {
		site.Get(t, "/", with("exp", h.In(-10*time.Second))).Refused(401, "expired")
		site.Get(t, "/", with("exp", 0)).Refused(401, "expired")
		site.Get(t, "/", with("nbf", h.In(time.Minute))).Refused(401, "not_yet_valid")
		site.Get(t, "/", with("iat", h.In(time.Minute))).Refused(401, "not_yet_valid")
		site.Get(t, "/", with("nbf", h.In(-time.Minute))).Passes()
		site.Get(t, "/", h.Signed(h.Chat("alice").Without("exp"))).Refused(401, "malformed")
	})

	suite.Case("the default leeway is a few seconds", h.ChatAuth, func(t *testing.T, site h.Site) {
		site.Get(t, "/", with("exp", h.In(0))).Passes()
		site.Get(t, "/", with("nbf", h.In(4*time.Second))).Passes()
		site.Get(t, "/", with("iat", h.In(4*time.Second))).Passes()
	})

	suite.Case("leeway widens all three", h.ChatAuthWith("leeway 2m"), func(t *testing.T, site h.Site) {
		site.Get(t, "/", with("exp", h.In(-time.Minute))).Passes()
		site.Get(t, "/", with("nbf", h.In(time.Minute))).Passes()
		site.Get(t, "/", with("iat", h.In(time.Minute))).Passes()
		site.Get(t, "/", with("exp", h.In(-3*time.Minute))).Refused(401, "expired")
	})

	suite.Case("a token seen before is held to the clock", h.ChatAuthWith("leeway 0s"), func(t *testing.T, site h.Site) {
		turn := h.In(3 * time.Second)
		ending, beginning := with("exp", turn), with("nbf", turn)
		site.Get(t, "/", ending).Passes()
		site.Get(t, "/", beginning).Refused(401, "not_yet_valid")

		time.Sleep(time.Until(time.Unix(turn, 0).Add(100 * time.Millisecond)))
		site.Get(t, "/", ending).Refused(401, "expired")
		site.Get(t, "/", beginning).Passes()
	})

	suite.Case("times are any JSON number, and nothing else", h.ChatAuth, func(t *testing.T, site h.Site) {
		site.Get(t, "/", with("iat", json.RawMessage("1.7e9"))).Passes()
		site.Get(t, "/", with("exp", json.RawMessage("4102444800.5"))).Passes()
		for _, notNumber := range []any{"4102444800", nil, true, []int{4102444800}} {
			site.Get(t, "/", with("exp", notNumber)).Refused(401, "malformed")
		}
		site.Get(t, "/", with("nbf", "4102444800")).Refused(401, "malformed")
		site.Get(t, "/", with("nbf", json.RawMessage("1e300"))).Blocked().Is(401)
		site.Get(t, "/", with("exp", json.RawMessage("-1e300"))).Blocked().Is(401)
	})

	suite.Case("a forgery is reported before its claims", h.ChatAuth, func(t *testing.T, site h.Site) {
		forged := h.Stranger.Sign(h.Claims("alice", "svc:other").With("exp", 1))
		site.Get(t, "/", h.Bearer(forged)).Refused(401, "bad_signature")
	})

	suite.Case("what is not a JWT is malformed", h.ChatAuth, func(t *testing.T, site h.Site) {
		good := h.SharedKey.Sign(h.Chat("alice"))
		for name, token := range map[string]string{
			"one part":             "opaque",
			"two parts":            strings.TrimSuffix(good, "."+h.SignatureOf(good)),
			"five parts":           good + ".e30.e30",
			"dots alone":           "..",
			"not base64":           "!!!.???.***",
			"not UTF-8":            "\xff\xfe.\xfd.\xfc",
			"header not JSON":      h.Base64URL("header") + good[strings.Index(good, "."):],
			"payload not JSON":     h.SharedKey.SignPayload("payload"),
			"payload not object":   h.SharedKey.SignPayload(`["svc:chat"]`),
			"payload empty":        h.SharedKey.SignPayload(""),
			"payload nested deep":  h.SharedKey.SignPayload(`{"a":` + strings.Repeat("[", 10000)),
			"a critical extension": h.SharedKey.WithHeader("crit", []string{"b64"}).Sign(h.Chat("alice")),
		} {
			t.Run(name, func(t *testing.T) { site.Get(t, "/", h.Bearer(token)).Refused(401, "malformed") })
		}
	})

	suite.Case("tokens end at 16 KiB", h.ChatAuth, func(t *testing.T, site h.Site) {
		padded := func(bytes int) string {
			return h.SharedKey.Sign(h.Chat("alice").With("pad", strings.Repeat("x", bytes)))
		}
		under, over := padded(12100), padded(12200)
		require.LessOrEqual(t, len(under), 16<<10)
		require.Greater(t, len(over), 16<<10)

		site.Get(t, "/", h.Bearer(under)).Passes()
		site.Get(t, "/", h.Bearer(over)).Refused(401, "malformed")
		site.Get(t, "/?token="+over).Refused(401, "malformed")
	})

	suite.Run(t)
}
