package metering

import (
	"net/http"
	"testing"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

func TestCallsAreMeteredUntilTheQuotaIsSpent(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, h.Config(h.SiteBlock("PORT", h.ChatAuthWith("meter llm", "quota monthly 200/month tokens"), c.Upstream.Model(t).Proxy())))
		h.AvoidMidnight()
		call := func(stream bool) *h.Reply {
			return c.Site().Do(t, http.MethodPost, h.OpenAIChat.Path, h.Signed(h.Chat("alice")), h.JSONBody(h.OpenAIChat.Request("Hello.", stream).JSON()))
		}
		call(true).Passes()
		call(false).Passes()
		call(false).Refused(429, "quota_exceeded")
		assert.Equal(t, []h.UsageRow{{Day: h.Day(0), Caller: "user:alice", Model: "small", Used: h.UsualTokens.Times(2)}}, c.UsageRows(t, ""))
	})
}
