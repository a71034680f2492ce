package scopes

import (
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

func nested(open, inner, end string, depth int) string {
	return strings.Repeat(open, depth) + inner + strings.Repeat(end, depth)
}

func TestUnreadableGraphQLIsRefused(t *testing.T) {
	suite := h.Suite{Global: h.GlobalSecret}
	each := func(name string, inputs []string, send func(*testing.T, h.Site, string) *h.Reply) {
		suite.Case(name, forGraphQL(), func(t *testing.T, site h.Site) {
			for i, input := range inputs {
				t.Run(fmt.Sprintf("%d %.40q", i, input), func(t *testing.T) {
					send(t, site.With(h.Operator()), input).Refused(400, "bad_request")
				})
			}
			post(t, site.With(h.Operator()), "{ me }").Passes()
		})
	}

	each("documents", []string{
		"", "# nothing", "{ }", "{ me", "{ me } }", `{ me(a: "open) }`,
		"{ me } { secrets }",
		"query A { me } query A { secrets }",
		"{ ...A } fragment A on Query { me } fragment A on Query { secrets }",
		"{ ...Absent }",
		"{ me } extend type Query { x: Int }",
	}, post)

	each("text that parsers split differently", []string{
		"{ me #\x00 secrets\n}",
		"{ me #\x0c secrets\n}",
		// Parsers built on the older ANTLR grammar end a comment at these.
		"{ me #\u2028 secrets\n}",
		"{ me #\u2029 secrets\n}",
		// gqlparser 2.5.31 ends a block string at the last of a run of quotes, and so sees secrets.
		`{ me(a: ["""x"""" ]) secrets(b: ["y"]) #"])` + "\n}",
	}, post)

	each("nesting and length", []string{
		nested("{me", "", "}", 102),
		nested("{me", "", "}", 100_000),
		nested("{...", "{me}", "}", 100_000),
		"{ me(a: " + nested("[", "1", "]", 100_000) + ") }",
		"{ me(a: " + nested("{a:", "1", "}", 100_000) + ") }",
		"query($a: " + nested("[", "Int", "]", 100_000) + ") { me }",
		"{" + strings.Repeat("me ", 200_000) + "}",
	}, post)

	each("JSON", []string{
		"", "null", `"{me}"`, `{}`, `{"query":null}`, `{"query":["{me}"]}`, `{"query":"{me}"`,
		`{"query":"{me}"}{"query":"{secrets}"}`,
		`{"query":"{me}"/*,"query":"{secrets}"*/}`,
		`{"query":"{me}","operationName":["A"]}`,
		"{\"query\":\"{me}\",\"variables\":{\"a\":\"\xff\"}}",
		`{"query":"{me #\ud800\n}"}`,
		`{"query":"{me}","variables":` + nested("[", "", "]", 100) + `}`,
		`{"query":"{me}","variables":` + nested("[", "", "]", 400_000) + `}`,
	}, postJSON)

	each("keys that repeat", []string{
		`{"query":"{secrets}","query":"{me}"}`,
		`{"query":"{me}","query":"{secrets}"}`,
		`{"query":"{me}","Query":"{secrets}"}`,
		`{"query":"{me}","q\u0075ery":"{secrets}"}`,
		`{"query":"{me}","QUERY":null}`,
		`{"query":"query A{me} query B{secrets}","operationName":"A","operationname":"B"}`,
		`{"query":"query A{me} query B{secrets}","operationName":"A","operation_name":"B"}`,
		`{"query":"{me}","extensions":{},"extenſions":{"persistedQuery":{}}}`,
		`{"query":"{me}","extensions":{"a":1,"A":2}}`,
		`[{"query":"{me}"},{"query":"{me}","Query":"{secrets}"}]`,
	}, postJSON)

	each("persisted queries", []string{
		`{"extensions":{"persistedQuery":{"version":1,"sha256Hash":"abc"}}}`,
		`{"query":"{me}","extensions":{"persistedQuery":{"version":1,"sha256Hash":"abc"}}}`,
		`{"query":"{me}","extensions":{"PersistedQuery":{}}}`,
		`{"query":"{me}","extensions":"{\"persistedQuery\":{}}"}`,
		`{"query":"{me}","id":"abc"}`,
		`{"query":"{me}","documentId":"abc"}`,
		`{"doc_id":"abc"}`,
	}, postJSON)

	each("URLs", []string{
		"", "query=", "Query={me}",
		"query={me}&query={secrets}", "query={me}&QUERY={secrets}", "query={me}&%71uery={secrets}",
		"query={me}&query[]={secrets}", "query={me}&x=1;query={secrets}", "query={me}&+query={secrets}",
		"query={me}%zz", "query={me}%23%ff",
		"query={me}&documentId=abc",
		"query={me}&extensions=" + url.QueryEscape(`{"persistedQuery":{}}`),
	}, func(t *testing.T, site h.Site, query string) *h.Reply { return site.Get(t, "/graphql?"+query) })

	each("both URL and body", []string{
		"POST query={me}", "POST Query={secrets}", "POST operationName=B", "POST extensions={}", "POST id=abc", "GET query={me}", "GET ",
	}, func(t *testing.T, site h.Site, input string) *h.Reply {
		method, query, _ := strings.Cut(input, " ")
		return site.Do(t, method, "/graphql?"+query, queryBody("{me}"))
	})

	each("content types", []string{
		"", "text/plain", "application/graphql", "application/x-www-form-urlencoded", "multipart/form-data; boundary=x",
		"application/jsonp", "application/json; charset=utf-7", "application/json, application/x-www-form-urlencoded",
	}, func(t *testing.T, site h.Site, contentType string) *h.Reply {
		return site.Do(t, http.MethodPost, "/graphql", h.Body(contentType, `{"query":"{me}"}`))
	})

	each("headers", []string{
		"Content-Encoding: gzip",
		"content-type: application/x-www-form-urlencoded",
		// The proxy would drop the type, and a body with none is a form to Rack.
		"Connection: Content-Type",
	}, func(t *testing.T, site h.Site, line string) *h.Reply {
		name, value, _ := strings.Cut(line, ": ")
		return postJSON(t, site.With(h.Header(name, value)), `{"query":"{me}","variables":{"a":"&query={secrets}&"}}`)
	})

	suite.Case("within the limits", forGraphQL(), func(t *testing.T, site h.Site) {
		site = site.With(h.Operator())
		post(t, site, nested("{me", "", "}", 100)).Passes()
		post(t, site, "{ me(a: "+nested("{a:", "1", "}", 90)+") }").Passes()
		postJSON(t, site, `{"query":"{me}","variables":`+nested(`{"a":`, "1", "}", 99)+`}`).Passes()

		// Each fragment spreads the next twice, so expanding them would never end.
		var chain strings.Builder
		for i := range 2000 {
			fmt.Fprintf(&chain, "fragment F%d on Query{...F%d ...F%[2]d}", i, i+1)
		}
		assert.Equal(t, 200, post(t, site, "{...F0}"+chain.String()+"fragment F2000 on Query{me}").Status)
		forbidden(t, post(t, site, "{...F0}"+chain.String()+"fragment F2000 on Query{secrets}"))
	})

	suite.Run(t)
}
