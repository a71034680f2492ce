package tokens

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

const (
	allowWeak = "allow_weak_secret"
	outsider  = "https://id.example.test"
)

func textOf(length int) string {
	return "k7Qx-2mVp9-Lr4Tz8-Wn3Bc6-Hd5Fj1-Gs0Ya"[:length]
}

func inGlobal(lines ...string) string {
	return "{\ntidepool {\n" + strings.Join(lines, "\n") + "\n}\n}\nhttp://:{$PORT} {\n" + h.ChatAuthWith() + "reverse_proxy {$UPSTREAM}\n}\n"
}

func issuerBlock(lines ...string) string {
	return "issuer " + outsider + " {\n" + strings.Join(lines, "\n") + "\n}"
}

func apiSite(adminToken string) string {
	return "http://:{$PORT} {\ntidepool_api {\nadmin_token " + adminToken + "\n}\n}\n"
}

// placesOfSecrets make a config with the lines where a secret may stand.
var placesOfSecrets = map[string]func(lines ...string) string{
	"the global option": inGlobal,
	"a block":           h.GuardedChat,
	"a block's issuer":  func(lines ...string) string { return h.GuardedChat(issuerBlock(lines...)) },
	"a global issuer":   func(lines ...string) string { return inGlobal(issuerBlock(lines...)) },
}

func TestShortSecrets(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Setenv("SHORT", "changeme")
		c.WriteFile(t, "short", textOf(31)+"\n")
		c.Start(t, h.GuardedChat())
		issuedWith := func(secret string) h.Option {
			return h.Bearer(h.HMAC(secret).Sign(h.Claims("alice", "svc:chat").With("iss", outsider)))
		}

		for name, place := range placesOfSecrets {
			t.Run("in "+name, func(t *testing.T) {
				for _, line := range []string{
					"secret changeme", "secret " + textOf(31), "secret {env.SHORT}", "secret {file.short}",
					"secret_base64 " + inBase64(textOf(31)), "secret_derived changeme " + textOf(32),
					"secret " + textOf(32) + "\nsecret changeme",
				} {
					if err := c.TryReload(t, place(line)); assert.ErrorContains(t, err, allowWeak, line) {
						assert.ErrorContains(t, err, "32", line)
						assert.NotRegexp(t, "changeme|"+textOf(31), err.Error())
					}
				}

				c.Reload(t, place("secret "+textOf(32), "secret_base64 "+inBase64(textOf(32)), "secret_derived "+textOf(32)+" label"))
				c.Site().Get(t, "/", issuedWith(textOf(32))).Passes()
				c.Reload(t, place("secret changeme", allowWeak, "secret_derived changeme label"))
				c.Site().Get(t, "/", issuedWith("changeme")).Passes()
				assert.ErrorContains(t, c.TryReload(t, place(allowWeak, `secret ""`)), "empty")
			})
		}

		t.Run("the option covers only the secrets beside it", func(t *testing.T) {
			const weak, strong = "secret changeme", `secret "` + h.Secret + `"`
			for _, config := range []string{
				h.GuardedChat(allowWeak, strong, issuerBlock(weak)),
				h.GuardedChat(weak, issuerBlock(allowWeak, strong)),
				inGlobal(allowWeak, strong, issuerBlock(weak)),
				inGlobal(weak, issuerBlock(allowWeak, strong)),
				strings.Replace(inGlobal(allowWeak, strong), h.ChatAuthWith(), h.ChatAuthWith(weak), 1),
				strings.Replace(inGlobal(weak), h.ChatAuthWith(), h.ChatAuthWith(allowWeak, strong), 1),
				h.GuardedChat(allowWeak, weak) + "http://:{$PORT_OTHER} {\n" + h.ChatAuthWith(weak) + "}\n",
			} {
				assert.ErrorContains(t, c.TryReload(t, config), "32", config)
			}
		})

		t.Run("in JSON", func(t *testing.T) {
			c.Reload(t, h.GuardedChat("secret changeme", allowWeak))
			running := c.Admin().Get(t, "/config/").Is(200).Body
			require.Contains(t, running, `"allow_weak_secret":true`)
			c.ReloadJSON(t, running)
			c.Site().Get(t, "/", issuedWith("changeme")).Passes()

			c.WriteFile(t, "weak.json", strings.Replace(running, `"allow_weak_secret":true`, `"allow_weak_secret":false`, 1))
			assert.Contains(t, c.Exec(t, "validate", "--config", "weak.json").Complaint(), allowWeak)
		})

		t.Run("validate gives the fix", func(t *testing.T) {
			assert.Contains(t, c.Validate(t, inGlobal("secret changeme")).Complaint(), "openssl rand")
		})
	})
}

