package sessions

import (
	"encoding/base64"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

func TestLinks(t *testing.T) {
	suite := h.Suite{Global: h.GlobalSecret}

	suite.Case("a link becomes a cookie and a clean URL", appAuth(), func(t *testing.T, s h.Site) {
		token := h.SharedKey.Sign(claims("alice", "svc:app").With("scope", "read write"))
		reply := s.Get(t, "/a%2Fb/?x=1%202&token="+token+"&y=%26", h.Navigation).Is(303).Blocked()
		assert.Equal(t, "/a%2Fb/?x=1%202&y=%26", reply.Header.Get("Location"))
		assert.Equal(t, "no-store", reply.Header.Get("Cache-Control"))

		set := setCookies(t, reply.Header)
		require.Len(t, set, 1)
		assert.Equal(t, "tidepool_session="+set[0].Value+"; Path=/; Max-Age=43200; HttpOnly; SameSite=Lax", set[0].Raw)

		arrival := s.Get(t, "/asset.js", cookies(pair(set[0]))).Passes()
		assert.Equal(t, "alice", arrival.User())
		assert.Equal(t, "read,write", arrival.Header.Get("X-Authenticated-Scopes"))
		assert.Equal(t, "session", arrival.Header.Get("X-Authenticated-Method"))
		assert.NotContains(t, arrival.Header, "Cookie")
		assert.NoError(t, s.With(cookies(pair(set[0]))).Dial(t, "/socket").Echo())
	})

	suite.Case("only a page navigation makes a session", appAuth(), func(t *testing.T, s h.Site) {
		token, html := link("alice", "svc:app"), h.Header("Accept", "text/html,application/xhtml+xml;q=0.9")
		assert.Equal(t, "/", s.Get(t, "/?token="+token, html).Is(303).Header.Get("Location"))

		for name, reply := range map[string]*h.Reply{
			"curl":            s.Get(t, "/?token="+token, h.Header("Accept", "*/*")),
			"a fetch of HTML": s.Get(t, "/?token="+token, html, h.Header("Sec-Fetch-Mode", "cors")),
			"a form":          s.Do(t, http.MethodPost, "/?token="+token, h.Navigation),
			"a socket":        s.Get(t, "/?token="+token, html, h.Handshake()),
			"a bearer":        s.Get(t, "/", h.Navigation, h.Bearer(token)),
		} {
			assert.Equal(t, "/", reply.Passes().Target, name)
			assert.Empty(t, reply.Header.Values("Set-Cookie"), name)
		}
	})

	suite.Case("a refused link makes no session", appAuth("require_scope ide"), func(t *testing.T, s h.Site) {
		good := claims("alice", "svc:app").With("scope", "ide")
		for code, token := range map[string]string{
			"expired":            h.SharedKey.Sign(good.With("exp", h.In(-time.Hour))),
			"wrong_audience":     h.SharedKey.Sign(good.With("aud", "svc:other")),
			"bad_signature":      h.HMAC("another " + h.Secret).Sign(good),
			"insufficient_scope": h.SharedKey.Sign(good.Without("scope")),
		} {
			reply := s.Get(t, "/?token="+token, h.Navigation).Blocked()
			assert.Equal(t, code, reply.Code())
			assert.Empty(t, reply.Header.Values("Set-Cookie"), code)
		}
	})

	suite.Case("a link over the limit makes no session", appAuth("limit links 1/h"), func(t *testing.T, s h.Site) {
		signIn(t, s)
		reply := s.Get(t, "/?token="+link("alice", "svc:app"), h.Navigation).Refused(429, "rate_limited")
		assert.Empty(t, reply.Header.Values("Location"))
		assert.Empty(t, reply.Header.Values("Set-Cookie"))
	})

	suite.Case("a session outlives its link", appAuth("leeway 0s"), func(t *testing.T, s h.Site) {
		token := h.SharedKey.Sign(claims("alice", "svc:app").With("exp", h.In(slack)))
		session := pair(redeem(t, s, "/", token))
		h.Await(t, "the link to expire", func() bool { return s.Get(t, "/", h.Bearer(token)).Status == 401 })
		s.Get(t, "/", cookies(session)).Passes()
	})

	suite.Case("a session cannot renew itself", appAuth(), func(t *testing.T, s h.Site) {
		cookie := redeem(t, s, "/", link("alice", "svc:app"))
		for _, target := range []string{"/", "/?token=" + cookie.Value} {
			reply := s.Get(t, target, h.Navigation, cookies(pair(cookie)))
			reply.Passes()
			assert.Empty(t, reply.Header.Values("Set-Cookie"))
		}
	})

	suite.Case("a new link replaces the session", appAuth(), func(t *testing.T, s h.Site) {
		second := redeem(t, s, "/", link("bob", "svc:app"), cookies(signIn(t, s)))
		assert.Equal(t, "bob", s.Get(t, "/", cookies(pair(second))).Passes().User())
	})

	everySource := appAuth("from bearer", "from basic", "from websocket", "from query token", "from header X-Token", "from cookie jwt")
	suite.Case("a session is no token", everySource, func(t *testing.T, s h.Site) {
		cookie := redeem(t, s, "/", link("alice", "svc:app"))
		s.Get(t, "/", cookies(pair(cookie))).Passes() // so that it is in the cache
		_, payloadAndMAC, _ := strings.Cut(cookie.Value, ".")
		for _, text := range []string{cookie.Value, h.Base64URL(`{"alg":"HS256"}`) + "." + payloadAndMAC} {
			s.Get(t, "/?token="+text, h.Navigation).Is(401).Blocked()
			for _, carrier := range []h.Option{
				h.Bearer(text), h.Basic("user", text), h.Header("X-Token", text), cookies("jwt=" + text),
				h.Subprotocols("base64url.bearer.authorization.k8s.io." + h.Base64URL(text)),
			} {
				s.Get(t, "/", carrier).Is(401).Blocked()
			}
		}
	})

	suite.Case("a token is no session", appAuth(), func(t *testing.T, s h.Site) {
		token := link("alice", "svc:app")
		s.Get(t, "/", h.Bearer(token)).Passes() // so that it is in the cache
		_, payloadAndMAC, _ := strings.Cut(token, ".")
		s.Get(t, "/", cookies("tidepool_session="+token)).Refused(401, "malformed")
		s.Get(t, "/", cookies("tidepool_session=tp1."+payloadAndMAC)).Refused(401, "bad_signature")
	})

	suite.Case("an edited session is refused", appAuth(), func(t *testing.T, s h.Site) {
		parts := strings.Split(signIn(t, s), ".")
		payload, err := base64.RawURLEncoding.DecodeString(parts[1])
		require.NoError(t, err)
		edited := h.Base64URL(strings.Replace(string(payload), "alice", "admin", 1))
		s.Get(t, "/", cookies(parts[0]+"."+edited+"."+parts[2])).Refused(401, "bad_signature")
		for _, cut := range []string{parts[0] + ".", parts[0] + "..", parts[0] + "." + parts[1], parts[0] + "." + parts[1] + "."} {
			s.Get(t, "/", cookies(cut)).Is(401).Blocked()
		}
	})

	rules := appAuth("user_claim email", "claim org.id org X-Org", "require_claim groups ops", "allow GET /* read", "allow POST /* write")
	suite.Case("a session has its link's claims and no more rights", rules, func(t *testing.T, s h.Site) {
		token := h.SharedKey.Sign(claims("7", "svc:app").With("email", "a@example.com").With("org", h.Object{"id": "o1"}).
			With("groups", []string{"ops"}).With("scope", "read").With("unread", strings.Repeat("x", 5000)))
		session := cookies(pair(redeem(t, s, "/", token)))
		arrival := s.Get(t, "/", session).Passes()
		assert.Equal(t, "a@example.com", arrival.User())
		assert.Equal(t, "o1", arrival.Header.Get("X-Org"))
		s.Do(t, http.MethodPost, "/", session).Refused(403, "insufficient_scope")
	})

	suite.Case("a link too long for a cookie is refused", appAuth(), func(t *testing.T, s h.Site) {
		token := h.SharedKey.Sign(claims("alice", "svc:app").With("scope", strings.Repeat("x", 4000)))
		s.Get(t, "/?token="+token, h.Navigation).Refused(400, "bad_request")
	})

	suite.Case("a stale cookie beside a good bearer", appAuth(), func(t *testing.T, s h.Site) {
		arrival := s.Get(t, "/", cookies("tidepool_session=stale"), h.Bearer(link("bob", "svc:app"))).Passes()
		assert.Equal(t, "bob", arrival.User())
		assert.NotContains(t, arrival.Header, "Cookie")
	})

	suite.Case("an app's own bearer and token beside a good cookie", appAuth(), func(t *testing.T, s h.Site) {
		arrival := s.Get(t, "/?token=jupyter", h.Navigation, cookies(signIn(t, s)), h.Bearer("the-app's-own")).Passes()
		assert.Equal(t, "alice", arrival.User())
		assert.Equal(t, "Bearer the-app's-own", arrival.Header.Get("Authorization"))
		assert.Equal(t, "/?token=jupyter", arrival.Target)
	})

	suite.Case("planted cookies lock nobody out", appAuth("limit_failures 2/h"), func(t *testing.T, s h.Site) {
		session := signIn(t, s)
		var planted []string
		for i := range 60 {
			planted = append(planted, fmt.Sprintf("tidepool_session=tp1.e30.%04d", i), "tidepool_session=", "tidepool_session=\"\xff")
		}
		junk := strings.Join(planted, "; ")
		for _, header := range []h.Option{cookies(junk, session), cookies(session, junk), cookies(junk, session, junk)} {
			assert.NotContains(t, s.Get(t, "/", header).Passes().Header, "Cookie")
		}
		s.Get(t, "/", cookies(junk), cookies(session)).Passes()
	})

	nested := h.Auth("audience operator", "public /app/*") + "handle /app/* {\n" + appAuth() + toUpstream + "\n}"
	suite.Case("a link works behind another block", nested, func(t *testing.T, s h.Site) {
		session := pair(redeem(t, s, "/app/", link("alice", "svc:app")))
		assert.Equal(t, "alice", s.Get(t, "/app/", cookies(session)).Passes().User())
	})

	suite.Case("a forged X-Forwarded-Proto makes no cookie Secure", appAuth(), func(t *testing.T, s h.Site) {
		assert.False(t, redeem(t, s, "/", link("alice", "svc:app"), h.Header("X-Forwarded-Proto", "https")).Secure)
	})

	suite.Case("a __Host- name gets what browsers ask of it", h.Auth("audience svc:app", "session __Host-app"), func(t *testing.T, s h.Site) {
		cookie := redeem(t, s, "/deep/page", link("alice", "svc:app"))
		assert.Equal(t, "__Host-app="+cookie.Value+"; Path=/; Max-Age=43200; HttpOnly; SameSite=Lax; Secure", cookie.Raw)
		s.Get(t, "/", cookies(pair(cookie))).Passes()
	})

	suite.Run(t)
}

func TestJWTInACookie(t *testing.T) {
	suite := h.Suite{Global: h.GlobalSecret}
	block := h.Auth("audience svc:app", "from cookie jwt", "from bearer")

	suite.Case("it passes and is taken out", block, func(t *testing.T, s h.Site) {
		token := link("alice", "svc:app")
		for _, value := range []string{token, `"` + token + `"`} {
			arrival := s.Get(t, "/", cookies("a=1", "jwt="+value, "b=2")).Passes()
			assert.Equal(t, "alice", arrival.User())
			assert.Equal(t, "jwt", arrival.Header.Get("X-Authenticated-Method"))
			assert.Equal(t, "a=1; b=2", arrival.Header.Get("Cookie"))
		}
	})

	suite.Case("it is checked like any token", block, func(t *testing.T, s h.Site) {
		s.Get(t, "/", cookies("jwt="+link("alice", "svc:other"))).Refused(401, "wrong_audience")
		s.Get(t, "/", cookies("jwt="+h.SharedKey.Sign(claims("alice", "svc:app").With("exp", 1)))).Refused(401, "expired")
		s.Get(t, "/", cookies("other="+link("alice", "svc:app"))).Refused(401, "missing")
	})

	suite.Case("stale and planted ones do not hide a good credential", block, func(t *testing.T, s h.Site) {
		planted := strings.Repeat("jwt=planted; ", 30) + "jwt=stale"
		s.Get(t, "/", cookies(planted, "jwt="+link("alice", "svc:app"))).Passes()
		assert.NotContains(t, s.Get(t, "/", cookies(planted), h.Bearer(link("alice", "svc:app"))).Passes().Header, "Cookie")
	})

	suite.Run(t)
}
