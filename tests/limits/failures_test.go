package limits

import (
	"testing"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

func TestLimitFailures(t *testing.T) {
	suite := h.Suite{Global: h.GlobalSecret + h.TrustLoopback}
	guard := h.ChatAuthWith("limit_failures 3/h", "require_claim sub alice bob", "public /open")
	alice, forged := h.Signed(h.Chat("alice")), h.Bearer(h.Stranger.Sign(h.Chat("alice")))
	useUpFailures := func(t *testing.T, site h.Site) {
		t.Helper()
		for range 3 {
			site.Get(t, "/", forged).Refused(401, "bad_signature")
		}
		site.Get(t, "/", forged).Refused(429, "rate_limited")
	}

	suite.Case("past it, an address gets 429 with no signature checked", guard, func(t *testing.T, site h.Site) {
		guesser := site.With(h.NthAddress(1))
		useUpFailures(t, guesser)
		guesser.Get(t, "/", alice).Refused(429, "rate_limited")
		guesser.Get(t, "/").Refused(429, "rate_limited")
		guesser.Get(t, "/open").Passes()

		site.Get(t, "/", h.NthAddress(2), forged).Refused(401, "bad_signature")
		site.Get(t, "/", h.NthAddress(2), alice).Passes()
	})

	suite.Case("a credential that was already verified still passes", guard, func(t *testing.T, site h.Site) {
		site = site.With(h.NthAddress(3))
		site.Get(t, "/", alice).Passes()
		useUpFailures(t, site)
		assert.Equal(t, map[int]int{200: 200}, h.StatusesInParallel(t, site, 200, h.Always(alice)))
		site.Get(t, "/", h.Signed(h.Chat("bob"))).Refused(429, "rate_limited")
	})

	suite.Case("401 and 403 both count", guard, func(t *testing.T, site h.Site) {
		site = site.With(h.NthAddress(4))
		site.Get(t, "/?token=garbage").Refused(401, "malformed")
		site.Get(t, "/", h.Signed(h.Chat("alice").With("exp", 1))).Refused(401, "expired")
		site.Get(t, "/", h.Signed(h.Chat("mallory"))).Refused(403, "claim_mismatch")
		site.Get(t, "/", forged).Refused(429, "rate_limited")
	})

	suite.Case("only refused requests with a credential count", guard, func(t *testing.T, site h.Site) {
		site = site.With(h.NthAddress(5))
		for range 4 {
			site.Get(t, "/").Refused(401, "missing")
			site.Get(t, "/?token="+h.SharedKey.Sign(h.Chat("alice")), h.Bearer("the-apps-own")).Passes()
			site.Get(t, "/open", forged).Passes()
		}
		useUpFailures(t, site)
	})

	suite.Case("IPv6 is grouped as for limits", guard, func(t *testing.T, site h.Site) {
		useUpFailures(t, site.With(h.ForwardedFor("2001:db8::1")))
		site.Get(t, "/", h.ForwardedFor("2001:db8::2"), forged).Refused(429, "rate_limited")
	})

	suite.Run(t)
}
