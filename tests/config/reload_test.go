package config

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

func TestReloads(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		site, alice := c.Site(), h.Signed(h.Chat("alice"))
		limited := func(line string) string { return h.OneSite(h.GlobalSecret, h.ChatAuthWith(line)) }
		c.Start(t, limited("limit kept 5/h"))

		t.Run("an unchanged limit keeps its usage", func(t *testing.T) {
			for range 3 {
				site.Get(t, "/", alice).Passes()
			}
			c.Reload(t, limited("limit kept 5/h"))
			assert.Equal(t, 2, h.Drain(t, site, "/", alice))
		})

		t.Run("a raised limit keeps its usage", func(t *testing.T) {
			c.Reload(t, limited("limit raised 5/h"))
			assert.Equal(t, 5, h.Drain(t, site, "/", alice))
			c.Reload(t, limited("limit raised 8/h"))
			assert.Equal(t, 3, h.Drain(t, site, "/", alice))
			assert.Equal(t, 8, h.Drain(t, site, "/", h.Signed(h.Chat("bob"))))
		})

		t.Run("a lowered limit holds", func(t *testing.T) {
			c.Reload(t, limited("limit lowered 10/h"))
			for range 3 {
				site.Get(t, "/", alice).Passes()
			}
			c.Reload(t, limited("limit lowered 2/h"))
			assert.Equal(t, 0, h.Drain(t, site, "/", alice))
			assert.Equal(t, 2, h.Drain(t, site, "/", h.Signed(h.Chat("bob"))))
		})

		t.Run("a failed load changes nothing", func(t *testing.T) {
			c.Reload(t, limited("limit steady 3/h"))
			site.Get(t, "/", alice).Passes()

			otherKeys := fmt.Sprintf("tidepool {\nsecret %q\n}", h.OtherSecret)
			failsLate := "reverse_proxy /x {$UPSTREAM} {\ntrusted_proxies not-an-address\n}"
			require.ErrorContains(t, c.TryReload(t, h.OneSite(otherKeys, h.ChatAuthWith("limit steady 50/h")+failsLate)), "not-an-address")

			assert.Equal(t, 2, h.Drain(t, site, "/", alice))
			h.VerifiedClaims(t, c.MintAt(t, "/tokens/mint", `{"actor":"alice"}`).Token, h.Secret)
		})

		t.Run("limit_failures keeps its count", func(t *testing.T) {
			c.Reload(t, limited("limit_failures 1/h"))
			site.Get(t, "/?token=guess").Refused(401, "malformed")
			c.Reload(t, limited("limit_failures 1/h"))
			site.Get(t, "/?token=guess").Refused(429, "rate_limited")
		})

		t.Run("X-Forwarded-For counts only while its sender is trusted", func(t *testing.T) {
			c.Reload(t, h.OneSite("", "tidepool_limit address 2/h by ip"))
			assert.Equal(t, map[int]int{200: 2, 429: 8}, h.StatusesInParallel(t, site, 10, h.NthAddress))
			c.Reload(t, h.OneSite(h.TrustLoopback, "tidepool_limit address 2/h by ip"))
			assert.Equal(t, map[int]int{200: 10}, h.StatusesInParallel(t, site, 10, h.NthAddress))
		})

		t.Run("a secret is rotated", func(t *testing.T) {
			c.Reload(t, h.OneSite(fmt.Sprintf("tidepool {\nsecret %q\nsecret %q\n}", h.OtherSecret, h.Secret), h.ChatAuth))
			assert.Equal(t, map[int]int{200: 50}, h.StatusesInParallel(t, site, 50, h.Always(alice)))
			fresh := c.MintAt(t, "/tokens/route", `{"actor":"alice","service":"chat"}`).Token
			h.VerifiedClaims(t, fresh, h.OtherSecret)

			c.Reload(t, h.OneSite(fmt.Sprintf("tidepool {\nsecret %q\n}", h.OtherSecret), h.ChatAuth))
			assert.Equal(t, map[int]int{401: 50}, h.StatusesInParallel(t, site, 50, h.Always(alice)))
			site.Get(t, "/", h.Bearer(fresh)).Passes()
		})

		t.Run("a secret's file is read again", func(t *testing.T) {
			c.WriteFile(t, "secret", h.Secret)
			c.Reload(t, h.OneSite("", h.ChatAuthWith("secret {file.secret}")))
			site.Get(t, "/", alice).Passes()
			c.WriteFile(t, "secret", h.OtherSecret)
			c.Reload(t, h.OneSite("", h.ChatAuthWith("secret {file.secret}")))
			site.Get(t, "/", alice).Refused(401, "bad_signature")
		})

		t.Run("the JSON form does the same as the Caddyfile", func(t *testing.T) {
			c.WriteFile(t, "adapted.caddyfile", c.Render(h.OneSite(h.GlobalSecret, h.ChatAuthWith("require_claim sub alice", "limit json 2/h"))))
			c.ReloadJSON(t, c.Exec(t, "adapt", "--config", "adapted.caddyfile").Succeeds())
			site.Get(t, "/", h.Signed(h.Chat("bob"))).Refused(403, "claim_mismatch")
			assert.Equal(t, 2, h.Drain(t, site, "/", alice))
		})
	})
}
