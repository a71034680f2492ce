package tidepool

import (
	"net/http"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/option"
	"tidepool.test/auth/goshim/internal/request"
)

// Router reads a route's name and port from the request, once, for <name>, {tidepool.name} and
// tidepool_proxy. Of several that match, the longest pattern wins.
type Router struct {
	// A path prefix, such as /workspace/<name> or /workspace/<name>/port/<port>.
	Path string `json:"path,omitempty"`

	// Or a host, such as <name>.gw.example.com. The routes' custom hosts match too.
	Host string `json:"host,omitempty"`

	gate *request.Router
}

// CaddyModule returns the Caddy module information.
func (*Router) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.tidepool_route", New: func() caddy.Module { return new(Router) }}
}

// Provision implements caddy.Provisioner.
func (r *Router) Provision(ctx caddy.Context) error {
	app, err := appOf(ctx)
	if err != nil {
		return err
	}
	description, err := r.describe()
	if err != nil {
		return err
	}
	r.gate, err = app.edge.AddRouter(ctx, bridge.Pattern{Path: r.Path, Host: r.Host}, description)
	return err
}

func (r *Router) describe() (bridge.Description, error) {
	return withPosition(bridge.DescribeRouter(bridge.Pattern{Path: r.Path, Host: r.Host}))
}

// ServeHTTP implements caddyhttp.MiddlewareHandler.
func (r *Router) ServeHTTP(w http.ResponseWriter, req *http.Request, next caddyhttp.Handler) error {
	return r.gate.ServeHTTP(w, req, next)
}

func parseRouter(h httpcaddyfile.Helper) (caddyhttp.MiddlewareHandler, error) {
	router := new(Router)
	if err := router.UnmarshalCaddyfile(h.Dispenser); err != nil {
		return nil, err
	}
	return router, checkParsed(h, router.describe)
}

// UnmarshalCaddyfile reads the directive:
//
//	tidepool_route [MATCHER] path|host PATTERN
func (r *Router) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next()
	return option.Line("[MATCHER] path|host PATTERN", 2, 2, func(arguments []string) error {
		switch arguments[0] {
		case "path":
			r.Path = arguments[1]
		case "host":
			r.Host = arguments[1]
		default:
			return option.ErrUsage
		}
		return nil
	}).NamedByAny().Parse(d, "tidepool_route")
}

var (
	_ caddy.Provisioner           = (*Router)(nil)
	_ caddyhttp.MiddlewareHandler = (*Router)(nil)
	_ caddyfile.Unmarshaler       = (*Router)(nil)
)
