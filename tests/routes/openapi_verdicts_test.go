package routes

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"
	"github.com/getkin/kin-openapi/openapi3filter"
	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

// verdict is a request, and whether the description and the server must both take it.
type verdict struct {
	line, body string
	isGood     bool
}

// values are some good and some bad ones for a field or a parameter.
type values struct{ good, bad []any }

func (v values) each(visit func(value any, isGood bool)) {
	for index, value := range slices.Concat(v.good, v.bad) {
		visit(value, index < len(v.good))
	}
}

// bodies varies one field at a time in a good body, all of whose fields are required.
func bodies(line string, base h.Object, fields map[string]values) []verdict {
	verdicts := []verdict{{line, base.JSON(), true}, {line, base.With("bogus", 1).JSON(), false}}
	for field := range base {
		verdicts = append(verdicts, verdict{line, base.Without(field).JSON(), false}, verdict{line, base.With(field, nil).JSON(), false})
	}
	for field, tried := range fields {
		tried.each(func(value any, isGood bool) {
			verdicts = append(verdicts, verdict{line, base.With(field, value).JSON(), isGood})
		})
	}
	return verdicts
}

func list(items ...any) []any {
	return append([]any{}, items...)
}

func tokenVerdicts() []verdict {
	actor := values{
		good: list("a", "Zoë de Vries", "tidepool:admin2"),
		bad:  list("", " a", "a ", "a\u00a0", "\u3000a", "a\nb", "a\u0085b", "tidepool:admin", "Tidepool:ADMIN", 7),
	}
	ttl := values{
		good: list(nil, "", "1s", "90s", "1h30m", "1.5h", "1d", "0.5d", "1500ms"),
		bad:  list("0s", "0h0m", "-1h", "60", "soon", "1w", "30m1h", 60),
	}
	audience := values{good: list("svc:a b"), bad: list(nil, "", " ", "\t", 7, list("svc:a"))}
	askedAudience := values{good: list(nil, "", "svc:a b"), bad: list(7, list("svc:a"))}
	scope := values{
		good: list(nil, "", "read", " read\twrite ", list(), list("read", "read all")),
		bad:  list("read,write", "a\x00b", list("read,write"), list(""), list(" read"), list("a\nb"), list(7), list(nil), 7, h.Object{}),
	}
	service := values{good: list("Chat.v2"), bad: list("", "a b", "a\u2003b", "a\x7fb", 7)}
	revoked := values{good: list(" ", strings.Repeat("x", 16<<10)), bad: list("", strings.Repeat("x", 16<<10+1), 7, list("a"))}
	another := values{good: list(nil), bad: list("b", "")}
	ban, noBan := values{good: list(nil, false, true), bad: list("true", 1)}, values{good: list(nil, false), bad: list(true)}
	until := values{
		good: list(nil, "2100-01-01T00:00:00Z", "2100-01-01T00:00:00.5+02:00"),
		bad:  list("", "2100-01-01", "2100-01-01T00:00:00", "2100-13-01T00:00:00Z", "1h", 4102444800),
	}
	return slices.Concat(
		bodies("POST /tokens/mint", h.Object{"actor": "alice"}, map[string]values{"actor": actor, "ttl": ttl, "audience": audience, "scope": scope}),
		bodies("POST /tokens/route", h.Object{"actor": "alice", "service": "chat"}, map[string]values{
			"actor": actor, "ttl": ttl, "service": service, "scope": {bad: list("read")},
		}),
		bodies("POST /tokens/explain", h.Object{"token": "x"}, map[string]values{"token": {good: list(""), bad: list(7)}, "audience": askedAudience}),
		bodies("POST /revocations", h.Object{"jti": "a"}, map[string]values{"jti": revoked, "sub": another, "aud": another, "until": until, "ban": noBan}),
		bodies("POST /revocations", h.Object{"sub": "a"}, map[string]values{"sub": revoked, "jti": another, "aud": another, "ban": ban}),
		bodies("POST /revocations", h.Object{"aud": "a"}, map[string]values{"aud": revoked, "jti": another, "sub": another, "ban": noBan}),
		[]verdict{{"POST /revocations", `{"jti":"a","sub":"a","aud":"a"}`, false}, {"POST /revocations", `{"until":"2100-01-01T00:00:00Z"}`, false}},
	)
}

