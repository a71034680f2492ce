//go:build slow

package protocols

import (
	"encoding/base64"
	"slices"
	"strings"
	"time"

	h "tidepool.test/auth/tests/harness"
)

type lines = []string

const isAlice = "X-Authenticated-User: alice"

var (
	apiClaims = h.Claims("alice", "api")
	apiUser   = bearer(apiClaims)
	owner     = bearer(h.Claims("alice", "svc:alice"))
)

func table(session string) []row {
	return slices.Concat(tokenRows(), limitRows(), pathRows(), routeRows(), graphQLRows(), cookieRows(session), replyRows(session))
}

func tokenRows() []row {
	const get = "GET /api/things"
	token := sign(apiClaims)
	return []row{
		{name: "a bearer", request: get, lines: lines{bearer(apiClaims.With("org", "acme").With("scope", "a b"))}, want: "200",
			upstream: lines{isAlice, "X-Org: acme", "X-Authenticated-Scopes: a,b", "Authorization", "X-Forwarded-For: 127.0.0.1"}},
		{name: "a token in the query", request: get + "?a=%7e&token=" + token + "&b", want: "200",
			upstream: lines{isAlice, "Target: /api/things?a=%7e&b"}},
		{name: "the app's own bearer beside ours", request: get + "?token=" + token, lines: lines{"Authorization: Bearer its-own"}, want: "200",
			upstream: lines{isAlice, "Authorization: Bearer its-own"}},
		{name: "two Authorization lines", request: get, lines: lines{"Authorization: Bearer its-own", apiUser}, want: "200",
			upstream: lines{isAlice, "Authorization: Bearer its-own"}},
		{name: "a large token", request: get, lines: lines{bearer(apiClaims.With("pad", strings.Repeat("x", 6000)))}, want: "200", upstream: lines{isAlice}},
		{name: "an API key", request: "DELETE /api/admin/x", lines: lines{"X-Api-Key: " + apiKey}, want: "200",
			upstream: lines{"X-Key-Name: partner", "X-Api-Key"}},
		{name: "an API key as a password", request: get, want: "200", upstream: lines{"X-Key-Name: partner", "Authorization"},
			lines: lines{"Authorization: Basic " + base64.StdEncoding.EncodeToString([]byte(":"+apiKey))}},
		{name: "forged identity on a public path", request: "GET /api/open", want: "200",
			lines:    lines{"X-Authenticated-User: root", "X_Authenticated_User: root", "X-Org: acme", "X-Key-Name: k"},
			upstream: lines{"X-Authenticated-User", "X_Authenticated_User", "X-Org", "X-Key-Name", "X-Authenticated-Method: public"}},
		{name: "an upload", request: "POST /api/upload", lines: lines{apiUser}, body: strings.Repeat("x", 300_000), unsized: true, want: "200", upstream: lines{isAlice}},
		{name: "HEAD", request: "HEAD /api/things", lines: lines{apiUser}, want: "200"},
		{name: "a preflight", request: "OPTIONS /api/things", lines: lines{"Origin: https://other.test", "Access-Control-Request-Method: PUT"}, want: "200",
			upstream: lines{"X-Authenticated-User"}},

		{name: "no credential", request: get, want: "401 missing", reply: lines{`WWW-Authenticate: Bearer realm="tidepool"`}},
		{name: "no credential, on HEAD", request: "HEAD /api/things", want: "401"},
		{name: "no credential, on OPTIONS", request: "OPTIONS /api/things", want: "401 missing"},
		{name: "no credential, and a body", request: "POST /api/upload", body: "unread", want: "401 missing"},
		{name: "not a token", request: "GET /ws/alice/", lines: lines{"Authorization: Bearer x"}, want: "401 malformed"},
		{name: "an unknown key", request: get, lines: lines{"X-Api-Key: sk_other"}, want: "401 unknown_key"},
		{name: "another secret", request: get + "?token=" + h.HMAC("other").Sign(apiClaims), want: "401 bad_signature"},
		{name: "expired", request: get, lines: lines{bearer(apiClaims.With("exp", h.In(-time.Hour)))}, want: "401 expired"},
		{name: "not yet valid", request: get, lines: lines{bearer(apiClaims.With("nbf", h.In(time.Hour)))}, want: "401 not_yet_valid"},
		{name: "another audience", request: get, lines: lines{owner}, want: "401 wrong_audience"},
		{name: "revoked", request: get, lines: lines{bearer(h.Claims("mallory", "api"))}, want: "401 revoked"},
		{name: "a scope is lacking", request: "GET /api/admin/x", lines: lines{apiUser}, want: "403 insufficient_scope"},
		{name: "an unmapped method", request: "PUT /api/things", lines: lines{apiUser}, want: "403 insufficient_scope"},
		{name: "a method override", request: get, lines: lines{apiUser, "X-HTTP-Method-Override: DELETE"}, want: "403 insufficient_scope"},
	}
}

