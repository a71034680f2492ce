package revocation

import (
	"net/http"
	"testing"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

func TestRevokeSaysWhatItDoesNotEnd(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.WriteFile(t, "keys.json", h.Object{
			"sk_partner": h.Object{"name": "partner"},
			"sk_odd":     h.Object{"name": "it's $(odd)", "audience": "svc:chat"},
			"sk_ended":   h.Object{"name": "ended", "disabled": true},
		}.JSON())
		c.Start(t, h.Guarded("audience svc:chat svc:mail", "api_keys keys.json", "admin_token "+h.AdminToken))
		said := func(flag, value string) string {
			result := c.CLI(t, "revoke", flag, value)
			assert.Empty(t, result.Succeeds())
			return result.Stderr
		}

		assert.Regexp(t, `caddy tidepool keys revoke --file \S*keys.json partner\n`, said("--sub", "partner"))
		c.Site().Get(t, "/", h.APIKey("sk_partner")).Passes()
		assert.Contains(t, said("--aud", "svc:chat"), `keys.json 'it'\''s $(odd)'`)
		assert.Contains(t, said("--aud", "svc:a:*"), "route rm")
		assert.Contains(t, said("--aud", "mail"), "svc:")
		assert.Contains(t, said("--sub", "*@example.com"), "compared exactly")
		assert.Contains(t, said("--sub", "tidepool:admin"), "admin_token")
		assert.Contains(t, said("--jti", c.MintFor(t, "alice", "svc:chat")), "explain")
		for flag, value := range map[string]string{"--sub": "ended", "--aud": "svc:mail", "--jti": "7d1c9a"} {
			assert.Empty(t, said(flag, value))
		}

		reply := c.API(t, http.MethodPost, "/revocations", `{"sub":"partner"}`).Is(204)
		assert.Contains(t, reply.Header.Get("X-Tidepool-Notice"), "keys revoke")
	})
}
