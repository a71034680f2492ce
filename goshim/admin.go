package tidepool

import (
	"net/http"

	"github.com/caddyserver/caddy/v2"
)

// adminAPI serves the API under /tidepool on Caddy's admin endpoint. It keeps no context, because
// a load that fails leaves its admin routers in place.
type adminAPI struct{}

// CaddyModule returns the Caddy module information.
func (*adminAPI) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "admin.api.tidepool", New: func() caddy.Module { return new(adminAPI) }}
}

// Routes implements caddy.AdminRouter.
func (*adminAPI) Routes() []caddy.AdminRoute {
	serve := http.StripPrefix("/tidepool", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		app, err := caddy.ActiveContext().AppIfConfigured("tidepool")
		if err != nil {
			writeError(w, apiError(http.StatusServiceUnavailable, "unavailable",
				"the running config does not use Tidepool; add the tidepool global option or one of its directives"))
			return
		}
		app.(*App).serveAPI(w, r)
	}))
	return []caddy.AdminRoute{{Pattern: "/tidepool/", Handler: caddy.AdminHandlerFunc(func(w http.ResponseWriter, r *http.Request) error {
		serve.ServeHTTP(w, r)
		return nil
	})}}
}

var _ caddy.AdminRouter = (*adminAPI)(nil)
