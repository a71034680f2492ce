package config

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

var loggedSite = h.ChatAuthWith("from bearer", "from websocket", "from query token", "from query ticket", "from header X-Chat-Token") +
	"reverse_proxy /dead 127.0.0.1:{$PORT_CLOSED}\n"

// sendByEverySource presents a token in each way that loggedSite takes one, and returns the number of requests.
func sendByEverySource(t *testing.T, site h.Site, path, token string, status int) int {
	t.Helper()
	replies := []*h.Reply{
		site.Get(t, path+"?page=7&token="+token),
		site.Get(t, path+"?ticket="+token),
		site.Get(t, path+"?%74oken="+token),
		site.Get(t, path, h.Bearer(token)),
		site.Get(t, path, h.Header("X-Chat-Token", token)),
		site.Get(t, path, h.Handshake(), h.Subprotocols(token)),
		site.Get(t, path, h.Handshake(), h.Subprotocols(h.K8sPrefix+h.Base64URL(token))),
	}
	for _, reply := range replies {
		if status != http.StatusOK || reply.Status != http.StatusSwitchingProtocols {
			reply.Is(status)
		}
	}
	return len(replies)
}

func assertNotLogged(t *testing.T, log string, tokens ...string) {
	t.Helper()
	for line := range strings.Lines(log) {
		for _, token := range tokens {
			assert.NotContains(t, line, h.SignatureOf(token))
			assert.NotContains(t, line, h.Base64URL(token))
		}
	}
}

func TestLogsWithNoLogDirective(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, h.OneSite(h.GlobalSecret, loggedSite)+`
			http://:{$PORT_KEEPS} {
				`+h.ChatAuthWith("keep_credential")+`
				reverse_proxy 127.0.0.1:{$PORT_CLOSED}
			}
			http://:{$PORT_HANDLES} {
				`+loggedSite+`
				handle_errors {
					respond "sorry"
				}
			}`)
		good := c.MintAt(t, "/tokens/route", `{"actor":"alice","service":"chat"}`).Token
		refused := h.SharedKey.Sign(h.Claims("alice", "svc:mail"))

		sendByEverySource(t, c.Site(), "/", good, 200)
		sendByEverySource(t, c.Site(), "/", refused, 401)
		failures := sendByEverySource(t, c.Site(), "/dead", good, 502)
		sendByEverySource(t, c.SiteOn("PORT_HANDLES"), "/dead", good, 502)
		c.SiteOn("PORT_KEEPS").Get(t, "/?token="+good).Is(502)
		c.Site().Stream(t, "/stream?token="+good).Close()
		c.Stop(t)

		assertNotLogged(t, c.Log(), good, refused)
		assert.NotContains(t, c.Log(), h.Secret)
		assert.GreaterOrEqual(t, c.LogCount("connection refused"), failures, "the errors themselves are still logged")
		assert.Positive(t, c.LogCount("page=7"))
		assert.Zero(t, c.LogCount("32 bytes"))
	})
}

func TestLogFormat(t *testing.T) {
	formats := map[string]string{
		"none": "", "json": "format json", "console": "format console", "filter": "format filter {\nrequest>remote_port delete\n}",
		"ours": "format tidepool", "ours_json": "format tidepool json", "ours_console": "format tidepool console",
	}
	caddyfile := "{\n" + h.GlobalSecret + "}\n"
	for format, line := range formats {
		caddyfile += fmt.Sprintf(`http://:{$PORT_%[1]s} {
			log {
				output file access-%[1]s.log
				%[3]s
			}
			redir /moved /new?{query}
			%[2]s
			reverse_proxy {$UPSTREAM}
		}
		`, format, loggedSite, line)
	}

	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, caddyfile)
		good, refused := h.SharedKey.Sign(h.Chat("alice")), h.SharedKey.Sign(h.Claims("alice", "svc:mail"))
		const apiKey = "sk_live_never_logged"

		for format := range formats {
			site := c.SiteOn("PORT_" + format)
			sendByEverySource(t, site, "/served", good, 200)
			sendByEverySource(t, site, "/refused", refused, 401)
			sendByEverySource(t, site, "/dead", good, 502)
			site.Get(t, "/moved?token="+good).Is(302)
			site.Get(t, "/a/../b?token="+good).Is(400)
			site.Get(t, "/linked", h.Bearer(good),
				h.Header("Referer", "https://chat.test/page?token="+good),
				h.Header("X-Forwarded-Uri", "/page?token="+good),
				h.Header("X-Api-Key", apiKey),
			).Passes()
		}
		c.Stop(t)

		assertNotLogged(t, c.Log(), good, refused)
		for format := range formats {
			t.Run(format, func(t *testing.T) {
				log := c.ReadFile(t, "access-"+format+".log")
				assertNotLogged(t, log, good, refused, apiKey)
				for _, kept := range []string{"/served?page=7&token=REDACTED", "/refused", "/dead", "/moved", "https://chat.test/page"} {
					assert.Contains(t, log, kept)
				}

				first, _, _ := strings.Cut(log, "\n")
				assert.Equal(t, !strings.Contains(format, "console"), json.Valid([]byte(first)), first)
				assert.Regexp(t, `"user_id": ?"alice"`, log)
			})
		}
	})
}

