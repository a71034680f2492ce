package tables

import (
	"fmt"
	"net/http"
	"strings"

	"tidepool.test/auth/tests/bench/internal/servers"
)

// About the size of the batches that `caddy tidepool route import` sends.
const importBatch = 2500

// Tidepool keeps routes in the route table.
var Tidepool = Kind{
	site: `[{"handle":[{"handler":"tidepool_route","path":"/workspace/<name>"},{"handler":"tidepool_proxy"}]}]`,
	fill: func(t *Table, size int) error {
		for first := t.size; first < size; first += importBatch {
			routes := joined(first, min(first+importBatch, size), t.tidepoolRoute)
			if err := t.call(http.MethodPost, "/tidepool/imports", `{"routes":[`+routes+`]}`, http.StatusOK); err != nil {
				return err
			}
		}
		return nil
	},
	add: func(t *Table, n int) error {
		return t.call(http.MethodPut, "/tidepool/routes/"+Name(n), t.tidepoolRoute(n), http.StatusCreated)
	},
}

// Caddy answers 200 where no route matches, which would pass for a success.
const notFound = `{"handle":[{"handler":"static_response","status_code":404}]}`

// Config keeps routes in Caddy's own config, in the order of their numbers.
var Config = Kind{
	site: "[" + notFound + "]",
	fill: func(t *Table, size int) error {
		return t.call(http.MethodPatch, servers.SiteRoutes, "["+joined(0, size, t.configRoute)+","+notFound+"]", http.StatusOK)
	},
	add: func(t *Table, n int) error {
		return t.call(http.MethodPut, fmt.Sprintf("%s/%d", servers.SiteRoutes, n), t.configRoute(n), http.StatusOK)
	},
}

// Proxy is the JSON of a plain reverse_proxy.
func Proxy(upstream string) string {
	return fmt.Sprintf(`{"handler":"reverse_proxy","upstreams":[{"dial":%q}]}`, upstream)
}

func (t *Table) tidepoolRoute(n int) string {
	return fmt.Sprintf(`{"name":%q,"upstream":%q}`, Name(n), t.upstream)
}

func (t *Table) configRoute(n int) string {
	return fmt.Sprintf(`{"match":[{"path":["%[1]s/*"]}],"handle":[{"handler":"rewrite","strip_path_prefix":"%[1]s"},%[2]s]}`,
		"/workspace/"+Name(n), Proxy(t.upstream))
}

func joined(first, end int, route func(n int) string) string {
	var routes []string
	for n := first; n < end; n++ {
		routes = append(routes, route(n))
	}
	return strings.Join(routes, ",")
}
