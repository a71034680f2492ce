package routes

import (
	"net/http"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

// claimant is a route, less the fields that cannot conflict.
type claimant struct {
	Name     string   `json:"name"`
	Upstream string   `json:"upstream"`
	Hosts    []string `json:"hosts"`
	Block    *block   `json:"port_block,omitempty"`
}

type block struct {
	Base  int `json:"base"`
	Count int `json:"count"`
}

func claim(c *h.Caddy, name string, base int, hosts ...string) claimant {
	return claimant{name, c.Upstream.Address, append([]string{}, hosts...), &block{base, 10}}
}

func importBody(routes []claimant) string {
	return h.Object{"routes": routes}.JSON()
}

func claimants(t *testing.T, c *h.Caddy) []claimant {
	t.Helper()
	var list struct{ Routes []claimant }
	c.API(t, http.MethodGet, "/routes", "").Is(200).Decode(&list)
	return list.Routes
}

func TestImportJudgesTheTableThatItLeaves(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		const one, two, held = "one.example.test", "two.example.test", "held.example.test"
		c.Start(t, h.Global()+h.SiteBlock("PORT", "tidepool_route host <name>.ws.test", "respond {tidepool.name}"))
		outsider := claim(c, "outsider", 20100, held)
		start := []claimant{claim(c, "a", 20000, one), claim(c, "b", 20010, two), outsider}
		post := func(t *testing.T, query string, routes []claimant) *h.Reply {
			return c.API(t, http.MethodPost, "/imports"+query, importBody(routes))
		}
		reset := func(t *testing.T) {
			for _, name := range c.RouteNames(t) {
				c.DeleteRoute(t, name)
			}
			post(t, "", start).Is(200)
		}

		for name, routes := range map[string][]claimant{
			"a host moves":           {claim(c, "a", 20000, one, two), claim(c, "b", 20010)},
			"hosts swap":             {claim(c, "a", 20000, two), claim(c, "b", 20010, one)},
			"a block moves":          {claim(c, "a", 20010, one), claim(c, "b", 20020, two)},
			"blocks swap":            {claim(c, "a", 20010, one), claim(c, "b", 20000, two)},
			"blocks shift":           {claim(c, "a", 20005, one), claim(c, "b", 20015, two)},
			"a new route takes over": {claim(c, "a", 20020), claim(c, "b", 20010, two), claim(c, "c", 20000, one)},
		} {
			reversed := slices.Clone(routes)
			slices.Reverse(reversed)
			for order, sent := range map[string][]claimant{"in order": routes, "reversed": reversed} {
				t.Run(name+", "+order, func(t *testing.T) {
					reset(t)
					post(t, "?dry_run=true", sent).Is(200)
					require.Equal(t, start, claimants(t, c))
					post(t, "", sent).Is(200)
					assert.Equal(t, append(slices.Clone(routes), outsider), claimants(t, c))

					// The route that gave something up must not have taken the new holder's claim with it.
					for _, route := range routes {
						post(t, "", []claimant{claim(c, "late", route.Block.Base)}).Refused(409, "conflict")
						for _, host := range route.Hosts {
							assert.Equal(t, route.Name, c.Site().Get(t, "/", h.Host(host)).Body, host)
						}
					}
				})
			}
		}

		for name, routes := range map[string][]claimant{
			"an outsider's host":                  {claim(c, "a", 20000), claim(c, "b", 20010, held)},
			"an outsider's block":                 {claim(c, "a", 20020), claim(c, "b", 20105)},
			"one host, twice":                     {claim(c, "a", 20000, two), claim(c, "b", 20010, two)},
			"one block, twice":                    {claim(c, "a", 20010), claim(c, "b", 20010)},
			"a block that a later entry keeps":    {claim(c, "a", 20010), {Name: "b", Upstream: c.Upstream.Address}},
			"a block that an earlier entry keeps": {{Name: "b", Upstream: c.Upstream.Address}, claim(c, "a", 20010)},
		} {
			t.Run(name+" is a conflict", func(t *testing.T) {
				reset(t)
				post(t, "", routes).Refused(409, "conflict")
				assert.Equal(t, start, claimants(t, c))
			})
		}

		t.Run("the command restores a backup after a host has moved", func(t *testing.T) {
			reset(t)
			c.WriteFile(t, "backup.json", c.CLI(t, "route", "list", "--json").Succeeds())
			c.PutRoute(t, "a", h.To(c.Upstream.Address))
			c.PutRoute(t, "b", h.To(c.Upstream.Address).With("hosts", []string{one, two}))
			c.CLI(t, "route", "import", "backup.json").Succeeds()
			assert.Equal(t, start, claimants(t, c))
		})
	})
}
