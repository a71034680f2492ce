package sessions

import (
	"net/http"
	"net/url"
	"testing"

	h "tidepool.test/auth/tests/harness"
)

// A browser sends a Lax cookie when its user follows a link on any site.
func TestALinkOnAnotherSiteChangesNothing(t *testing.T) {
	const adminToken = "the-admin-bearer-of-the-tests-0123456789"
	suite := h.Suite{Global: h.GlobalSecret, Files: map[string]string{"keys.json": h.Object{apiKey: h.Object{"name": "ci"}}.JSON()}}
	graphQL := appAuth("graphql /graphql", "allow query *", "allow mutation *", "allow GET /", "api_keys keys.json", "admin_token "+adminToken)
	inURL := func(query string) string { return "/graphql?query=" + url.QueryEscape(query) }
	clicking := func(t *testing.T, s h.Site) h.Site {
		return s.With(cookies(signIn(t, s)), h.Navigation, h.Header("Sec-Fetch-Site", "cross-site"))
	}
	const both = "query Look { me } mutation Stop { stop }"

	suite.Case("a mutation in the URL", graphQL, func(t *testing.T, s h.Site) {
		for _, target := range []string{
			inURL("mutation { stop }"), inURL("# a query\nmutation query { stop }"), inURL(both) + "&operationName=Stop",
			inURL("mutation { ...F } fragment F on Mutation { stop }"), "/graphql/?query=%6dutation%7Bstop%7D",
		} {
			clicking(t, s).Get(t, target).Refused(400, "bad_request")
		}
	})

	suite.Case("whatever the credential", graphQL, func(t *testing.T, s h.Site) {
		for _, credential := range []h.Option{cookies(signIn(t, s)), h.Bearer(link("alice", "svc:app")), h.Bearer(apiKey), h.Bearer(adminToken)} {
			s.Get(t, inURL("mutation { stop }"), credential).Refused(400, "bad_request")
			s.Do(t, http.MethodHead, inURL("mutation { stop }"), credential).Blocked().Is(400)
			s.Do(t, http.MethodPost, "/graphql", credential, h.Body("application/json", `{"query":"mutation { stop }"}`)).Passes()
		}
	})

	suite.Case("a query passes", graphQL, func(t *testing.T, s h.Site) {
		for _, target := range []string{inURL("{ me }"), inURL("query mutation { mutation }"), inURL(both) + "&operationName=Look"} {
			clicking(t, s).Get(t, target).Passes()
		}
	})

	suite.Case("another method in the URL", appAuth(), func(t *testing.T, s h.Site) {
		for _, query := range []string{"_method=DELETE", "a=1&_method=post", "%5Fmethod=PUT", "_method=GET&_method=DELETE"} {
			clicking(t, s).Get(t, "/agents/7?"+query).Refused(403, "cross_origin")
		}
		clicking(t, s).Get(t, "/agents/7?payment_method=card").Passes()
		s.Get(t, "/agents/7?_method=DELETE", cookies(signIn(t, s)), h.Navigation, h.Header("Sec-Fetch-Site", "same-origin")).Passes()
	})

	suite.Run(t)
}