// Caddy provisions its servers in any order, so each of these may come before the first of Tidepool's handlers.
func TestEveryLoggerOfTheConfigRedacts(t *testing.T) {
	const others = `
		http://:{$PORT_BARE} {
			log
			log_append target {uri}
			reverse_proxy /dead 127.0.0.1:{$PORT_CLOSED}
			reverse_proxy /proxied {$UPSTREAM}
			reverse_proxy /index.php 127.0.0.1:{$PORT_CLOSED} {
				transport fastcgi
			}
		}
		http://named.test:{$PORT_NAMED} {
			log
		}`
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, h.OneSite("debug\n"+h.GlobalSecret, "rewrite /old /new\n"+h.ChatAuthWith("keep_credential"))+others)
		token := h.SharedKey.Sign(h.Chat("alice"))
		const key = "sk_live_never_logged"
		for _, port := range []string{"PORT", "PORT_BARE", "PORT_NAMED"} {
			for _, path := range []string{"/old", "/dead", "/proxied", "/index.php", "/invite/" + token} {
				c.SiteOn(port).Get(t, path+"?page=7&token="+token+"&api_key="+key, h.Header("X-Api-Key", key), h.Subprotocols("chat, "+token))
			}
		}
		c.Site().Stream(t, "/stream?token="+token).Close()
		c.Stop(t)

		assertNotLogged(t, c.Log(), token, key)
		for _, line := range []string{"rewrote request", "upstream roundtrip", "connection refused", "QUERY_STRING", `"target":"/old?page=7&token=REDACTED&`} {
			assert.Positive(t, c.LogCount(line), line)
		}
		assert.Zero(t, c.LogCount("format tidepool"))
	})
}

func TestALogKeepsItsOwnSettings(t *testing.T) {
	const sites = `
		http://a.test:{$PORT} {
			log {
				output file a.log
				level ERROR
			}
			` + h.ChatAuth + `
			reverse_proxy 127.0.0.1:{$PORT_CLOSED}
		}
		http://b.test:{$PORT} {
			log {
				output file b.log
			}
		}`
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, "{\nservers {\nlog_credentials\n}\n"+h.GlobalSecret+"}\n"+sites)
		token := h.SharedKey.Sign(h.Chat("alice"))
		c.Site().Get(t, "/refused", h.Host("a.test")).Is(401)
		c.Site().Get(t, "/failed?token="+token, h.Host("a.test")).Is(502)
		c.Site().Get(t, "/other", h.Host("b.test"), h.Bearer("shown on request"))
		c.Stop(t)

		a, b := c.ReadFile(t, "a.log"), c.ReadFile(t, "b.log")
		require.Contains(t, a, "/failed?token=REDACTED")
		assert.NotContains(t, a, "/refused")
		assert.NotContains(t, a, "/other")
		assert.Equal(t, 1, strings.Count(b, "\n"))
		assert.Contains(t, b, "Bearer shown on request")
		assert.Zero(t, c.LogCount("handled request"))
	})
}