func keyVerdicts(id string) []verdict {
	fields := map[string]values{
		"audience": {good: list("svc:a", list("a", "b")), bad: list(nil, "", list(), list(""), 7)},
		"scopes":   {good: list(nil, "", "read write", list(), list("read")), bad: list(list("a,b"), list(""), 7)},
		"expires":  {good: list(nil, "90d", "2100-01-01T00:00:00Z"), bad: list("", 7)},
		"limit":    {good: list(nil, "60/m"), bad: list("", 60)},
		"models":   {good: list(nil, list("a", "b*", "*")), bad: list("a", list(), list(""), list("a*b"), list(7))},
		"meta":     {good: list(nil, 7, "text", list(1), h.Object{"plan": nil})},
		"name":     {bad: list("", strings.Repeat("x", 257), 7)},
	}
	return slices.Concat(
		bodies("POST /keys", h.Object{"name": "ci", "audience": "a"}, fields),
		bodies("PATCH /keys/"+id, h.Object{}, fields),
		bodies("POST /keys/"+id+"/rotate", h.Object{}, fields),
	)
}

func routeFields(port int) map[string]values {
	at := func(host string) string { return fmt.Sprint(host, ":", port) }
	hosts := func(count int) any { return slices.Repeat([]string{"app.example.test"}, count) }
	block := func(base, count any) h.Object { return h.Object{"base": base, "count": count} }
	label := strings.Repeat("x", 63)
	longest := strings.Repeat(label+".", 3) + label[:61]
	badPorts := list(list(1023), list(65536), list(-1), list(3000.5), list("3000"), list(nil), 3000)
	ignored := values{good: list(nil, 7, "text", true)}
	return map[string]values{
		"upstream": {
			good: list(at("localhost"), at("LocalHost."), at("[::1]"), at("[::ffff:127.0.0.1]"), "127.0.0.1:1", "127.0.0.1:65535"),
			bad: list("", "127.0.0.1", at(""), "127.0.0.1:0", "127.0.0.1:65536", "127.0.0.1:080", "127.0.0.1:http", at("http://127.0.0.1"),
				at("127.0.0.1")+"/", at("127.0.0.256"), at("127.0.0.01"), at("127.1"), at("0x7f000001"), at("::1"), at("[localhost]"),
				at("{env.HOST}"), at("-a"), at(longest+"x"), "unix//run/app.sock", 8080),
		},
		"ports":        {good: list(nil, list(), list(1024, 65535), list(port, port)), bad: badPorts},
		"public_ports": {good: list(nil, list()), bad: badPorts},
		"paths": {
			good: list(nil, list(), list("/team/docs/"), list("/~a@b.c_d-e/..."), list(strings.Repeat("/a", 8))),
			bad:  list(list(""), list("/"), list("docs"), list("/Docs"), list("/a//b"), list("/a/.."), list("/./a"), list(strings.Repeat("/a", 9)), "/a"),
		},
		"hosts": {
			good: list(nil, list(), list("App.Example.Test."), list("a_b"), list("1.example.test"), list(longest), list(longest+"."), hosts(100)),
			bad: list(list(""), list("*.example.test"), list("a.test:80"), list("https://a.test"), list("a..test"), list("-a.test"), list("é.test"),
				list("127.0.0.1"), list("a.0x1F"), list(label+"x.test"), list(longest+"x"), list(7), hosts(101), "a.test"),
		},
		"public":    {good: list(nil, true, false), bad: list("true", 1)},
		"asleep":    {good: list(nil, true, false), bad: list("true", 1)},
		"source":    {good: list(nil, "docker"), bad: list(1)},
		"protocols": {good: list(nil, h.Object{}), bad: list("https", h.Object{"8443": "ftp"}, h.Object{"8443": nil})},
		"limit": {
			good: list(nil, "", "1/s", "300/m", "5/10s", "2/1h30m", "1/0.5s", "1/500ms", "5000/d", "1000000000/s"),
			bad:  list("100", "0/s", "-1/s", "1.5/s", "1/", "/s", "1/0s", "1/week", "1000000001/h", 100),
		},
		"port_block": {
			good: list(nil, block(1024, 1), block(65535, 1), block(30000, 10).With("bogus", 1)),
			bad:  list(h.Object{}, h.Object{"base": 20000}, block(1023, 1), block(65536, 1), block(20000, 0), block(20000, 1001), block("20000", 10), true),
		},
		"last_activity": ignored, "bytes_in": ignored, "bytes_out": ignored, "connections": ignored, "healthy": ignored,
	}
}

