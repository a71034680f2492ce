package routes

import (
	"fmt"
	"testing"

	h "tidepool.test/auth/tests/harness"
)

// apiCall is a request, and the status that it must get.
type apiCall struct {
	status int
	line   string // the method and the target
	body   h.Object
	header [2]string
}

// apiCalls runs in order, once on each server, so it deletes alice at the end. It must draw every
// status that docs/openapi.yaml lists, except those that [TestOpenAPI] draws from every operation
// alike: 401, 413 and 503.
func apiCalls(t *testing.T, c *h.Caddy) []apiCall {
	port, secondPort, thirdPort := h.ReservePort(t), h.ReservePort(t), h.ReservePort(t)
	plain := h.To(c.Upstream.Address)
	held := plain.With("hosts", []string{"app.example.test"})
	full := held.With("ports", []int{port}).With("public", true).With("public_ports", []int{port}).With("limit", "100/s").With("owner", "user:alice")
	batch := func(route h.Object) h.Object { return h.Object{"routes": []h.Object{route.With("name", "imported")}} }
	onPort := func(method, name string, port int) string { return fmt.Sprint(method, " ", portCall(name, port)) }
	reservation := h.Object{"name": "later", "port_block": h.Object{"base": 30000, "count": 2}}
	bound := h.Object{"name": "former", "at": "2020-01-01T00:00:00Z", "inherited": true}
	reading := h.Object{"route": "alice", "created": 1, "counter": "c1", "read_at": 1, "bytes_in": 1, "bytes_out": 1}
	share := h.Object{"with": "group:design", "port": port, "until": "2100-01-01T00:00:00Z"}
	shares := func(all ...h.Object) h.Object { return h.Object{"shares": all} }
	key := h.Object{"name": "ci", "audience": "llm", "scopes": []string{"read"}, "expires": "90d", "limit": "60/m", "models": []string{"a*"}, "meta": h.Object{"plan": 1}}
	var stored struct{ ID string }
	c.API(t, "POST", "/keys", key.JSON()).Is(201).Decode(&stored)
	stale := [2]string{"If-Match", `"stale"`}

	return []apiCall{
		{status: 200, line: "POST /tokens/mint", body: h.Object{"actor": "alice", "audience": "svc:alice", "scope": []string{"read"}, "ttl": "1m30s"}},
		{status: 400, line: "POST /tokens/mint", body: h.Object{"actor": "alice", "ttl": "25h"}},
		{status: 200, line: "POST /tokens/route", body: h.Object{"actor": "alice", "service": "alice", "ttl": "1h"}},
		{status: 400, line: "POST /tokens/route", body: h.Object{"actor": "alice"}},
		{status: 200, line: "POST /tokens/explain", body: h.Object{"token": tokenOf("alice"), "audience": "svc:alice"}},
		{status: 200, line: "POST /tokens/explain", body: h.Object{"token": "unreadable"}},
		{status: 400, line: "POST /tokens/explain", body: h.Object{}},
		{status: 204, line: "POST /revocations", body: h.Object{"jti": "7d1c9a", "until": "2100-01-01T00:00:00Z"}},
		{status: 400, line: "POST /revocations", body: h.Object{}},
		{status: 204, line: "POST /revocations", body: h.Object{"sub": "mallory", "ban": true}},
		{status: 200, line: "GET /revocations"},
		{status: 204, line: "DELETE /revocations?sub=mallory"},
		{status: 400, line: "DELETE /revocations"},
		{status: 200, line: "GET /keys/usage"},
		{status: 201, line: "POST /keys", body: key},
		{status: 201, line: "POST /keys", body: h.Object{"name": "bare", "audience": []string{"a", "b"}}},
		{status: 400, line: "POST /keys", body: key.Without("audience")},
		{status: 200, line: "GET /keys"},
		{status: 200, line: "GET /keys?name=nobody"},
		{status: 200, line: "GET /keys/" + stored.ID},
		{status: 201, line: "POST /keys/" + stored.ID + "/rotate"},
		{status: 201, line: "POST /keys/" + stored.ID + "/rotate", body: h.Object{"grace": "1h", "scopes": "read write"}},
		{status: 400, line: "POST /keys/" + stored.ID + "/rotate", body: h.Object{"grace": "soon"}},
		{status: 200, line: "PATCH /keys/" + stored.ID, body: h.Object{"expires": "2020-01-01", "scopes": nil, "limit": nil, "models": nil, "meta": nil}},
		{status: 400, line: "PATCH /keys/" + stored.ID, body: key},
		{status: 409, line: "POST /keys/" + stored.ID + "/rotate"},
		{status: 204, line: "DELETE /keys/" + stored.ID},
		{status: 404, line: "DELETE /keys/" + stored.ID},
		{status: 404, line: "GET /keys/" + stored.ID},
		{status: 404, line: "PATCH /keys/" + stored.ID, body: h.Object{}},
		{status: 404, line: "POST /keys/" + stored.ID + "/rotate"},

		{status: 200, line: "GET /usage?from=2000-01-01&to=2999-01-01"},
		{status: 200, line: "GET /usage?from=2000-01-01&to=2999-01-01&caller=user:used&format=csv"},
		{status: 400, line: "GET /usage"},
		{status: 200, line: "PUT /callers/key:ci/limits/plan", body: h.Object{"amount": 0}},
		{status: 200, line: "PUT /callers/user:ada/limits/plan?issuer=a", body: h.Object{"amount": 9, "until": "2100-01-01T00:00:00Z"}},
		{status: 400, line: "PUT /callers/key:ci/limits/plan", body: h.Object{}},
		{status: 404, line: "PUT /callers/key:ci/limits/other", body: h.Object{"amount": 1}},
		{status: 204, line: "POST /callers/key:ci/limits/plan/reset"},
		{status: 400, line: "POST /callers/ci/limits/plan/reset"},
		{status: 404, line: "POST /callers/key:ci/limits/other/reset"},
		{status: 204, line: "DELETE /callers/key:ci/limits/plan"},
		{status: 400, line: "DELETE /callers/ci/limits/plan"},
		{status: 404, line: "DELETE /callers/key:ci/limits/other"},

		{status: 201, line: "PUT /routes/alice", body: plain, header: [2]string{"If-None-Match", "*"}},
		{status: 200, line: "PUT /routes/alice", body: full, header: [2]string{"If-Match", "*"}},
		{status: 400, line: "PUT /routes/alice", body: h.Object{}},
		{status: 409, line: "PUT /routes/bob", body: held},
		{status: 412, line: "PUT /routes/alice", body: plain, header: stale},
		{status: 201, line: "POST /routes", body: plain},
		{status: 400, line: "POST /routes", body: h.Object{}},
		{status: 409, line: "POST /routes", body: held},
		{status: 200, line: "POST /imports?dry_run=true", body: batch(plain)},
		{status: 200, line: "POST /imports", body: batch(plain)},
		{status: 400, line: "POST /imports", body: batch(h.Object{})},
		{status: 409, line: "POST /imports", body: batch(held)},

		{status: 201, line: onPort("PUT", "alice", secondPort)},
		{status: 200, line: onPort("PUT", "alice", secondPort)},
		{status: 400, line: onPort("PUT", "alice", 0)},
		{status: 404, line: onPort("PUT", "ghost", port)},
		{status: 409, line: onPort("PUT", "alice", thirdPort)},
		{status: 412, line: onPort("PUT", "alice", port), header: stale},
		{status: 204, line: onPort("DELETE", "alice", secondPort)},
		{status: 400, line: onPort("DELETE", "alice", 0)},
		{status: 404, line: onPort("DELETE", "ghost", port)},
		{status: 412, line: onPort("DELETE", "alice", port), header: stale},

		{status: 200, line: "PUT /routes/alice/shares", body: shares(share)},
		{status: 400, line: "PUT /routes/alice/shares", body: h.Object{}},
		{status: 404, line: "PUT /routes/ghost/shares", body: shares(share)},
		{status: 409, line: "PUT /routes/alice/shares", body: shares(h.Object{"with": "anyone", "fixed": true})},
		{status: 412, line: "PUT /routes/alice/shares", body: shares(share), header: stale},
		{status: 200, line: "POST /routes/alice/shares", body: h.Object{"with": "anyone"}},
		{status: 400, line: "POST /routes/alice/shares", body: h.Object{"with": "ada"}},
		{status: 404, line: "POST /routes/ghost/shares", body: share},
		{status: 412, line: "POST /routes/alice/shares", body: share, header: stale},
		{status: 200, line: "DELETE /routes/alice/shares?with=anyone"},
		{status: 400, line: "DELETE /routes/alice/shares"},
		{status: 404, line: "DELETE /routes/ghost/shares?with=anyone"},
		{status: 409, line: "DELETE /routes/filed/shares?with=anyone"},
		{status: 412, line: "DELETE /routes/alice/shares?with=anyone", header: stale},

		{status: 200, line: "PUT /routes/alice/port_block"},
		{status: 200, line: "PUT /routes/alice/port_block", body: h.Object{"count": 10}},
		{status: 200, line: "POST /imports", body: h.Object{"routes": []h.Object{}, "reservations": []h.Object{reservation}}},
		{status: 200, line: "POST /imports", body: h.Object{"routes": []h.Object{}, "bounds": []h.Object{bound}}},
		{status: 400, line: "PUT /routes/Alice/port_block"},
		{status: 404, line: "PUT /routes/ghost/port_block"},
		{status: 409, line: "PUT /routes/imported/port_block"},
		{status: 412, line: "PUT /routes/alice/port_block", header: stale},

		{status: 200, line: "GET /routes"},
		{status: 200, line: "GET /routes?inactive_since=2001-01-01T00:00:00Z"},
		{status: 400, line: "GET /routes?inactive_since=never"},
		{status: 200, line: "GET /routes/alice"},
		{status: 400, line: "GET /routes/Alice"},
		{status: 404, line: "GET /routes/ghost"},
		{status: 200, line: "GET /services/alice/endpoint"},
		{status: 200, line: "GET /services/ghost/endpoint"},
		{status: 400, line: "GET /services/Alice/endpoint"},
		{status: 200, line: "GET /ingress/status"},
		{status: 200, line: "GET /status"},

		{status: 204, line: "DELETE /routes/alice/port_block"},
		{status: 400, line: "DELETE /routes/Alice/port_block"},
		{status: 404, line: "DELETE /routes/ghost/port_block"},
		{status: 412, line: "DELETE /routes/alice/port_block", header: stale},
		{status: 204, line: "PUT /gateways/gw", body: h.Object{"cleared": []string{"unknown"}}},
		{status: 400, line: "PUT /gateways/gw", body: h.Object{"cleared": 1}},
		{status: 200, line: "GET /gateways"},
		{status: 204, line: "POST /gateways/gw/traffic", body: h.Object{"readings": []h.Object{reading}}},
		{status: 400, line: "POST /gateways/gw/traffic", body: h.Object{}},
		{status: 204, line: "DELETE /gateways/gw"},
		{status: 400, line: "DELETE /gateways/-"},
		{status: 412, line: "DELETE /routes/alice", header: stale},
		{status: 204, line: "DELETE /routes/alice"},
		{status: 400, line: "DELETE /routes/Alice"},
		{status: 404, line: "DELETE /routes/alice"},
	}
}
