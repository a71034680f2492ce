package sessions

import (
	"encoding/json"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

func TestPeopleGetPages(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, h.AppEdge("limit calls 1/h", "", ""))
		c.PutRoute(t, "down", h.To(c.Upstream.ClosedBranch(t).Address))
		expired := h.SharedKey.Sign(h.Claims("a", "svc:down").With("exp", h.In(-time.Hour)))
		const odd = "/%3Cscript%3Emarker?marker=<script>"
		pages := map[string]*h.Reply{
			"has expired":          c.Site().Get(t, "/ws/down"+odd+"&token="+expired, h.Navigation).Refused(401, "expired"),
			"not have access":      c.Owner("other").Get(t, "/ws/down"+odd, h.Navigation).Refused(401, "wrong_audience"),
			"no such workspace":    c.Owner("gone").Get(t, "/ws/gone"+odd, h.Navigation).Refused(404, "no_route"),
			"Nothing is listening": c.Owner("down").Get(t, "/ws/down"+odd, h.Navigation).Refused(502, "upstream_down"),
		}
		pages["Too many requests"] = c.Owner("down").Do(t, "POST", "/ws/down"+odd, h.Navigation).Refused(429, "rate_limited")
		for words, page := range pages {
			assert.Equal(t, "text/html; charset=utf-8", page.Header.Get("Content-Type"))
			assert.Contains(t, page.Body, words)
			assert.NotRegexp(t, `marker|<script|src=|https?:`, page.Body)
			if page.Status == 502 {
				assert.Contains(t, page.Body, `http-equiv="refresh"`)
			} else {
				assert.NotContains(t, page.Body, "refresh")
			}
		}
		assert.Equal(t, c.Site().Get(t, "/ws/down/", h.Navigation).Body, c.Site().Get(t, "/ws/gone/", h.Navigation).Body)
		assert.True(t, json.Valid([]byte(c.Site().Get(t, "/ws/down/", h.Header("Accept", "text/html"), h.Header("Sec-Fetch-Mode", "cors")).Body)))

		c.Reload(t, h.AppEdge("", "", "handle_errors {\nrespond \"own {tidepool.reason}\" {err.status_code}\n}"))
		c.AwaitOldListeners(t)
		assert.Equal(t, "own upstream_down", c.Owner("down").Get(t, "/ws/down/", h.Navigation).Is(502).Body)
	})
}

func TestALinkIsRevokedByItsMintedIDAndListed(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, h.AppEdge("", "", ""))
		assert.JSONEq(t, `{"revocations":[]}`, c.API(t, "GET", "/revocations", "").Is(200).Body)
		var minted struct{ Token, JTI string }
		c.API(t, "POST", "/tokens/route", `{"actor":"a","service":"alice"}`).Is(200).Decode(&minted)
		c.CLI(t, "revoke", "--jti", minted.JTI).Succeeds()
		c.CLI(t, "revoke", "--sub", "b\x1b[2J", "--until", "2100-01-01T00:00:00Z").Succeeds()
		c.Site().Get(t, "/ws/alice/", h.Bearer(minted.Token)).Refused(401, "revoked")

		var list struct {
			Revocations []struct {
				Kind, Value string
				At          time.Time
				Until       *time.Time
			}
		}
		c.API(t, "GET", "/revocations", "").Is(200).Decode(&list)
		require.Len(t, list.Revocations, 2)
		first, second := list.Revocations[0], list.Revocations[1]
		assert.Equal(t, []any{"jti", minted.JTI, (*time.Time)(nil), "sub", 2100}, []any{first.Kind, first.Value, first.Until, second.Kind, second.Until.Year()})
		assert.WithinDuration(t, time.Now(), first.At, time.Minute)
		printed := c.CLI(t, "revoke", "--list").Succeeds()
		assert.Regexp(t, `jti +`+minted.JTI+` .* never`, printed)
		assert.NotContains(t, printed, "\x1b")
		c.CLI(t, "revoke", "--list", "--sub", "a").Fails("--list")
	})
}
