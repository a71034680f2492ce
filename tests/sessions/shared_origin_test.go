package sessions

import (
	"testing"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

func TestCookiesByPathNeedSharedOrigin(t *testing.T) {
	const byPath, byHost = "tidepool_route path /ws/<name>\n", "tidepool_route host <name>.ws.test\n"
	layouts := map[string]func(more string) string{
		"a session":         func(more string) string { return byPath + h.Auth("audience svc:<name>", "session", more) },
		"a verified cookie": func(more string) string { return byPath + h.Auth("audience svc:<name>", verifySession("1h"), more) },
		"from cookie": func(more string) string {
			return byHost + byPath + h.Auth("audience svc:<name>", "from cookie jwt", more)
		},
		"from basic":  func(more string) string { return byPath + h.Auth("audience staff", "from basic", more) },
		"an audience": func(more string) string { return h.Auth("audience svc:{path.1}", "session", more) },
		"a query":     func(more string) string { return h.Auth("audience svc:{query.ws}", "session", more) },
		"a capture": func(more string) string {
			return "@ws path_regexp ws ^/(\\w+)/\nhandle @ws {\n" + h.Auth("audience svc:{re.ws.1}", "session", more) + "}"
		},
		"a block for each path": func(more string) string {
			return "handle_path /alice/* {\n" + h.Auth("audience svc:alice", "session", more) + "}\n" +
				"handle_path /mallory/* {\n" + h.Auth("audience svc:mallory", "session", more) + "}"
		},
		"a control plane beside the routes": func(more string) string {
			return "handle /control/* {\n" + appAuth(more) + "}\nhandle {\n" + byPath + "tidepool_proxy\n}"
		},
	}

	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, h.Global()+h.SiteBlock("PORT", toUpstream))
		for name, layout := range layouts {
			t.Run(name, func(t *testing.T) {
				err := c.TryReload(t, h.Global()+h.SiteBlock("PORT", layout("")))
				assert.ErrorContains(t, err, "route by host")
				assert.ErrorContains(t, err, "shared_origin")
				assert.NoError(t, c.TryReload(t, h.Global()+h.SiteBlock("PORT", layout("shared_origin"))))
			})
		}

		t.Run("validate names the line", func(t *testing.T) {
			assert.Regexp(t, `shared_origin.*Caddyfile:\d+`, c.Validate(t, h.Global()+h.SiteBlock("PORT", layouts["a session"](""))).Complaint())
		})

		t.Run("what shares no cookie loads", func(t *testing.T) {
			c.WriteFile(t, "keys.json", "{}")
			assert.NoError(t, c.TryReload(t, h.Global()+
				h.SiteBlock("PORT_TOKENS", byPath, h.Auth("audience svc:<name>", "api_keys keys.json"))+
				h.SiteBlock("PORT_NESTED", "@api host api.test", "@ide host ide.test",
					"handle @api {", byPath, "}", "handle @ide {", "handle /a/* {", appAuth(), "}", appAuth(), "}")+
				h.SiteBlock("PORT_LABELS", h.Auth("audience svc:{labels.2} {host}", "session"))+
				"http://*.ws.test:{$PORT} {\n"+byHost+h.Auth("audience svc:<name> svc:<name>:{tidepool.port}", "session")+"}\n"+
				"http://api.test:{$PORT} {\n"+byPath+h.Auth("audience svc:<name>")+"}\n"+
				h.SiteBlock("PORT", appAuth())))
		})
	})
}
