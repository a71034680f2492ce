package routes

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

// platformAuth is a block whose audience is the same for every route.
func platformAuth(lines ...string) string {
	return "tidepool_auth {\naudience platform\n" + strings.Join(lines, "\n") + "\n}\n"
}

func platformToken(claim string, value any) string {
	return h.SharedKey.Sign(h.Claims("someone", "platform").With(claim, value))
}

func platformUser(claim string, value any) h.Option {
	return h.Bearer(platformToken(claim, value))
}

func TestRulesTakeTheRequestsNameAndPort(t *testing.T) {
	const key, oldKey = "key-of-alice-0123456789abcdef", "key-of-the-last-tenant-0123456789abcdef"
	// The handler does not need a route, so that only the rule can refuse.
	ruled := func(port string, lines ...string) string {
		return h.SiteBlock(port, pathPatterns, platformAuth(lines...), "reverse_proxy {$UPSTREAM}")
	}
	caddyfile := h.Global() +
		ruled("PORT_SCOPE", "require_scope ws:<name>", "api_keys keys.json", "session", "shared_origin") +
		ruled("PORT_CLAIM", "require_claim sub <name> ops") +
		ruled("PORT_PREFIX", "require_claim_prefix repo team/<name>/", "session", "shared_origin") +
		ruled("PORT_BARE_PREFIX", "require_claim_prefix repo <name>") +
		ruled("PORT_PORT", "require_scope port:<name>:<port>") +
		ruled("PORT_PORTS", "require_claim ports <port>")

	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.WriteFile(t, "keys.json", h.Object{
			key:    h.Object{"name": "alice", "scopes": "ws:alice"},
			oldKey: h.Object{"name": "old", "scopes": "ws:reused", "created": "2020-01-01"},
		}.JSON())
		c.Start(t, caddyfile)
		byScope, byClaim, byPrefix := c.SiteOn("PORT_SCOPE"), c.SiteOn("PORT_CLAIM"), c.SiteOn("PORT_PREFIX")
		// It asks twice, since a verdict for one name must not be kept for another.
		opensOnlyAlice := func(t *testing.T, site h.Site, code string) {
			t.Helper()
			for range 2 {
				site.Get(t, "/ws/alice/").Passes()
				site.Get(t, portPath("alice", 3000)).Passes()
				for _, path := range []string{"/ws/bob/", "/ws/alice2/", "/ws/alic/", "/"} {
					site.Get(t, path).Refused(403, code)
				}
			}
		}

		t.Run("require_scope", func(t *testing.T) {
			opensOnlyAlice(t, byScope.With(platformUser("scope", "read ws:alice")), "insufficient_scope")
			opensOnlyAlice(t, byScope.With(h.Bearer(key)), "insufficient_scope")
			opensOnlyAlice(t, byScope.With(followLink(t, byScope, "/ws/alice/", platformToken("scope", "ws:alice"))), "insufficient_scope")
			refusal := byScope.Get(t, "/ws/bob/", h.Bearer(key)).Is(403)
			assert.Contains(t, refusal.Header.Get("WWW-Authenticate"), `scope="ws:bob"`)
		})

		t.Run("require_claim", func(t *testing.T) {
			opensOnlyAlice(t, byClaim.With(platformUser("sub", "alice")), "claim_mismatch")
			byClaim.Get(t, "/ws/bob/", platformUser("sub", "ops")).Passes()
		})

		t.Run("require_claim_prefix", func(t *testing.T) {
			token := platformToken("repo", []string{"other", "team/alice/site"})
			opensOnlyAlice(t, byPrefix.With(h.Bearer(token)), "claim_mismatch")
			opensOnlyAlice(t, byPrefix.With(followLink(t, byPrefix, "/ws/alice/", token)), "claim_mismatch")
		})

		t.Run("the port", func(t *testing.T) {
			for code, site := range map[string]h.Site{
				"insufficient_scope": c.SiteOn("PORT_PORT").With(platformUser("scope", "port:alice:3000 port:alice: port:alice:0")),
				"claim_mismatch":     c.SiteOn("PORT_PORTS").With(platformUser("ports", []any{3000, "", 0})),
			} {
				site.Get(t, portPath("alice", 3000)).Passes()
				site.Get(t, portPath("alice", 3001)).Refused(403, code)
				site.Get(t, "/ws/alice/").Refused(403, code)
			}
		})

		t.Run("neither the word itself nor a gap in its place matches", func(t *testing.T) {
			for _, path := range []string{"/ws/alice/", "/"} {
				byScope.Get(t, path, platformUser("scope", "ws:<name> ws: ws:{tidepool.name}")).Refused(403, "insufficient_scope")
				byClaim.Get(t, path, platformUser("sub", "<name>")).Refused(403, "claim_mismatch")
				byPrefix.Get(t, path, platformUser("repo", []string{"team/<name>/a", "team//a"})).Refused(403, "claim_mismatch")
				c.SiteOn("PORT_BARE_PREFIX").Get(t, path, platformUser("repo", "<name>/a")).Refused(403, "claim_mismatch")
				c.SiteOn("PORT_PORTS").Get(t, path, platformUser("ports", "<port>")).Refused(403, "claim_mismatch")
			}
		})

		t.Run("a reused name ends what matched through it", func(t *testing.T) {
			route, ops := h.To(c.Upstream.Address), h.Bearer(mint(t, c, "ops", "platform"))
			c.PutRoute(t, "reused", route)
			both := h.Bearer(mint(t, c, "reused", "platform", "ws:reused", "ws:alice"))
			old := []h.Site{byScope.With(both), byScope.With(h.Bearer(oldKey)), byClaim.With(both), byPrefix.With(platformUser("repo", "team/reused/a"))}
			var running []visitor
			for _, site := range old {
				running = append(running, visit(t, site, "/ws/reused/"))
			}
			handOver(t, c, "reused", route)

			for _, site := range old {
				site.Get(t, "/ws/reused/").Refused(401, "revoked")
			}
			assertClosedWithinASecond(t, running...)
			byScope.Get(t, "/ws/alice/", both).Passes()
			byClaim.Get(t, "/ws/reused/", ops).Passes()
			byScope.Get(t, "/ws/reused/", h.Bearer(mint(t, c, "next", "platform", "ws:reused"))).Passes()
		})
	})
}