// Each protocol has a bucket of its own here, and the rows drain it in order.
func limitRows() []row {
	const get = "GET /metered/"
	return []row{
		{name: "a refusal is not charged", request: get, want: "401 missing", reply: lines{"RateLimit-Remaining"}},
		{name: "the first of two", request: get, lines: lines{apiUser}, want: "200", reply: lines{"RateLimit-Limit: 2", "RateLimit-Remaining: 1"}},
		{name: "the second of two", request: get, lines: lines{apiUser}, want: "200", reply: lines{"RateLimit-Remaining: 0", "RateLimit-Reset: 24h"}},
		{name: "over the limit", request: get, lines: lines{apiUser}, want: "429 rate_limited", reply: lines{"Retry-After: 12h"}},
	}
}

func pathRows() (rows []row) {
	for _, path := range []string{
		"/ws/alice/../bob/", "/ws/alice/%2e%2e/bob/", "/ws/alice/.%2E/bob/", "/ws/alice/./a", "/ws/alice/..%2fbob/",
		"//ws/alice/", "/ws//alice/", "/ws/alice%2f/", "/ws/Alice/", "/WS/alice/", "/api/open/../things", "/api/things/..;/admin/x",
	} {
		rows = append(rows, row{name: "refused " + path, request: "GET " + path, lines: lines{owner, apiUser}, want: "400 bad_path"})
	}
	for sent, seen := range map[string]string{
		"/a%2Fb//C%20d?q=%2f&q=+": "/a%2Fb//C%20d?q=%2f&q=+",
		"/a;b=c/%25/...":          "/a;b=c/%25/...",
		"/a%2Fb/c|d":              "/a%2Fb/c%7Cd",
		"/é":                      "/%C3%A9",
	} {
		rows = append(rows, row{name: "kept " + sent, request: "GET /ws/alice" + sent, lines: lines{owner}, want: "200", upstream: lines{"Target: " + seen}})
	}
	return append(rows,
		row{name: "a scope behind an escape", request: "GET /api/%61dmin/x", lines: lines{apiUser}, want: "403 insufficient_scope"},
		row{name: "a scope behind a capital", request: "GET /api/Admin/x", lines: lines{apiUser}, want: "403 insufficient_scope"},
	)
}

