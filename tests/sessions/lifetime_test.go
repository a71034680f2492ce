package sessions

import (
	"fmt"
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

func TestRevocationEndsSessions(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		config := h.Global() + h.SiteBlock("PORT", workspaces("session", "path /ws/<name>"))
		c.Start(t, config)
		enter := func(t *testing.T, name, token string) h.Site {
			c.PutRoute(t, name, h.To(c.Upstream.Address))
			return c.Site().With(cookies(pair(redeem(t, c.Site(), "/ws/"+name+"/", token))))
		}
		bystander := enter(t, "bystander", link("bob", "svc:bystander"))
		bystanderSocket := bystander.Dial(t, "/ws/bystander/")

		ended := map[string]h.Site{}
		for _, kind := range []string{"sub", "aud", "jti"} {
			t.Run(kind, func(t *testing.T) {
				path, own := "/ws/"+kind+"/", claims("user-"+kind, "svc:"+kind)
				s := enter(t, kind, h.SharedKey.Sign(own))
				socket, stream := s.Dial(t, path), s.Stream(t, path+"stream")
				c.Reload(t, config)
				require.NoError(t, socket.Echo())

				c.Revoke(t, kind, own[kind].(string))
				s.Get(t, path).Refused(401, "revoked")
				assert.True(t, socket.EndsBy(time.Now().Add(slack)), "the socket stayed open")
				assert.True(t, stream.EndsBy(time.Now().Add(slack)), "the stream stayed open")
				c.Site().Get(t, path+"?token="+h.SharedKey.Sign(own), h.Navigation).Refused(401, "revoked")
				ended[path] = s

				enter(t, kind, c.MintFor(t, "user-"+kind, "svc:"+kind)).Get(t, path).Passes()
			})
		}
		assert.NoError(t, bystanderSocket.Echo())

		c.Kill(t)
		c.Restart(t)
		bystander.Get(t, "/ws/bystander/").Passes()
		for path, s := range ended {
			s.Get(t, path).Refused(401, "revoked")
		}
	})
}

func TestSessionsExpire(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		const ttl = 4 * time.Second
		c.Start(t, h.Global()+h.SiteBlock("PORT",
			h.Auth("audience svc:app", "session {\nttl 4s\n}", "leeway 1h", "close_on_expiry", "login_url /login"), toUpstream))
		cookie := redeem(t, c.Site(), "/", link("alice", "svc:app"))
		expiry := time.Now().Add(ttl)
		assert.Equal(t, 4, cookie.MaxAge)
		s := c.Site().With(cookies(pair(cookie)))
		assert.True(t, s.Dial(t, "/").EndsBy(expiry.Add(slack)), "the socket stayed open")

		time.Sleep(time.Until(expiry))
		s.Get(t, "/", h.Header("Accept", "application/json")).Refused(401, "expired")
		s.Get(t, "/", h.Header("Accept", "text/html")).Is(302).Blocked()
	})
}

func TestSessionsSurviveRotation(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		const next = "the next " + h.Secret
		config := func(secrets ...string) (text string) {
			for _, each := range secrets {
				text += fmt.Sprintf("secret %q\n", each)
			}
			return "{\ntidepool {\n" + text + "}\n}\n" + h.SiteBlock("PORT", appAuth(), toUpstream)
		}
		c.Start(t, config(h.Secret))
		s := c.Site()
		before := cookies(signIn(t, s))

		c.Reload(t, config(next, h.Secret))
		s.Get(t, "/", before).Passes()
		after := cookies(pair(redeem(t, s, "/", c.MintFor(t, "alice", "svc:app"))))
		byOldLink := cookies(signIn(t, s))

		c.Reload(t, config(next))
		s.Get(t, "/", after).Passes()
		s.Get(t, "/", before).Refused(401, "bad_signature")
		s.Get(t, "/", byOldLink).Refused(401, "unknown_key")
	})
}

// The config names no secret, so the sessions hang on the generated one.
func TestLinksOfAnOutsideIssuer(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		staff, partner := h.NewP256(), h.NewEd25519()
		c.WriteFile(t, "partner.pem", partner.PEM())
		serveOn(t, c, "PORT_ISSUER", http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			_, _ = fmt.Fprint(w, h.KeySet(staff.JWK()))
		}))
		c.Start(t,
			h.SiteBlock("PORT_STAFF", appAuth("issuer https://staff.test", "jwks http://127.0.0.1:{$PORT_ISSUER}/keys"), toUpstream)+
				h.SiteBlock("PORT_PARTNER", appAuth("public_key partner.pem"), toUpstream)+
				h.SiteBlock("PORT_MINTED", appAuth(), toUpstream))

		// The partner's link claims the staff's issuer, which its key does not speak for.
		own := claims("alice", "svc:app").With("iss", "https://staff.test")
		links := map[string]string{"PORT_STAFF": staff.Sign(own), "PORT_PARTNER": partner.Sign(own), "PORT_MINTED": c.MintFor(t, "alice", "svc:app")}
		sessions := map[string]h.Option{}
		for port, token := range links {
			sessions[port] = cookies(pair(redeem(t, c.SiteOn(port), "/", token)))
		}

		c.Restart(t)
		for madeAt, session := range sessions {
			for port := range sessions {
				if reply := c.SiteOn(port).Get(t, "/", session); port == madeAt {
					assert.Equal(t, "alice", reply.Passes().User())
				} else {
					reply.Refused(401, "unknown_key")
				}
			}
		}

		c.Revoke(t, "jti", own["jti"].(string))
		c.SiteOn("PORT_STAFF").Get(t, "/", sessions["PORT_STAFF"]).Refused(401, "revoked")
	})
}

func TestSessionsStayOutOfLogs(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, h.Global()+
			h.SiteBlock("PORT", "log {\nformat tidepool json\n}", appAuth("login_url /login"), "reverse_proxy 127.0.0.1:{$PORT_CLOSED}")+
			h.SiteBlock("PORT_VERIFY", verifyAuth("1h"), toUpstream))
		token, refused := link("alice", "svc:app"), link("alice", "svc:other")
		cookie := redeem(t, c.Site(), "/", token)
		c.Site().Get(t, "/", cookies(pair(cookie))).Is(502)
		c.Site().Get(t, "/?token="+refused, h.Navigation).Is(302)
		c.SiteOn("PORT_VERIFY").Get(t, "/", cookies("sid=an-opaque-value")).Refused(503, "unavailable")
		c.Stop(t)

		assert.Contains(t, c.Log(), "token=REDACTED")
		assert.Contains(t, c.Log(), "the session service does not answer")
		for _, credential := range []string{token, refused, cookie.Value, "an-opaque-value"} {
			assert.NotContains(t, c.Log(), credential)
		}
	})
}
