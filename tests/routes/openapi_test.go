package routes

import (
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"
	"github.com/getkin/kin-openapi/openapi3filter"
	"github.com/getkin/kin-openapi/routers"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

var pathVariable = regexp.MustCompile(`\{\w+\}`)

// contract holds exchanges to docs/openapi.yaml, and notes which of its replies it has seen.
type contract struct {
	*openapi3.T
	mux  *http.ServeMux
	seen map[string]bool
}

// loadContract reads the description as it is published.
func loadContract(t *testing.T) *contract {
	document, err := openapi3.NewLoader().LoadFromFile(h.RepoPath(t, "docs/openapi.yaml"))
	require.NoError(t, err)
	require.NoError(t, document.Validate(t.Context(), openapi3.EnableSchemaFormatValidation()))
	mux := http.NewServeMux()
	for path := range document.Paths.Map() {
		mux.HandleFunc(path, func(http.ResponseWriter, *http.Request) {})
	}
	return &contract{T: document, mux: mux, seen: map[string]bool{}}
}

// forbidNewFields is for replies: clients must put up with new fields, but a test must notice them.
func (c *contract) forbidNewFields() {
	for _, schema := range c.Components.Schemas {
		if len(schema.Value.Properties) > 0 && schema.Value.AdditionalProperties.Schema == nil {
			schema.Value.AdditionalProperties.Has = new(false)
		}
	}
}

// eachOperation visits every operation, with a target that reaches it.
func (c *contract) eachOperation(visit func(method, target string, operation *openapi3.Operation)) {
	for path, item := range c.Paths.Map() {
		for method, operation := range item.Operations() {
			visit(method, pathVariable.ReplaceAllString(path, "0"), operation)
		}
	}
}

// describe finds the request's operation, and returns what the validator needs.
func (c *contract) describe(t *testing.T, method, target, body string) *openapi3filter.RequestValidationInput {
	t.Helper()
	request := httptest.NewRequest(method, target, strings.NewReader(body))
	request.Header.Set("Content-Type", "application/json")
	// This fills in the request's pattern and path values.
	c.mux.ServeHTTP(httptest.NewRecorder(), request)
	item := c.Paths.Value(request.Pattern)
	require.NotNil(t, item, "%s is not documented", target)
	operation := item.GetOperation(method)
	require.NotNil(t, operation, "%s %s is not documented", method, target)

	input := &openapi3filter.RequestValidationInput{
		Request:    request,
		PathParams: map[string]string{},
		Route:      &routers.Route{Spec: c.T, Path: request.Pattern, PathItem: item, Method: method, Operation: operation},
		Options:    &openapi3filter.Options{IncludeResponseStatus: true, AuthenticationFunc: openapi3filter.NoopAuthenticationFunc},
	}
	for _, variable := range pathVariable.FindAllString(request.Pattern, -1) {
		name := strings.Trim(variable, "{}")
		input.PathParams[name] = request.PathValue(name)
	}
	return input
}

// check makes the call, and validates the reply and, unless it is meant to be wrong, the request.
func (c *contract) check(t *testing.T, server h.Site, base string, call apiCall) {
	t.Helper()
	method, target, _ := strings.Cut(call.line, " ")
	body := ""
	if call.body != nil {
		body = call.body.JSON()
	}
	input := c.describe(t, method, target, body)
	if name, value := call.header[0], call.header[1]; name != "" {
		input.Request.Header.Set(name, value)
		server = server.With(h.Header(name, value))
	}
	reply := server.Do(t, method, base+target, h.Body("application/json", body)).Is(call.status)
	c.seen[fmt.Sprint(input.Route.Operation.OperationID, " ", reply.Status)] = true

	if reply.Status < 400 {
		assert.NoError(t, openapi3filter.ValidateRequest(t.Context(), input), call.line)
	}
	assert.NoError(t, openapi3filter.ValidateResponse(t.Context(), &openapi3filter.ResponseValidationInput{
		RequestValidationInput: input, Options: input.Options,
		Status: reply.Status, Header: reply.Header, Body: io.NopCloser(strings.NewReader(reply.Body)),
	}), "%v", reply)
}

// pathsInSource is every string in the API's source that looks like a path. A server cannot be
// asked for its paths, only whether it has one.
func pathsInSource(t *testing.T) (paths []string) {
	files, err := filepath.Glob(h.RepoPath(t, "goshim/internal/api/*.go"))
	require.NoError(t, err)
	for _, file := range files {
		source, err := os.ReadFile(file)
		require.NoError(t, err)
		for _, match := range regexp.MustCompile(`"(/[a-z][\w/{}-]*)"`).FindAllSubmatch(source, -1) {
			paths = append(paths, string(match[1]))
		}
	}
	return paths
}

func TestOpenAPI(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		contract := loadContract(t)
		contract.forbidNewFields()
		c.WriteFile(t, "key.pem", h.NewEd25519().PEM())
		filed := h.To(c.Upstream.Address).With("name", "filed").With("shares", list(h.Object{"with": "anyone"}))
		c.WriteFile(t, "routes.json", h.Object{"routes": list(filed)}.JSON())
		c.Start(t, edge("max_ports 2", "routes_file routes.json", "port_range 20000-20009", "public_key key.pem", "public_url wss://<name>.ws.test/")+
			h.SiteBlock("PORT_API", siteAPI)+h.Service("PORT_METERED", h.Auth("audience svc:metered", "meter requests", "quota plan 9/day")))
		api := c.SiteOn("PORT_API").With(h.Bearer(adminToken))
		// So that the listing has a route with traffic.
		c.PutRoute(t, "used", h.To(c.Upstream.Address))
		c.Site().Get(t, "/ws/used/", h.Owner("used")).Passes()
		c.SiteOn("PORT_METERED").Get(t, "/", h.Bearer(h.RouteToken("used", "metered"))).Passes()

		t.Run("both servers answer as documented", func(t *testing.T) {
			for base, server := range map[string]h.Site{"/tidepool": c.Admin(), "": api} {
				for _, call := range apiCalls(t, c) {
					contract.check(t, server, base, call)
				}
			}
		})

		t.Run("the shares of a route that is away", func(t *testing.T) {
			c.Share(t, "filed", "user:bob", 0)
			c.Share(t, "filed", "user:eve", 0)
			c.ReplaceFile(t, "routes.json", h.Object{"routes": list(filed.With("owner", "slip"))}.JSON())
			h.Await(t, "the route to go", func() bool { return api.Get(t, "/routes/filed").Status == http.StatusNotFound })
			contract.check(t, api, "", apiCall{status: 204, line: "DELETE /routes/filed/shares?with=user:bob"})
			contract.check(t, api, "", apiCall{status: 204, line: "PUT /routes/filed/shares", body: h.Object{"shares": []any{}}})
		})

		t.Run("the event stream", func(t *testing.T) {
			_, route := api.Events(t, "/events").Next(t)
			assert.NoError(t, contract.Components.Schemas["Route"].Value.VisitJSON(map[string]any(route)))
			contract.seen["streamEvents 200"] = true
		})

		// That takes 200,000 keys, so the core's own tests draw it.
		contract.seen["createKey 409"] = true

		t.Run("too many gateways", func(t *testing.T) {
			for index := range 1000 {
				api.Do(t, http.MethodPut, fmt.Sprint("/gateways/gw", index), h.Body("application/json", "{}")).Is(204)
			}
			contract.check(t, api, "", apiCall{status: 409, line: "PUT /gateways/another", body: h.Object{}})
		})

		t.Run("the call that takes a user's token", func(t *testing.T) {
			proxy := c.SiteOn("PORT_API").With(c.Tenant(t, "alice"))
			contract.check(t, proxy, "", apiCall{status: 200, line: "GET /edge/verify?service=alice"})
			contract.check(t, proxy, "", apiCall{status: 400, line: "GET /edge/verify"})
			contract.check(t, proxy, "", apiCall{status: 401, line: "GET /edge/verify?service=bob"})
		})

		t.Run("every path and method of the server is documented", func(t *testing.T) {
			var served []string
			for _, path := range pathsInSource(t) {
				reply := api.Do(t, "UNKNOWN", pathVariable.ReplaceAllString(path, "0"))
				if reply.Status == http.StatusNotFound {
					continue
				}
				served = append(served, path)
				if item := contract.Paths.Value(path); item != nil && reply.Status == http.StatusMethodNotAllowed {
					assert.ElementsMatch(t, strings.Split(reply.Header.Get("Allow"), ", "), slices.Collect(maps.Keys(item.Operations())), path)
				}
			}
			assert.Equal(t, slices.Sorted(maps.Keys(contract.Paths.Map())), slices.Compact(slices.Sorted(slices.Values(served))))
		})

		t.Run("the status of a state file that cannot be written", func(t *testing.T) {
			require.NoError(t, os.Remove(filepath.Join(c.StateDir(), "state.db")))
			contract.check(t, api, "", apiCall{status: 503, line: "DELETE /routes/used"})
			assert.Contains(t, api.Get(t, "/status").Body, "state_error")
			contract.check(t, api, "", apiCall{status: 200, line: "GET /status"})
		})

		t.Run("the errors that operations share", func(t *testing.T) {
			huge := h.Object{"padding": strings.Repeat("x", 1<<20)}
			contract.eachOperation(func(method, target string, operation *openapi3.Operation) {
				if operation.Security == nil {
					contract.check(t, c.SiteOn("PORT_API"), "", apiCall{status: 401, line: method + " " + target})
				}
				if operation.RequestBody != nil {
					contract.check(t, api, "", apiCall{status: 413, line: method + " " + target, body: huge})
				}
			})
			c.Reload(t, h.SiteBlock("PORT", "respond 200"))
			contract.eachOperation(func(method, target string, operation *openapi3.Operation) {
				if operation.Responses.Status(503) != nil {
					contract.check(t, c.Admin(), "/tidepool", apiCall{status: 503, line: method + " " + target})
				}
			})
		})

		contract.eachOperation(func(_, _ string, operation *openapi3.Operation) {
			for status := range operation.Responses.Map() {
				assert.True(t, contract.seen[operation.OperationID+" "+status], "no call draws %s from %s; add one to apiCalls", status, operation.OperationID)
			}
		})
	})
}
