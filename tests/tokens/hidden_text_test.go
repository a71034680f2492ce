package tokens

import (
	"testing"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

// Some servers break a line at these or trim them, and a log viewer reorders the text after others.
func TestForwardedClaimsAreEncoded(t *testing.T) {
	suite := h.Suite{Global: h.GlobalSecret}
	suite.Case("in the header", h.ChatAuthWith("claim name name X-Name"), func(t *testing.T, site h.Site) {
		for claim, want := range map[string]string{
			"a\u0085b":       "a%C2%85b",
			"a\u0080\u009fb": "a%C2%80%C2%9Fb",
			"a\u2028\u2029b": "a%E2%80%A8%E2%80%A9b",
			"a\u202a\u202eb": "a%E2%80%AA%E2%80%AEb",
			"a\u2066\u2069b": "a%E2%81%A6%E2%81%A9b",
			" admin":         "%20admin",
			"admin ":         "admin%20",
			" ":              "%20",
			"a\r\nb":         "a%0D%0Ab",
			"Zoë de 山田":      "Zoë de 山田",
		} {
			token := h.SharedKey.Sign(h.Claims("alice", "svc:chat").With("name", claim))
			assert.Equal(t, want, site.Get(t, "/", h.Bearer(token)).Passes().Header.Get("X-Name"), "%+q", claim)
		}
	})
	suite.Run(t)
}
