// Package inprocess times a Caddy handler with no server around it. The bridge is chosen at link
// time, so these are Go benchmarks, built once for each.
package inprocess

import (
	"encoding/json"
	"fmt"
	"testing"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	_ "github.com/caddyserver/caddy/v2/modules/standard"
	_ "tidepool.test/auth/goshim"
)

// The config is provisioned but never started, so nothing listens on its port.
const caddyfile = `{
	admin off
	auto_https off
	storage file_system %[1]q
	log {
		level ERROR
	}
	tidepool {
		state_dir %[1]q
	}
}
:8080 {
	%[2]s
}`

// Load returns the provisioned handler of one Caddyfile directive. A tidepool_auth comes behind its server's entrance.
func Load(tb testing.TB, directive string) caddyhttp.MiddlewareHandler {
	tb.Helper()
	handler, err := provision(fmt.Appendf(nil, caddyfile, tb.TempDir(), directive))
	if err != nil {
		tb.Fatal(err)
	}
	return handler
}

func provision(text []byte) (caddyhttp.MiddlewareHandler, error) {
	adapted, _, err := caddyconfig.GetAdapter("caddyfile").Adapt(text, nil)
	if err != nil {
		return nil, err
	}
	var config caddy.Config
	if err := json.Unmarshal(adapted, &config); err != nil {
		return nil, err
	}
	ctx, err := caddy.ProvisionContext(&config)
	if err != nil {
		return nil, err
	}
	app, err := ctx.App("http")
	if err != nil {
		return nil, err
	}
	routes := app.(*caddyhttp.App).Servers["srv0"].Routes
	if len(routes) != 1 || len(routes[0].Handlers) != 1 {
		return nil, fmt.Errorf("want one handler in %s", adapted)
	}
	return routes[0].Handlers[0], nil
}
