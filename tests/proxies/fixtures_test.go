// Package proxies tests Tidepool behind proxies and caches, and the connections that it keeps.
package proxies

import (
	"strings"
	"testing"

	h "tidepool.test/auth/tests/harness"
)

const apiKey = "sk_proxies_0123456789"

type lines = []string

// global is the global options block, with lines for the servers and for the tidepool option.
func global(servers, tidepool string) string {
	return h.GlobalWith("servers {\n"+servers+"\n}", tidepool)
}

// auth admits tokens for api, with further options.
func auth(options ...string) string {
	return h.Auth(append([]string{"audience api"}, options...)...)
}

func tokenOf(user string) string {
	return h.SharedKey.Sign(h.Claims(user, "api"))
}

// warningsOfLoad reloads, and returns the warnings that the load logged.
func warningsOfLoad(t *testing.T, c *h.Caddy, caddyfile string) string {
	t.Helper()
	const end = "load complete"
	offset, loads := len(c.Log()), c.LogCount(end)
	c.Reload(t, caddyfile)
	h.Await(t, "the load's last line", func() bool { return c.LogCount(end) > loads })

	var warnings strings.Builder
	for line := range strings.Lines(c.Log()[offset:]) {
		if strings.Contains(line, `"level":"warn"`) {
			warnings.WriteString(line)
		}
	}
	return warnings.String()
}
