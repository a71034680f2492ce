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
	site: "tidepool_route host <name>" + Domain + "\ntidepool_proxy",
	fill: func(t *Table, size int) error { return Import(t.Caddy, t.upstream, t.size, size) },
	add: func(t *Table, n int) error {
		return t.Call(http.MethodPut, "/tidepool/routes/"+Name(n), tidepoolRoute(n, t.upstream), http.StatusCreated)
	},
}

// Caddy answers 200 where no route matches, which would pass for a success.
const notFound = `{"handle":[{"handler":"static_response","status_code":404}]}`

const siteRoutes = "/config/apps/http/servers/srv0/routes"

// Config keeps routes in Caddy's own config, in the order of their numbers.
var Config = Kind{
	site: "respond 404",
	fill: func(t *Table, size int) error {
		return t.Call(http.MethodPatch, siteRoutes, "["+joined(0, size, t.configRoute)+","+notFound+"]", http.StatusOK)
	},
	add: func(t *Table, n int) error {
		return t.Call(http.MethodPut, fmt.Sprintf("%s/%d", siteRoutes, n), t.configRoute(n), http.StatusOK)
	},
}

// Import stores the routes from first to below end in Tidepool's table.
func Import(caddy *servers.Caddy, upstream string, first, end int) error {
	for ; first < end; first += importBatch {
		routes := joined(first, min(first+importBatch, end), func(n int) string { return tidepoolRoute(n, upstream) })
		if err := caddy.Call(http.MethodPost, "/tidepool/imports", `{"routes":[`+routes+`]}`, http.StatusOK); err != nil {
			return err
		}
	}
	return nil
}

func tidepoolRoute(n int, upstream string) string {
	return fmt.Sprintf(`{"name":%q,"upstream":%q}`, Name(n), upstream)
}

func (t *Table) configRoute(n int) string {
	return fmt.Sprintf(`{"match":[{"host":[%q]}],"handle":[{"handler":"reverse_proxy","upstreams":[{"dial":%q}]}]}`, Host(n), t.upstream)
}

func joined(first, end int, route func(n int) string) string {
	var routes []string
	for n := first; n < end; n++ {
		routes = append(routes, route(n))
	}
	return strings.Join(routes, ",")
}
