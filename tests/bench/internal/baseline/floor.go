package baseline

import (
	"net/http"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// FloorDirective adds a Floor to a site.
const FloorDirective = "bench_floor"

func init() {
	caddy.RegisterModule(Floor{})
	httpcaddyfile.RegisterHandlerDirective(FloorDirective, func(httpcaddyfile.Helper) (caddyhttp.MiddlewareHandler, error) {
		return Floor{}, nil
	})
	httpcaddyfile.RegisterDirectiveOrder(FloorDirective, httpcaddyfile.Before, "basic_auth")
}

// Floor checks nothing, and sets the headers that Tidepool sets for a token and a limit. No
// handler that sets them can be faster.
type Floor struct{}

// CaddyModule implements caddy.Module.
func (Floor) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers." + FloorDirective, New: func() caddy.Module { return new(Floor) }}
}

// ServeHTTP makes Floor a Caddy handler.
func (Floor) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	delete(r.Header, "Authorization")
	identity{"user-0000", "chat:read,chat:write"}.setHeaders(r.Header)
	reply := w.Header()
	reply["Ratelimit-Limit"] = []string{"1000000"}
	reply["Ratelimit-Remaining"] = []string{"999999"}
	reply["Ratelimit-Reset"] = []string{"1"}
	reply["Cache-Control"] = []string{"private"}
	return next.ServeHTTP(w, r)
}
