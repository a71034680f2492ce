package tokens

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

// A back end whose variable for the audience is unset must not hand its user an operator's token.
func TestMintingForAnEmptyAudience(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, h.OneSite(h.GlobalSecret, "tidepool_auth audience operator"))

		for _, audience := range []string{`""`, `null`, `" "`, `"\t\n"`, `[]`, `[""]`, `false`} {
			t.Run(audience, func(t *testing.T) {
				reply := c.API(t, http.MethodPost, "/tokens/mint", `{"actor":"alice","audience":`+audience+`}`)
				assert.Contains(t, reply.Refused(400, "bad_request").Body, "audience")
			})
		}

		t.Run("a route's token", func(t *testing.T) {
			for _, service := range []string{`""`, `null`, `" "`} {
				c.API(t, http.MethodPost, "/tokens/route", `{"actor":"alice","service":`+service+`}`).Refused(400, "bad_request")
			}
		})

		t.Run("the command", func(t *testing.T) {
			for _, audience := range []string{"", " "} {
				result := c.CLI(t, "mint", "--sub", "alice", "--aud", audience)
				result.Fails("aud")
				assert.Empty(t, result.Stdout)
			}
		})

		t.Run("with none named it is the operator's", func(t *testing.T) {
			for _, token := range []string{
				c.MintAt(t, "/tokens/mint", `{"actor":"alice"}`).Token,
				c.MintAt(t, "/tokens/mint", `{"actor":"alice","audience":"operator"}`).Token,
				strings.TrimSpace(c.CLI(t, "mint", "--sub", "alice", "--aud", "operator").Succeeds()),
			} {
				assertMinted(t, h.VerifiedClaims(t, token, h.Secret), "alice", "operator", time.Hour)
				c.Site().Get(t, "/", h.Bearer(token)).Passes()
			}
		})
	})
}