func TestANameOrPortThatWouldBeTakenAsTextFailsTheLoad(t *testing.T) {
	inAuth := func(line string) string {
		return h.Global() + h.SiteBlock("PORT", pathPatterns, platformAuth(line), proxy)
	}

	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, edge())
		c.WriteFile(t, "keys-<name>.json", "{}")
		c.WriteFile(t, "keys-<port>.json", "{}")

		for _, word := range []string{"<name>", "<port>"} {
			for _, line := range []string{
				"allow GET /* ws:%s",
				"graphql /graphql\nallow query * ws:%s",
				"require_type %s+jwt",
				"require_claim %s yes",
				"require_claim_prefix %s yes",
				"user_claim %s",
				"audience_claim %s",
				"scope_claim roles.%s",
				"claim roles.%s role",
				"issuer https://id.test/%s",
				"jwks http://127.0.0.1:{$PORT_CLOSED}/%s/keys",
				"api_keys keys-%s.json",
				"from query token-%s",
				"login_url /login/%s",
				"session sid {\nverify http://127.0.0.1:{$PORT_CLOSED}/%s\n}",
			} {
				line = fmt.Sprintf(line, word)
				assert.ErrorContains(t, c.TryReload(t, inAuth(line)), word, line)
			}
			wake := "tidepool_proxy {\nwake http://127.0.0.1:{$PORT_CLOSED}/" + word + "\n}"
			assert.ErrorContains(t, c.TryReload(t, h.Global()+h.SiteBlock("PORT", pathPatterns, ownerAuth, wake)), word, "wake")
			assert.ErrorContains(t, c.TryReload(t, edge("issuer https://id.test/"+word)), word, "the global issuer")
		}

		t.Run("so does one in a rule with no tidepool_route", func(t *testing.T) {
			for _, line := range []string{"require_scope ws:<name>", "require_claim sub <name>", "require_claim_prefix sub <name>/", "require_scope port:<port>"} {
				assert.ErrorContains(t, c.TryReload(t, h.Global()+h.SiteBlock("PORT", platformAuth(line))), "tidepool_route", line)
			}
		})

		t.Run("and a placeholder in a rule", func(t *testing.T) {
			for _, placeholder := range []string{"{env.HOME}", "{http.request.host}", "{file../scope.txt}"} {
				for _, option := range []string{"require_scope", "require_claim sub", "require_claim_prefix sub", "allow GET /*"} {
					assert.ErrorContains(t, c.TryReload(t, inAuth(option+" ws:"+placeholder)), "placeholder", "%s %s", option, placeholder)
				}
			}
		})

		t.Run("validate says so too", func(t *testing.T) {
			c.WriteFile(t, "Caddyfile.next", c.Render(inAuth("allow GET /* ws:<name>")))
			result := c.Exec(t, "validate", "--config", "Caddyfile.next")
			assert.NotZero(t, result.ExitCode)
			assert.Contains(t, result.Stderr, "<name>")
		})

		t.Run("the options that take them still load", func(t *testing.T) {
			c.Reload(t, edge("public_url https://<name>.ws.test/")+h.SiteBlock("PORT_ALL", hostPatterns, ownerAuthWith(
				"public /<name>/<port>/health", "allow_origin https://<port>-<name>.ws.test", "resource_metadata https://<name>.ws.test/metadata",
				"limit each 100/s by <name>", "session {", "domain <name>.ws.test", "framed_by https://<name>.app.test", "}"), proxy))
			c.PutRoute(t, "alice", h.To(c.Upstream.Address))
			c.SiteOn("PORT_ALL").Get(t, "/", h.Host("alice.ws.test"), h.Owner("alice")).Passes()
		})
	})
}
