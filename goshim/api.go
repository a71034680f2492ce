package tidepool

import (
	"errors"
	"net/http"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"tidepool.test/auth/goshim/internal/api"
	"tidepool.test/auth/goshim/internal/option"
)

var errNoAdminToken = errors.New("tidepool_api needs its bearer; add: admin_token {env.TIDEPOOL_ADMIN_TOKEN}")

// API serves Tidepool's API at a site's root, for a control plane that must not touch Caddy's
// admin endpoint.
type API struct {
	// The one bearer that it accepts. Takes {env.X} and {file.PATH}.
	AdminToken string `json:"admin_token,omitempty"`

	site  api.Site
	admin *Auth
}

// CaddyModule returns the Caddy module information.
func (*API) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.tidepool_api", New: func() caddy.Module { return new(API) }}
}

// Provision implements caddy.Provisioner.
func (a *API) Provision(ctx caddy.Context) error {
	if a.AdminToken == "" {
		return errNoAdminToken
	}
	app, err := appOf(ctx)
	if err != nil {
		return err
	}
	// Every reply of the API says no-store already, so neither gate has to keep it from caches.
	// The first has no audience and so takes no JWT: a minted token can never mint.
	admin := &Auth{AdminToken: &a.AdminToken, Policy: Policy{From: []Source{{Source: "bearer"}}, AllowSharedCache: true}, isForAPI: true}
	verifier := &Auth{Policy: Policy{Audience: []string{api.VerifierAudience}, AllowSharedCache: true}, isOptional: true, isForAPI: true}
	a.admin = admin
	a.site = api.Site{Find: app.apiServer, Admin: admin, Verifier: verifier}
	return errors.Join(admin.Provision(ctx), verifier.Provision(ctx))
}

// ServeHTTP implements caddyhttp.MiddlewareHandler.
func (a *API) ServeHTTP(w http.ResponseWriter, r *http.Request, _ caddyhttp.Handler) error {
	return a.site.ServeHTTP(w, r)
}

func parseAPI(h httpcaddyfile.Helper) (caddyhttp.MiddlewareHandler, error) {
	handler := new(API)
	return handler, handler.UnmarshalCaddyfile(h.Dispenser)
}

// UnmarshalCaddyfile reads the directive:
//
//	tidepool_api [MATCHER] {
//		admin_token TEXT
//	}
func (a *API) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	if d.Next(); d.CountRemainingArgs() > 0 {
		return d.Err("tidepool_api: wrong arguments; write admin_token TEXT in a block")
	}
	var token *string
	if err := (option.Set{"admin_token": adminTokenOption(&token)}).ParseBlock(d); err != nil {
		return err
	}
	if token == nil {
		return d.WrapErr(errNoAdminToken)
	}
	a.AdminToken = *token
	return nil
}

var (
	_ caddy.Provisioner           = (*API)(nil)
	_ caddyhttp.MiddlewareHandler = (*API)(nil)
	_ caddyfile.Unmarshaler       = (*API)(nil)
)
