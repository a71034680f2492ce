package config

import (
	"os"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

func TestExampleCaddyfileRunsAsItStands(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		example, err := os.ReadFile(h.RepoPath(t, "Caddyfile.example"))
		require.NoError(t, err)
		c.Setenv("TIDEPOOL_PORT", strconv.Itoa(c.Port("PORT")))
		c.Setenv("TIDEPOOL_ADMIN", c.Admin().Address)
		c.StartVerbatim(t, string(example))

		site := c.Site().With(h.Host("localhost"))
		tokenFor := func(audience string) string {
			return strings.TrimSpace(c.CLI(t, "mint", "--sub", "alice", "--aud", audience).Succeeds())
		}
		token := tokenFor("svc:chat")

		site.Get(t, "/").Refused(401, "missing")
		site.Get(t, "/", h.Bearer(tokenFor("svc:mail"))).Refused(401, "wrong_audience")
		assert.Positive(t, h.Drain(t, site, "/?token="+token))

		c.Stop(t)
		assertNotLogged(t, c.Log(), token)
	})
}