func routeVerdicts(upstream string, port int) []verdict {
	route := h.To(upstream)
	verdicts := slices.Concat(
		bodies("PUT /routes/a", route, routeFields(port)),
		bodies("PUT /routes/a", route, map[string]values{"name": {good: list(nil, "", "a"), bad: list("A", 7)}}),
		bodies("POST /routes", route, map[string]values{"name": {good: list(nil, ""), bad: list("a")}, "limit": {bad: list("0/s")}}),
		bodies("PUT /routes/a/port_block", h.Object{}, map[string]values{"count": {good: list(nil, 10), bad: list(0, 1001, 2.5, "10")}}),
		bodies("PUT "+portCall("a", port), h.Object{}, map[string]values{"public": {bad: list(true, nil)}}),
		[]verdict{
			{"POST /imports", `{"routes":[]}`, true}, {"POST /imports", `{"routes":[],"bogus":1}`, true},
			{"POST /imports", `{}`, false}, {"POST /imports", `{"routes":null}`, false},
			{"POST /imports", `{"routes":{}}`, false}, {"POST /imports", `{"routes":[null]}`, false},
		},
	)
	for _, entry := range bodies("POST /imports?dry_run=true", h.Object{"name": "b", "at": "2020-01-01T00:00:00Z"}, map[string]values{
		"name":      {good: list("*", "a_b-c"), bad: list("", "A", "a*", 7)},
		"at":        {good: list("2020-01-01T00:00:00.123456789+02:00"), bad: list("", "2020-01-01", 1577836800)},
		"inherited": {good: list(true, false), bad: list("true", 1)},
	}) {
		entry.body = h.Object{"routes": list(), "bounds": list(json.RawMessage(entry.body))}.JSON()
		verdicts = append(verdicts, entry)
	}
	fields := routeFields(port)
	fields["name"] = values{good: list("0", "a_b-c"), bad: list("", "A", "-a", strings.Repeat("x", 64), 7)}
	for _, entry := range bodies("POST /imports?dry_run=true", route.With("name", "b"), fields) {
		entry.body = h.Object{"routes": list(json.RawMessage(entry.body))}.JSON()
		verdicts = append(verdicts, entry)
	}
	return verdicts
}

func parameterVerdicts() (verdicts []verdict) {
	name := values{good: list("a"), bad: list("A", "_a", "a.b", strings.Repeat("x", 64))}
	for format, tried := range map[string]values{
		"GET /routes/%v":                name,
		"PUT /routes/%v/port_block":     name,
		"GET /services/%v/endpoint":     {good: list("0", strings.Repeat("x", 63)), bad: name.bad},
		"DELETE /routes/a/ports/%v":     {good: list(1024, 65535), bad: list(1023, 65536, -1, "http", 3000.5)},
		"GET /routes?inactive_since=%v": {good: list("2001-01-01T00:00:00Z", "2001-01-01T00:00:00%2B02:00"), bad: list("2001-01-01", "1h")},
		"GET /edge/verify%v":            {good: list("?service=alice"), bad: list("", "?service=")},
	} {
		tried.each(func(value any, isGood bool) {
			verdicts = append(verdicts, verdict{fmt.Sprintf(format, value), "", isGood})
		})
	}
	return verdicts
}

func TestOpenAPIIsAsStrictAsTheServer(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		contract := loadContract(t)
		c.Start(t, h.Global()+h.SiteBlock("PORT_API", siteAPI))
		c.PutRoute(t, "a", h.To(c.Upstream.Address))
		var key struct{ ID string }
		c.API(t, "POST", "/keys", `{"name":"ci","audience":"a"}`).Is(201).Decode(&key)
		verdicts := slices.Concat(tokenVerdicts(), keyVerdicts(key.ID), routeVerdicts(c.Upstream.Address, h.ReservePort(t)), parameterVerdicts())
		contract.eachOperation(func(method, target string, operation *openapi3.Operation) {
			if operation.RequestBody == nil {
				return
			}
			line := method + " " + strings.NewReplacer("routes/0", "routes/a", "ports/0", "ports/1024", "keys/0", "keys/"+key.ID).Replace(target)
			isOptional := !operation.RequestBody.Value.Required
			verdicts = append(verdicts, verdict{line, "", isOptional}, verdict{line, "null", isOptional})
			for _, body := range []string{"[]", `"text"`, "{"} {
				verdicts = append(verdicts, verdict{line, body, false})
			}
		})

		for _, each := range verdicts {
			method, target, _ := strings.Cut(each.line, " ")
			err := openapi3filter.ValidateRequest(t.Context(), contract.describe(t, method, target, each.body))
			assert.Equal(t, each.isGood, err == nil, "the description, on %s %.200s: %.200v", each.line, each.body, err)

			credential := h.Bearer(adminToken)
			if strings.HasPrefix(target, "/edge/verify") {
				credential = h.Owner("alice")
			}
			reply := c.SiteOn("PORT_API").Do(t, method, target, credential, h.Body("application/json", each.body))
			want := []int{400}
			if each.isGood {
				want = []int{200, 201, 204}
			}
			assert.Contains(t, want, reply.Status, "the server, on %.200s: %v", each.body, reply)
		}
	})
}