func routeRows() []row {
	const vm = "alice.vm.test"
	return []row{
		{name: "a path route", request: "GET /ws/alice/a", lines: lines{owner, "X-Forwarded-Prefix: /forged"}, want: "200",
			upstream: lines{isAlice, "Target: /a", "X-Forwarded-Prefix: /ws/alice", "X-Forwarded-Proto: https"}},
		{name: "the bare prefix", request: "GET /ws/alice?a=1", lines: lines{owner}, want: "308", reply: lines{"Location: /ws/alice/?a=1"}},
		{name: "another's route", request: "GET /ws/bob/", lines: lines{owner}, want: "401 wrong_audience"},
		{name: "a public route", request: "GET /ws/open/", want: "200", upstream: lines{"X-Authenticated-Method: public"}},
		{name: "an unknown route", request: "GET /ws/gone/", lines: lines{bearer(h.Claims("alice", "svc:gone"))}, want: "404 no_route"},
		{name: "a dead route", request: "GET /ws/dead/", lines: lines{bearer(h.Claims("alice", "svc:dead"))}, want: "502 upstream_down"},
		{name: "a host route", host: vm, request: "GET /a", lines: lines{owner}, want: "200", upstream: lines{isAlice, "X-Forwarded-Host: " + vm}},
		{name: "a host with capitals and a port", host: vm, request: "GET /", lines: lines{owner, "Host: ALICE.vm.test:443"}, want: "200", upstream: lines{isAlice}},
		// Browsers reuse a connection for every host that its certificate covers.
		{name: "another host on this connection", host: vm, request: "GET /", lines: lines{owner, "Host: bob.vm.test"}, want: "401 wrong_audience"},
	}
}

func graphQLRows() []row {
	const post = "POST /api/graphql"
	asJSON := lines{apiUser, "Content-Type: application/json"}
	query := func(text string) string { return h.Object{"query": text}.JSON() }
	padded := func(size int) string {
		return h.Object{"query": "{ a }", "variables": h.Object{"pad": strings.Repeat("x", size)}}.JSON()
	}
	rows := []row{
		{name: "a query", request: post, lines: asJSON, body: query("{ me { id } }"), want: "200", upstream: lines{isAlice}},
		{name: "a query of many frames", request: post, lines: asJSON, body: padded(500_000), want: "200", upstream: lines{isAlice}},
		{name: "a granted mutation", request: post, body: query("mutation { rename }"), want: "200", upstream: lines{isAlice},
			lines: lines{bearer(apiClaims.With("scope", "write")), "Content-Type: application/json"}},
		{name: "an aliased mutation", request: post, lines: asJSON, body: query("mutation { me: rename }"), want: "403 insufficient_scope"},
		{name: "a mutation in a batch", request: post, lines: asJSON, body: "[" + query("{ a }") + "," + query("mutation { rename }") + "]", want: "403 insufficient_scope"},
		{name: "broken JSON", request: post, lines: asJSON, body: `{"query":`, want: "400 bad_request"},
		{name: "a body beside a query in the URL", request: "GET /api/graphql?query=%7Ba%7D", lines: asJSON, body: query("mutation { rename }"), want: "400 bad_request"},
		{name: "a body over the limit", request: post, lines: asJSON, body: padded(1 << 20), want: "413 too_large"},
	}
	for _, r := range slices.Clone(rows) {
		r.name, r.unsized = r.name+", of unknown length", true
		rows = append(rows, r)
	}
	return append(rows,
		row{name: "a query in the URL", request: "GET /api/graphql?query=%7Ba%7D", lines: lines{apiUser}, want: "200", upstream: lines{isAlice}},
		row{name: "a mutation in the URL", request: "GET /api/graphql?query=mutation%7Brename%7D", lines: lines{apiUser}, want: "400 bad_request"},
		row{name: "no query at all", request: post, lines: asJSON, want: "400 bad_request"},
	)
}

