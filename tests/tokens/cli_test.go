package tokens

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

func TestCLI(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.WriteFile(t, "key.pem", p256Key.PEM())
		c.Start(t, h.OneSite(h.GlobalSecret, h.ChatAuth+`
			tidepool_auth /partner {
				audience svc:partner
				public_key key.pem
			}`))

		t.Run("mint prints a token and nothing else", func(t *testing.T) {
			result := c.CLI(t, "mint", "--sub", "alice", "--aud", "svc:chat", "--scope", "read", "--scope", "write", "--ttl", "5m")
			token := strings.TrimSuffix(result.Succeeds(), "\n")
			assert.Empty(t, result.Stderr)

			claims := h.VerifiedClaims(t, token, h.Secret)
			assertMinted(t, claims, "alice", "svc:chat", 5*time.Minute)
			assert.Equal(t, []any{"read", "write"}, claims["scope"])
			c.Site().Get(t, "/", h.Bearer(token)).Passes()
		})

		t.Run("--config finds the server", func(t *testing.T) {
			result := c.Exec(t, "tidepool", "mint", "--sub", "alice", "--aud", "svc:chat", "--config", "Caddyfile")
			assertMinted(t, h.VerifiedClaims(t, strings.TrimSuffix(result.Succeeds(), "\n"), h.Secret), "alice", "svc:chat", time.Hour)
			assert.Empty(t, result.Stderr)
		})

		t.Run("a failure is one line with the cause", func(t *testing.T) {
			tooLong := c.CLI(t, "mint", "--sub", "alice", "--aud", "svc:chat", "--ttl", "25h")
			tooLong.Fails("max_ttl")
			assert.Empty(t, tooLong.Stdout)
			c.CLI(t, "mint", "--aud", "svc:chat").Fails("sub")

			nobody := fmt.Sprint("127.0.0.1:", c.Port("PORT_CLOSED"))
			c.Exec(t, "tidepool", "status", "--address", nobody).Fails(nobody)
		})

		t.Run("explain decodes a good token", func(t *testing.T) {
			output := c.CLI(t, "explain", h.SharedKey.Sign(h.Chat("alice")), "--aud", "svc:chat").Succeeds()
			for _, part := range []string{"HS256", "alice", "svc:chat"} {
				assert.Contains(t, output, part)
			}
			c.CLI(t, "explain", h.SharedKey.Sign(h.Chat("alice"))).Succeeds()
		})

		t.Run("explain knows a block's own keys", func(t *testing.T) {
			c.CLI(t, "explain", p256Key.Sign(h.Claims("alice", "svc:partner")), "--aud", "svc:partner").Succeeds()
		})

		t.Run("explain names the check that fails", func(t *testing.T) {
			for code, token := range map[string]string{
				"expired":        h.SharedKey.Sign(h.Chat("alice").With("exp", 1)),
				"bad_signature":  h.Stranger.Sign(h.Chat("alice")),
				"wrong_audience": h.SharedKey.Sign(h.Claims("alice", "svc:mail")),
			} {
				result := c.CLI(t, "explain", token, "--aud", "svc:chat")
				result.Fails(code)
				assert.Contains(t, result.Stdout, "alice", "the claims are still shown")
			}
			c.CLI(t, "explain", "garbage").Fails("malformed")
		})

		t.Run("explain keeps the token out of the server's log", func(t *testing.T) {
			token := h.SharedKey.Sign(h.Chat("secretive"))
			c.CLI(t, "explain", token).Succeeds()
			assert.NotContains(t, c.Log(), h.SignatureOf(token))
		})

		t.Run("status", func(t *testing.T) {
			forPeople := c.CLI(t, "status").Succeeds()
			assert.Contains(t, forPeople, c.Bridge.Name)
			assert.False(t, json.Valid([]byte(forPeople)))

			var status struct{ Bridge string }
			require.NoError(t, json.Unmarshal([]byte(c.CLI(t, "status", "--json").Succeeds()), &status))
			assert.Equal(t, c.Bridge.Name, status.Bridge)
		})
	})
}
