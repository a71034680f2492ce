package scopes

import (
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

const maxBody = 1 << 20

// forGraphQL leaves every field but these unmapped, and secrets among them.
func forGraphQL(lines ...string) string {
	return forOperators(append(lines,
		"graphql /graphql", "allow query me", "allow query agents read", "allow mutation stop write", "allow subscription events watch")...)
}

func queryBody(query string) h.Option {
	return h.JSONBody(h.Object{"query": query}.JSON())
}

func post(t *testing.T, site h.Site, query string) *h.Reply {
	t.Helper()
	return site.Do(t, http.MethodPost, "/graphql", queryBody(query))
}

func postJSON(t *testing.T, site h.Site, body string) *h.Reply {
	t.Helper()
	return site.Do(t, http.MethodPost, "/graphql", h.JSONBody(body))
}

func inURL(query string) string {
	return "/graphql?query=" + url.QueryEscape(query)
}

func batchOf(count int) string {
	return "[" + strings.Repeat(`{"query":"{me}"},`, count-1) + `{"query":"{me}"}]`
}

// bodyOfSize is a permitted request of exactly size bytes.
func bodyOfSize(size int) string {
	const frame = `{"query":"{me}","variables":{"text":"%s"}}`
	return fmt.Sprintf(frame, strings.Repeat("x", size-len(frame)+len("%s")))
}

func TestGraphQL(t *testing.T) {
	suite := h.Suite{Global: h.GlobalSecret}

	suite.Case("root fields", forGraphQL(), func(t *testing.T, site h.Site) {
		site = site.With(h.Operator("read"))
		for query, status := range map[string]int{
			`{ me }`: 200,
			`query Q($n: Int = 1) { me agents(first: $n) { secrets } }`: 200,
			`{ secrets: agents }`: 200,
			`{ ...A } fragment A on Query { ...B } fragment B on Query { agents }`: 200,
			`{ me } fragment Unused on Query { secrets }`:                          200,
			"{ me # secrets\n }": 200,
			`{ me(a: "\") secrets (", b: """ \""" ) secrets """) }`: 200,
			`query mutation { me }`:                                 200,

			`{ secrets }`:                          403,
			`{ me, secrets }`:                      403,
			`{ me: secrets }`:                      403,
			`{ Me }`:                               403,
			`{ __typename }`:                       403,
			`{ __schema { types { name } } }`:      403,
			`{ me secrets @skip(if: true) }`:       403,
			`{ ... { ... on Query { secrets } } }`: 403,
			`{ ...A } fragment A on Query { ...B } fragment B on Query { secrets }`: 403,
			`{ me { ...A } ...A } fragment A on Query { secrets }`:                  403,
			`{ ...A } fragment A on Query { ...A secrets }`:                         403,
			"{ me # comment\rsecrets }":                                             403,
			`{ me(a: "\\") secrets me(a: "") }`:                                     403,
			`{ me(a: """\\""" """) secrets }`:                                       403,
			"\uFEFF{ me \uFEFF secrets }":                                           403,
			`mutation { stop }`:                                                     403,
			`mutation { me }`:                                                       403,
			`mutation query { agents }`:                                             403,
			`subscription { events }`:                                               403,
		} {
			replies := []*h.Reply{post(t, site, query)}
			if inGET := site.Get(t, inURL(query)); strings.HasPrefix(query, "mutation") {
				inGET.Refused(400, "bad_request")
			} else {
				replies = append(replies, inGET)
			}
			for _, reply := range replies {
				if assert.Equal(t, status, reply.Status, "%q: %v", query, reply) && status == 403 {
					forbidden(t, reply)
				}
			}
		}
	})

	suite.Case("credentials", forGraphQL(), func(t *testing.T, site h.Site) {
		post(t, site, "{ me }").Refused(401, "missing")
		postJSON(t, site, "not JSON").Refused(401, "missing")
		post(t, site.With(h.Operator()), "{ me }").Passes()
		post(t, site.With(h.Operator("write")), "mutation { stop }").Passes()
		post(t, site.With(h.Operator("watch")), "subscription { events }").Passes()
		forbidden(t, site.Get(t, "/elsewhere", h.Operator("read")))

		token := h.SharedKey.Sign(h.Claims("olga", "operator"))
		assert.Equal(t, inURL("{ me }"), site.Get(t, inURL("{ me }")+"&token="+token).Passes().Target)

		admin := site.With(h.Bearer(h.AdminToken))
		post(t, admin, "{ secrets }").Passes()
		postJSON(t, admin, `{"id":"persisted"}`).Passes()
		assert.NoError(t, admin.Dial(t, "/graphql").Echo())
	})

	suite.Case("any field", forGraphQL("allow query * browse", "allow query secrets audit root"), func(t *testing.T, site h.Site) {
		post(t, site.With(h.Operator("browse")), "{ other __typename }").Passes()
		post(t, site.With(h.Operator("audit", "root")), "{ secrets }").Passes()
		for _, query := range []string{"{ agents }", "{ secrets }", "mutation { other }"} {
			forbidden(t, post(t, site.With(h.Operator("browse", "audit")), query))
		}
	})

	suite.Case("several operations", forGraphQL(), func(t *testing.T, site h.Site) {
		site = site.With(h.Operator("read"))
		const document = "query Look { agents } mutation Stop { stop }"
		for name, status := range map[string]int{"Look": 200, "Stop": 403, "look": 400, "": 400} {
			postJSON(t, site, h.Object{"query": document, "operationName": name}.JSON()).Is(status)
			if name == "Stop" {
				status = 400
			}
			site.Get(t, inURL(document)+"&operationName="+name).Is(status)
		}
	})

	suite.Case("batches", forGraphQL(), func(t *testing.T, site h.Site) {
		site = site.With(h.Operator("read"))
		postJSON(t, site, batchOf(100)).Passes()
		forbidden(t, postJSON(t, site, `[{"query":"{me}"},{"query":"mutation{stop}"},{"query":"{me}"}]`))
		for _, batch := range []string{batchOf(101), `[]`, `[[{"query":"{me}"}]]`, `[{"query":"{me}"},null]`, `[{"query":"{me}"},{"id":"1"}]`} {
			postJSON(t, site, batch).Refused(400, "bad_request")
		}
	})

	suite.Case("the body arrives unchanged", forGraphQL(), func(t *testing.T, site h.Site) {
		for _, body := range []string{
			" {\r\n\t\"variables\": {\"id\": 9007199254740993, \"ID\": 1.50, \"query\": \"é\"},\n\"q\\u0075ery\" : \"{\\u006de}\" } \n",
			`{"query":"{me}","operationName":null,"variables":null,"extensions":{"clientLibrary":{"name":"apollo"}}}`,
			bodyOfSize(maxBody),
		} {
			arrival := site.Do(t, http.MethodPost, "/graphql?op=Me", h.Operator(), h.Body("Application/JSON; charset=UTF-8", body)).Passes()
			assert.True(t, body == string(arrival.Body), "%.80q became %.80q", body, arrival.Body)
			assert.Equal(t, "/graphql?op=Me", arrival.Target)
		}
		postJSON(t, site.With(h.Operator()), bodyOfSize(maxBody+1)).Refused(413, "too_large")
	})

	suite.Case("a body of unknown length", forGraphQL(), func(t *testing.T, site h.Site) {
		send := func(method, target, body string) *http.Response {
			request, err := http.NewRequest(method, "http://"+site.Address+target, io.MultiReader(strings.NewReader(body)))
			require.NoError(t, err)
			request.TransferEncoding = []string{"chunked"}
			request.Header.Set("Authorization", "Bearer "+h.SharedKey.Sign(h.Claims("olga", "operator")))
			request.Header.Set("Content-Type", "application/json")
			request.Header.Set("Expect", "100-continue")
			response, err := http.DefaultClient.Do(request)
			require.NoError(t, err)
			t.Cleanup(func() { _ = response.Body.Close() })
			return response
		}
		var arrival h.Arrival
		h.DecodeResponse(t, send(http.MethodPost, "/graphql", bodyOfSize(maxBody)), &arrival)
		assert.True(t, bodyOfSize(maxBody) == string(arrival.Body))
		assert.Equal(t, 413, send(http.MethodPost, "/graphql", bodyOfSize(maxBody)+" ").StatusCode)
		assert.Equal(t, 403, send(http.MethodPost, "/graphql", `{"query":"{secrets}"}`).StatusCode)
		assert.Equal(t, 400, send(http.MethodGet, inURL("{me}"), `{"query":"{secrets}"}`).StatusCode)
	})

	suite.Case("two blocks read one body", "route {\n"+forGraphQL()+forGraphQL()+"}", func(t *testing.T, site h.Site) {
		assert.JSONEq(t, `{"query":"{ me }"}`, string(post(t, site.With(h.Operator()), "{ me }").Passes().Body))
	})

	suite.Run(t)
}

func TestGraphQLBesidePathLines(t *testing.T) {
	suite := h.Suite{Global: h.GlobalSecret}
	secrets := queryBody("{ secrets }")

	suite.Case("a wider line does not open it", forGraphQL("allow * /*", "allow GET /graphql/schema"), func(t *testing.T, site h.Site) {
		site = site.With(h.Operator())
		for _, path := range []string{"/graphql", "/graphql/", "/graphql/x", "/graphql.json", "/graphql;x", "/GraphQL", "//graphql", "/%67raphql", "/graphql%2F"} {
			forbidden(t, site.Do(t, http.MethodPost, path, secrets))
			site.Do(t, http.MethodPost, path, queryBody("{ me }")).Passes()
		}
		forbidden(t, site.Do(t, http.MethodPut, "/graphql", queryBody("{ me }")))
		forbidden(t, site.Get(t, "/graphql", h.Handshake()))
		site.Get(t, "/graphql/schema").Passes()
		site.Get(t, "/graphqlish").Passes()
	})

	suite.Case("a WebSocket needs its own line", forGraphQL(), func(t *testing.T, site h.Site) {
		site = site.With(h.Operator("read", "write", "watch"), h.Handshake())
		forbidden(t, site.Get(t, "/graphql"))
		forbidden(t, site.Get(t, inURL("{ me }")))
		forbidden(t, post(t, site, "{ me }"))
	})

	suite.Case("the WebSocket's line opens nothing else", forGraphQL("allow GET /graphql socket"), func(t *testing.T, site h.Site) {
		forbidden(t, site.Get(t, "/graphql", h.Operator("watch"), h.Handshake()))
		site.Get(t, inURL("{ me }"), h.Operator()).Passes()

		site = site.With(h.Operator("socket"))
		assert.NoError(t, site.Dial(t, "/graphql", "graphql-transport-ws").Echo())
		forbidden(t, site.Get(t, inURL("{ secrets }")))
		forbidden(t, site.Get(t, inURL("{ secrets }"), h.Handshake()))
		forbidden(t, post(t, site.With(h.Handshake()), "{ secrets }"))
	})

	suite.Case("a handshake with a body", forGraphQL("allow GET /graphql socket"), func(t *testing.T, site h.Site) {
		// With no Connection header, the upstream gets a plain GET.
		site.Get(t, "/graphql", h.Operator("socket"), h.Header("Upgrade", "websocket"), secrets).Blocked()
	})

	suite.Case("a POST line applies as well", forGraphQL("allow POST /graphql api"), func(t *testing.T, site h.Site) {
		forbidden(t, post(t, site.With(h.Operator()), "{ me }"))
		post(t, site.With(h.Operator("api")), "{ me }").Passes()
		forbidden(t, post(t, site.With(h.Operator("api")), "{ secrets }"))
	})

	suite.Case("a POST line opens no tunnel", forGraphQL("allow POST /graphql api"), func(t *testing.T, site h.Site) {
		post(t, site.With(h.Operator("api"), h.Handshake()), "{ me }").Blocked()
	})

	suite.Case("an endpoint below another", forOperators(
		"graphql /graphql", "graphql /graphql/v2", "allow query me", "allow POST /graphql/v2 api",
	), func(t *testing.T, site h.Site) {
		site.Do(t, http.MethodPost, "/graphql/v2", h.Operator("api"), queryBody("{ me }")).Passes()
		forbidden(t, site.Do(t, http.MethodPost, "/graphql/v2", h.Operator("api"), secrets))
	})

	suite.Case("path parameters above the endpoint", forOperators("graphql /api/graphql", "allow query me", "allow * /*"), func(t *testing.T, site h.Site) {
		site.Do(t, http.MethodPost, "/api;x/graphql", h.Operator(), secrets).Blocked()
	})

	suite.Case("endpoints by prefix", forOperators("graphql /gql/*", "allow query me", "allow POST /gql/acme api"), func(t *testing.T, site h.Site) {
		site.Do(t, http.MethodPost, "/gql/other", h.Operator(), queryBody("{ me }")).Passes()
		forbidden(t, site.Do(t, http.MethodPost, "/gql/other", h.Operator(), secrets))
		forbidden(t, site.Do(t, http.MethodPost, "/gql/acme", h.Operator("api"), secrets))
	})

	suite.Run(t)
}

func TestACallerOverALimitIsRefusedBeforeTheBody(t *testing.T) {
	suite := h.Suite{Global: h.GlobalSecret}
	suite.Case("a limit of one", forGraphQL("limit queries 1/h"), func(t *testing.T, site h.Site) {
		site = site.With(h.Operator())
		post(t, site, "{ unreadable").Refused(400, "bad_request")
		post(t, site, "{ me }").Passes()

		assert.InDelta(t, 3600, post(t, site, "{ unreadable").Refused(429, "rate_limited").Number("Retry-After"), 60)
		neverSent := site.With(h.Header("Content-Type", "application/json"), h.Header("Content-Length", fmt.Sprint(maxBody)))
		// To keep the connection, Caddy would wait for the body and drop it.
		neverSent.Do(t, http.MethodPost, "/graphql", h.Header("Connection", "close")).Refused(429, "rate_limited")
	})
	suite.Run(t)
}