func cookieRows(session string) []row {
	cookie := "Cookie: " + session
	return []row{
		{name: "a link", request: "GET /app/page?token=" + sign(h.Claims("alice", "app")) + "&a=1", lines: lines{"Sec-Fetch-Mode: navigate"}, want: "303",
			reply: lines{"Location: /app/page?a=1", "Set-Cookie: tidepool_session=SESSION; Path=/; Max-Age=43200; HttpOnly; SameSite=Lax; Secure"}},
		{name: "no session", request: "GET /app/page?a=1", lines: lines{"Sec-Fetch-Mode: navigate"}, want: "302",
			reply: lines{"Location: https://login.test/?return_to=https%3A%2F%2Fedge.test%2Fapp%2Fpage%3Fa%3D1"}},
		{name: "a session alone", request: "GET /app/", lines: lines{cookie}, want: "200", upstream: lines{isAlice, "Cookie"}},
		{name: "a session among cookies", request: "GET /app/", lines: lines{"Cookie: a=1; " + session + "; b=2"}, want: "200", upstream: lines{isAlice, "Cookie: a=1; b=2"}},
		{name: "a cookie a line", request: "GET /app/", lines: lines{"Cookie: a=1", cookie, "Cookie: b=2"}, want: "200", upstream: lines{isAlice, "Cookie: a=1; b=2"}},
		{name: "a planted cookie first", request: "GET /app/", lines: lines{"Cookie: tidepool_session=bad", cookie}, want: "200", upstream: lines{isAlice, "Cookie"}},
		{name: "a session at a workspace", request: "GET /ws/open/", lines: lines{"Cookie: a=1", cookie}, want: "200", upstream: lines{"Cookie: a=1"}},
		{name: "its own origin", request: "POST /app/", lines: lines{cookie, "Origin: https://edge.test"}, want: "200", upstream: lines{isAlice}},
		{name: "its own origin with a port", request: "POST /app/", lines: lines{cookie, "Host: edge.test:8443", "Origin: https://edge.test:8443"}, want: "200", upstream: lines{isAlice}},
		{name: "an allowed origin", request: "POST /app/", lines: lines{cookie, "Origin: https://friend.test"}, want: "200", upstream: lines{isAlice}},
		{name: "a foreign navigation", request: "GET /app/", lines: lines{cookie, "Sec-Fetch-Site: cross-site", "Sec-Fetch-Mode: navigate"}, want: "200", upstream: lines{isAlice}},
		{name: "another port", request: "POST /app/", lines: lines{cookie, "Origin: https://edge.test:8082"}, want: "403 cross_origin"},
		{name: "another scheme", request: "POST /app/", lines: lines{cookie, "Origin: http://edge.test"}, want: "403 cross_origin"},
		{name: "a foreign image", request: "GET /app/", lines: lines{cookie, "Sec-Fetch-Site: same-site", "Sec-Fetch-Mode: no-cors"}, want: "403 cross_origin"},
	}
}

func replyRows(session string) []row {
	const ours, its = "Set-Cookie: tidepool_session=planted", "Set-Cookie: theme=dark"
	cookie, grant := "Cookie: "+session, "X-Reply: Access-Control-Allow-Origin: "
	return []row{
		{name: "an app sets the session cookie", request: "GET /app/", lines: lines{cookie, "X-Reply: " + ours, "X-Reply: " + its}, want: "200", reply: lines{its}},
		{name: "a workspace sets it", request: "GET /ws/open/", lines: lines{"X-Reply: " + ours}, want: "200", reply: lines{"Set-Cookie"}},
		{name: "a workspace sets it in a 103", request: "GET /ws/open/", lines: lines{"X-Early: " + ours, "X-Early: " + its, "X-Reply: " + its}, want: "200", reply: lines{its}},
		{name: "a workspace clears it", request: "GET /ws/open/", lines: lines{`X-Reply: Clear-Site-Data: "cache", "cookies"`}, want: "200", reply: lines{`Clear-Site-Data: "cache"`}},
		{name: "a CORS grant to a stranger", request: "GET /app/", lines: lines{cookie, grant + "https://other.test"}, want: "200", reply: lines{"Access-Control-Allow-Origin"}},
		{name: "a CORS grant to an allowed origin", request: "GET /app/", lines: lines{cookie, "Origin: https://friend.test", grant + "https://friend.test"}, want: "200",
			reply: lines{"Access-Control-Allow-Origin: https://friend.test"}},
	}
}
