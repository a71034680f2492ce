package tidepool

import (
	"context"
	"fmt"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddytls"

	"tidepool.test/auth/goshim/internal/option"
)

// Permission allows on-demand certificates for the route table's hosts alone: custom hosts, and
// those that fit a host pattern with a name (and port) that exists.
type Permission struct {
	app *App
}

// CaddyModule returns the Caddy module information.
func (*Permission) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "tls.permission.tidepool", New: func() caddy.Module { return new(Permission) }}
}

// Provision implements caddy.Provisioner.
func (p *Permission) Provision(ctx caddy.Context) (err error) {
	p.app, err = appOf(ctx)
	return err
}

// CertificateAllowed implements caddytls.OnDemandPermission.
func (p *Permission) CertificateAllowed(_ context.Context, host string) error {
	if err := p.app.awaitServing(); err != nil {
		return err
	}
	if isRouted, err := p.app.store.Routes.HasHost(host, p.app.edge.Patterns); err != nil || isRouted {
		return err
	}
	return fmt.Errorf("%s is no route's host: %w", host, caddytls.ErrPermissionDenied)
}

// UnmarshalCaddyfile reads the option, which has no arguments:
//
//	permission tidepool
func (*Permission) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next()
	return option.Flag(new(bool)).Parse(d, "permission tidepool")
}

var (
	_ caddytls.OnDemandPermission = (*Permission)(nil)
	_ caddyfile.Unmarshaler       = (*Permission)(nil)
)
