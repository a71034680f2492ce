package tokens

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

func assertMinted(t *testing.T, claims jwt.MapClaims, subject, audience string, ttl time.Duration) {
	t.Helper()
	assert.Equal(t, subject, claims["sub"])
	assert.NotEmpty(t, claims["jti"])
	audiences, err := claims.GetAudience()
	require.NoError(t, err)
	assert.Equal(t, jwt.ClaimStrings{audience}, audiences)

	require.IsType(t, 0.0, claims["iat"])
	assert.InDelta(t, time.Now().Unix(), claims["iat"], 60)
	assert.InDelta(t, claims["iat"].(float64)+ttl.Seconds(), claims["exp"], 1)
}

func TestAPI(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, h.OneSite(h.GlobalSecret, h.ChatAuth))

		t.Run("mint's defaults", func(t *testing.T) {
			answer := c.MintAt(t, "/tokens/mint", `{"actor":"alice"}`)
			claims := h.VerifiedClaims(t, answer.Token, h.Secret)
			assertMinted(t, claims, "alice", "operator", time.Hour)
			assert.NotContains(t, claims, "scope")
			assert.NotContains(t, claims, "iss")
			assert.Equal(t, "alice", answer.Actor)
			assert.EqualValues(t, claims["exp"], float64(answer.ExpiresAt.Unix()))

			again := h.VerifiedClaims(t, c.MintAt(t, "/tokens/mint", `{"actor":"alice"}`).Token, h.Secret)
			assert.NotEqual(t, claims["jti"], again["jti"])
			c.Site().Get(t, "/", h.Bearer(answer.Token)).Refused(401, "wrong_audience")
		})

		t.Run("mint's options", func(t *testing.T) {
			token := c.MintAt(t, "/tokens/mint", `{"actor":"bob","audience":"svc:chat","scope":["read","write"],"ttl":"1m30s"}`).Token
			claims := h.VerifiedClaims(t, token, h.Secret)
			assertMinted(t, claims, "bob", "svc:chat", 90*time.Second)
			assert.Equal(t, []any{"read", "write"}, claims["scope"])
			assert.Equal(t, "read,write", c.Site().Get(t, "/", h.Bearer(token)).Passes().Header.Get("X-Authenticated-Scopes"))
		})

		t.Run("a route token opens its service alone", func(t *testing.T) {
			token := c.MintAt(t, "/tokens/route", `{"actor":"alice","service":"chat","ttl":"60s"}`).Token
			assertMinted(t, h.VerifiedClaims(t, token, h.Secret), "alice", "svc:chat", time.Minute)
			c.Site().Get(t, "/", h.Bearer(token)).Passes()

			other := c.MintAt(t, "/tokens/route", `{"actor":"alice","service":"mail"}`).Token
			c.Site().Get(t, "/", h.Bearer(other)).Refused(401, "wrong_audience")
		})

		t.Run("bad requests name the field", func(t *testing.T) {
			for _, bad := range []struct{ path, body, field string }{
				{"/tokens/mint", `{}`, "actor"},
				{"/tokens/mint", `{"actor":""}`, "actor"},
				{"/tokens/mint", `{"actor":"tidepool:admin"}`, "actor"},
				{"/tokens/mint", `{"actor":"a\nb"}`, "actor"},
				{"/tokens/mint", `{"actor":"a","ttl":"24h1s"}`, "max_ttl"},
				{"/tokens/mint", `{"actor":"a","ttl":"soon"}`, "ttl"},
				{"/tokens/mint", `{"actor":"a","ttl":"-1m"}`, "ttl"},
				{"/tokens/mint", `{"actor":"a","ttl":"0s"}`, "ttl"},
				{"/tokens/route", `{"actor":"a"}`, "service"},
				{"/tokens/route", `{"service":"chat"}`, "actor"},
				{"/tokens/route", `{"actor":"a","service":"chat","ttl":"25h"}`, "max_ttl"},
			} {
				t.Run(bad.body, func(t *testing.T) {
					assert.Contains(t, c.API(t, http.MethodPost, bad.path, bad.body).Refused(400, "bad_request").Body, bad.field)
				})
			}
			c.MintAt(t, "/tokens/mint", `{"actor":"a","ttl":"24h"}`)
		})

		t.Run("every error has the refusals' shape", func(t *testing.T) {
			for _, body := range []string{"", "{", "[]", "null", `{"actor":7}`, "\xff"} {
				c.API(t, http.MethodPost, "/tokens/mint", body).Refused(400, "bad_request")
			}
			c.API(t, http.MethodGet, "/tokens/mint", "").Is(405).Code()
			c.API(t, http.MethodGet, "/no/such/call", "").Is(404).Code()
			c.API(t, http.MethodPost, "/tokens/mint", strings.Repeat(" ", 1<<20)+`{"actor":"a"}`).Refused(413, "too_large")
		})

		t.Run("explain", func(t *testing.T) {
			type verdict struct {
				Valid  bool
				Code   string
				Claims struct{ Sub string }
			}
			explain := func(token, audience string) (answer verdict) {
				c.API(t, http.MethodPost, "/tokens/explain", h.Object{"token": token, "audience": audience}.JSON()).Is(200).Decode(&answer)
				assert.Equal(t, "alice", answer.Claims.Sub)
				assert.Equal(t, answer.Code == "", answer.Valid)
				return answer
			}
			token := h.SharedKey.Sign(h.Chat("alice"))
			assert.True(t, explain(token, "svc:chat").Valid)
			assert.Equal(t, "wrong_audience", explain(token, "svc:mail").Code)
			assert.Equal(t, "bad_signature", explain(h.Stranger.Sign(h.Chat("alice")), "svc:chat").Code)
		})

		t.Run("status", func(t *testing.T) {
			var status struct{ Version, Bridge string }
			reply := c.API(t, http.MethodGet, "/status", "").Is(200)
			reply.Decode(&status)
			assert.Equal(t, c.Bridge.Name, status.Bridge)
			assert.Regexp(t, `\d+\.\d+\.\d+`, status.Version)
			assert.NotContains(t, reply.Body, h.Secret)
		})

		t.Run("a site does not serve it", func(t *testing.T) {
			c.Site().Do(t, http.MethodPost, "/tidepool/tokens/mint", h.Body("application/json", `{"actor":"a"}`)).Refused(401, "missing")
		})

		t.Run("max_ttl", func(t *testing.T) {
			c.Reload(t, h.OneSite(fmt.Sprintf("tidepool {\nsecret %q\nmax_ttl 2h\n}", h.Secret), h.ChatAuth))
			c.MintAt(t, "/tokens/mint", `{"actor":"a","ttl":"2h"}`)
			c.API(t, http.MethodPost, "/tokens/mint", `{"actor":"a","ttl":"2h1s"}`).Refused(400, "bad_request")
		})

		t.Run("a config without Tidepool gets an error, not a crash", func(t *testing.T) {
			c.Reload(t, h.OneSite("", ""))
			c.API(t, http.MethodPost, "/tokens/mint", `{"actor":"a"}`).Code()
		})
	})
}
