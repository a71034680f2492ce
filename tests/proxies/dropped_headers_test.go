package proxies

import (
	"testing"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

// Caddy drops a header whose name has "_" or ".", unless the server expects it.
func TestDroppedHeadersWarning(t *testing.T) {
	const underscores, dots = "expected_underscore_headers", "expected_dot_headers"
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, global("", "")+h.Service("PORT", ""))

		for _, each := range []struct{ header, option, expected string }{
			{"access_token", underscores, "access_token"},
			{"access_token", underscores, "ACCESS_*"},
			{"access.token", dots, "Access.Token"},
		} {
			t.Run("a source, expected as "+each.expected, func(t *testing.T) {
				site, credential := h.Service("PORT", auth("from header "+each.header)), h.Header(each.header, tokenOf("alice"))
				assert.Contains(t, warningsOfLoad(t, c, global("", "")+site), each.option)
				c.Site().Get(t, "/", credential).Refused(401, "missing")

				assert.NotContains(t, warningsOfLoad(t, c, global(each.option+" "+each.expected, "")+site), each.option)
				assert.Equal(t, "alice", c.Site().Get(t, "/", credential).Passes().User())
			})
		}

		t.Run("expecting another header does not help", func(t *testing.T) {
			assert.Contains(t, warningsOfLoad(t, c, global(underscores+" other_header", "")+h.Service("PORT", auth("from header access_token"))), underscores)
		})

		t.Run("a limit's key", func(t *testing.T) {
			assert.Contains(t, warningsOfLoad(t, c, global("", "")+h.Service("PORT", auth("limit dotted 1/d by {http.request.header.X.Team}"))), dots)
			site := h.Service("PORT", "tidepool_limit teams 1/d by {header.X_Team}")
			assert.Contains(t, warningsOfLoad(t, c, global("", "")+site), underscores)

			assert.NotContains(t, warningsOfLoad(t, c, global(underscores+" X_Team", "")+site), underscores)
			c.Site().Get(t, "/", h.Header("X_Team", "red")).Passes()
			c.Site().Get(t, "/", h.Header("X_Team", "blue")).Passes()
			c.Site().Get(t, "/", h.Header("X_Team", "red")).Refused(429, "rate_limited")
		})

		t.Run("other names draw none", func(t *testing.T) {
			site := h.Service("PORT", auth("from header X-Token", "from query access_token", "from cookie access.token", "limit keyed 1/d by {header.X-Team}{query.team_id}"))
			assert.NotRegexp(t, underscores+"|"+dots, warningsOfLoad(t, c, global("", "")+site))
		})
	})
}
