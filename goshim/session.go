package tidepool

import (
	"fmt"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"tidepool.test/auth/goshim/internal/expand"
	"tidepool.test/auth/goshim/internal/option"
	"tidepool.test/auth/goshim/internal/position"
	"tidepool.test/auth/goshim/internal/verify"
)

// Session is a browser's cookie: one that the edge makes from a link or, with Verify, a control
// plane's own.
type Session struct {
	// The cookie's name. Default: tidepool_session.
	Cookie string `json:"cookie,omitempty"`

	// How long a session that is made from a link lasts. Default: 12h.
	TTL *caddy.Duration `json:"ttl,omitempty"`

	// Makes the cookie good for this domain's subdomains too. Takes <name>.
	Domain string `json:"domain,omitempty"`

	// The URL at which the control plane says whose cookie it is.
	Verify string `json:"verify,omitempty"`

	// How long the control plane's answer is used. Default: 5s.
	CacheTime *caddy.Duration `json:"cache_time,omitempty"`

	// Origins on other sites whose pages may frame this one. The cookie is then partitioned.
	FramedBy []string `json:"framed_by,omitempty"`
}

// provision returns the client for the control plane, if there is one to ask.
func (s *Session) provision(app *App) (*verify.Client, error) {
	if s == nil {
		return nil, nil
	}
	if s.Verify == "" {
		return nil, app.requireSecret("session")
	}
	url, err := expand.Option("verify", s.Verify)
	if err != nil {
		return nil, err
	}
	if app.verifiers[url] == nil {
		if app.verifiers[url], err = verify.NewClient(url, app.edge.Log); err != nil {
			return nil, position.Add("verify", s.Verify, fmt.Errorf("verify: %w", err))
		}
	}
	app.upstreams.AddNeighbourURL("the address of a verify URL", url)
	return app.verifiers[url], nil
}

// sessionOption reads:
//
//	session [COOKIE] {
//		ttl DURATION
//		domain DOMAIN
//		framed_by ORIGIN...
//		verify URL [CACHE_TIME]
//	}
func sessionOption(d *caddyfile.Dispenser, target **Session) option.Option {
	return option.Option{Usage: "[COOKIE] [{ ... }]", Most: 1, HasBlock: true, Read: func(arguments []string) error {
		s := &Session{Cookie: option.Optional(arguments, 0)}
		*target = s
		verifyLine := option.Option{Usage: "URL [CACHE_TIME]", Least: 1, Most: 2, Read: func(arguments []string) (err error) {
			s.Verify = arguments[0]
			if s.Verify == "" {
				return option.ErrUsage
			}
			if len(arguments) == 2 {
				s.CacheTime, err = option.ParseDuration(arguments[1])
			}
			return err
		}}
		return option.Set{
			"ttl":       option.Duration(&s.TTL),
			"domain":    option.Text("DOMAIN", &s.Domain),
			"framed_by": option.List("ORIGIN", &s.FramedBy),
			"verify":    verifyLine.ReadAtLoad(),
		}.ParseBlock(d)
	}}
}
