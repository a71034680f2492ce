package compat

import (
	"cmp"
	"fmt"
	"net/http"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"tidepool.test/auth/tests/harness"
)

// answers is what a release said about the data that it had stored.
type answers struct {
	Routes  []storedRoute `json:"routes"`
	Deleted []string      `json:"deleted"`
	Probes  []probe       `json:"probes"`

	Sessions []session      `json:"sessions,omitempty"`
	KeyUsage any            `json:"key_usage,omitempty"`
	KeyLists map[string]any `json:"key_lists,omitempty"` // `keys list --json`, by file

	Charges []charge `json:"charges,omitempty"`

	Containers []harness.Container `json:"containers,omitempty"` // those that the engine had at the end
}

type storedRoute struct {
	Name string         `json:"name"`
	ETag string         `json:"etag,omitempty"` // a route from a source has a new one at each start
	Body map[string]any `json:"body"`
}

// probe is a request, and what became of it.
type probe struct {
	Name  string `json:"name"`
	Host  string `json:"host"`
	Path  string `json:"path,omitempty"` // without the first slash
	Token string `json:"token,omitempty"`

	IsPreflight bool `json:"preflight,omitempty"`

	Refusal  string            `json:"refusal,omitempty"`  // the code
	Status   int               `json:"status,omitempty"`   // the refusal's, unless it is 401
	Upstream map[string]string `json:"upstream,omitempty"` // or else, headers that the upstream got
	Reply    map[string]string `json:"reply,omitempty"`    // and that the client got
}

// session is a probe whose credential is a cookie.
type session struct {
	probe
	Link        string `json:"link"`
	CookieName  string `json:"cookie_name"`
	CookieValue string `json:"cookie_value"`
}

// charge is a probe that has its limits' buckets to itself.
type charge struct {
	probe
	Remaining int `json:"remaining"`
}

func (r release) answers(t *testing.T, folder string) (a answers) {
	t.Helper()
	r.decode(t, folder+"/answers.json", &a)
	require.NotEmpty(t, a.Routes)
	require.NotEmpty(t, a.Deleted)
	require.NotEmpty(t, a.Probes)
	return a
}

// checkRoutes must come before any request to a route, which is activity.
func (a answers) checkRoutes(t *testing.T, c *harness.Caddy) {
	t.Helper()
	assert.Len(t, c.RouteTable(t), len(a.Routes))
	for _, route := range a.Routes {
		var body any
		reply := c.API(t, http.MethodGet, "/routes/"+route.Name, "").Is(http.StatusOK)
		reply.Decode(&body)
		assertHolds(t, route.Body, body, route.Name)
		if route.ETag != "" {
			assert.Equal(t, route.ETag, reply.Header.Get("ETag"), "the ETag of %s", route.Name)
		}
	}
	for _, name := range a.Deleted {
		c.API(t, http.MethodGet, "/routes/"+name, "").Refused(http.StatusNotFound, "no_route")
	}
}

func (a answers) checkProbes(t *testing.T, c *harness.Caddy) {
	for _, p := range a.Probes {
		t.Run(p.Name, func(t *testing.T) { p.upgraded().check(t, c) })
	}
}

func (p probe) check(t *testing.T, c *harness.Caddy, options ...harness.Option) *harness.Reply {
	t.Helper()
	if p.Token != "" {
		options = append(options, harness.Bearer(p.Token))
	}
	method := http.MethodGet
	if p.IsPreflight {
		method = http.MethodOptions
		options = append(options, harness.Header("Origin", "https://app.test"), harness.Header("Access-Control-Request-Method", "PUT"))
	}
	reply := c.Site().With(harness.Host(p.Host)).Do(t, method, "/"+p.Path, options...)
	if p.Refusal != "" {
		return reply.Refused(cmp.Or(p.Status, http.StatusUnauthorized), p.Refusal)
	}
	arrival := reply.Passes()
	for name, value := range p.Upstream {
		assert.Equal(t, value, arrival.Header.Get(name), "the upstream's %s", name)
	}
	for name, value := range p.Reply {
		assert.Equal(t, value, reply.Header.Get(name), "the client's %s", name)
	}
	return reply
}

// assertHolds compares decoded JSON, and lets objects gain members as a later release's may.
func assertHolds(t *testing.T, released, current any, where string) {
	t.Helper()
	switch released := released.(type) {
	case map[string]any:
		require.IsType(t, released, current, where)
		for name, value := range released {
			if assert.Contains(t, current, name, where) {
				assertHolds(t, value, current.(map[string]any)[name], where+"."+name)
			}
		}
	case []any:
		require.IsType(t, released, current, where)
		require.Len(t, current, len(released), where)
		for index, value := range released {
			assertHolds(t, value, current.([]any)[index], fmt.Sprintf("%s[%d]", where, index))
		}
	default:
		assert.Equal(t, released, current, where)
	}
}
