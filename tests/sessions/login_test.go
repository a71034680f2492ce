package sessions

import (
	"testing"

	h "tidepool.test/auth/tests/harness"
)

// Where no audience can be formed no login can help, so a redirect would come back for ever.
func TestLoginWithNoAudience(t *testing.T) {
	const pattern = "tidepool_route path /ws/<name>\n"
	auth := func(audiences string) string {
		return "tidepool_auth {\naudience " + audiences + "\nsession\nshared_origin\nlogin_url https://login.example.test/\n}"
	}
	browser := func(site h.Site) h.Site {
		return site.With(h.Header("Accept", "text/html"), h.Header("Sec-Fetch-Mode", "navigate"), h.Header("Sec-Fetch-Dest", "document"))
	}
	token := h.SharedKey.Sign(h.Claims("alice", "svc:alice"))
	suite := h.Suite{Global: h.GlobalSecret}

	suite.Case("no pattern matches", pattern+auth("svc:<name>"), func(t *testing.T, site h.Site) {
		browser(site).Get(t, "/ws/alice/").Is(302)
		site.Get(t, "/elsewhere").Refused(401, "missing")
		site.Get(t, "/elsewhere", h.Bearer(token)).Refused(401, "wrong_audience")
		site.Get(t, "/elsewhere", h.Handshake()).Refused(401, "missing")
		for _, target := range []string{"/", "/elsewhere", "/ws/", "/elsewhere?token=" + token} {
			browser(site).Get(t, target).Refused(404, "no_route")
		}
	})

	suite.Case("a placeholder is empty", auth("svc:{query.team}"), func(t *testing.T, site h.Site) {
		browser(site).Get(t, "/?team=red").Is(302)
		site.Get(t, "/").Refused(401, "missing")
		browser(site).Get(t, "/").Refused(404, "no_route")
	})

	suite.Case("another audience can be formed", pattern+auth("svc:<name> operator"), func(t *testing.T, site h.Site) {
		browser(site).Get(t, "/elsewhere").Is(302)
	})

	suite.Case("there is no login_url", pattern+"tidepool_auth audience svc:<name>", func(t *testing.T, site h.Site) {
		browser(site).Get(t, "/elsewhere").Refused(401, "missing")
	})

	suite.Run(t)
}