func TestShortAdminTokens(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Setenv("SHORT", "admin")
		c.Start(t, h.GuardedChat())
		for _, token := range []string{"admin", textOf(15), "{env.SHORT}"} {
			for _, config := range []string{
				h.GuardedChat("admin_token " + token),
				h.GuardedChat("admin_token "+token, issuerBlock(allowWeak, "secret changeme")),
				apiSite(token),
				"{\ntidepool {\nsecret changeme\n" + allowWeak + "\n}\n}\n" + apiSite(token),
			} {
				assert.ErrorContains(t, c.TryReload(t, config), "16", config)
			}
		}

		c.Reload(t, h.GuardedChat("admin_token "+textOf(16)))
		c.Site().Get(t, "/", h.Bearer(textOf(16))).Passes()
		c.Reload(t, apiSite(textOf(16)))
		c.Site().Get(t, "/status", h.Bearer(textOf(16))).Is(200)

		c.Reload(t, h.GuardedChat("admin_token admin", allowWeak))
		c.Site().Get(t, "/", h.Bearer("admin")).Passes()
		c.Site().Get(t, "/", h.SignedBy(h.SharedKey)).Passes()
	})
}

// All but the first are long enough, and whoever has seen the config or its template knows them.
func TestStandInsAreNoSecrets(t *testing.T) {
	const variable = "TIDEPOOL_SIGNING_SECRET_FOR_PRODUCTION"
	standIns := []string{
		"$TOKEN_SECRET", "$" + variable, "${" + variable + "}", "{$" + variable + "}", "%" + variable + "%",
		"${" + variable + ":-changeme}", "{{ .Values.tidepool.signingSecretForProduction }}", "${{ secrets." + variable + " }}",
		"$(cat /run/secrets/tidepool-signing-secret)",
		"https://accounts.example.test/realms/main", "HTTP://vault.example.test:8200/v1/secret/tidepool",
		"/run/secrets/tidepool-signing-secret-for-production", "/Users/Alice/secrets/tidepool_signing.key",
		`C:\ProgramData\Tidepool\signing-secret.txt`, "$HOME/.config/tidepool/signing-secret",
		"production-$SIGNING_SECRET", "$SECRET$PEPPER", "#{" + variable + "}#", "aws-sm://production/tidepool/signing-secret",
	}
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, h.GuardedChat())
		for _, text := range standIns {
			c.WriteFile(t, "plain", text+"\n")
			for _, config := range []string{
				inGlobal("secret {file.plain}"), apiSite("{file.plain}"),
				h.GuardedChat(allowWeak, "secret {file.plain}"), h.GuardedChat(allowWeak, "secret_derived {file.plain} label"),
				h.GuardedChat(allowWeak, "admin_token {file.plain}"), h.GuardedChat(issuerBlock(allowWeak, "secret {file.plain}")),
			} {
				assert.Regexp(t, `URL|variable|placeholder|path`, c.TryReload(t, config), "%s in %s", text, config)
			}
		}
		assert.Contains(t, c.Validate(t, inGlobal("secret $TOKEN_SECRET")).Complaint(), "{env.")

		t.Run("a token is no secret, but may be the admin's", func(t *testing.T) {
			token := h.SharedKey.Sign(h.Claims("anon", "api"))
			assert.Regexp(t, `token|JWT`, c.TryReload(t, h.GuardedChat("secret "+token)))
			c.Reload(t, h.GuardedChat("admin_token "+token))
			assert.Equal(t, "tidepool:admin", c.Site().Get(t, "/", h.Bearer(token)).Passes().User())
		})

		t.Run("secrets that only start or end like one load", func(t *testing.T) {
			for _, text := range []string{
				"$2b$12$N9qo8uLOickgx2ZMRZoMyeIjZAgcfl7p92ldGxad68LJZdL17lhWy",
				"$x7!Kq9#mZ2@vB5^nL8&wR3*tY6(pD1)hF4", "%x7!Kq9#mZ2@vB5^nL8&wR3*tY6(pD1)hF4%",
				// One in 64 outputs of `openssl rand -base64 32` starts with a slash.
				"/3kQ9xT1vB7mZp2LwR8cYd5HnJ0aFs6GuE4iOq/NbXk=", "/3kQ9xT1vB7mZp2LwR8cYd5HnJ0aFs6GuE4iOq/NbXkr7Tz2Vw9Ye1Ua5Sd8Fg3H",
				"http-" + textOf(32),
			} {
				c.WriteFile(t, "plain", text)
				if assert.NoError(t, c.TryReload(t, h.GuardedChat("secret {file.plain}")), text) {
					c.Site().Get(t, "/", h.SignedBy(h.HMAC(text))).Passes()
				}
			}
		})
	})
}
