package tidepool

import (
	"fmt"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"tidepool.test/auth/goshim/internal/place"
	"tidepool.test/auth/goshim/internal/sessions"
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
}

// provision returns the client for the control plane, if there is one to ask.
func (s *Session) provision(app *App) (*sessions.Service, error) {
	if s == nil {
		return nil, nil
	}
	if s.Verify == "" {
		return nil, app.requireSecret("session")
	}
	url, err := expand("verify", s.Verify)
	if err != nil {
		return nil, err
	}
	if app.sessionServices[url] == nil {
		if app.sessionServices[url], err = sessions.New(url, app.throttled); err != nil {
			return nil, place.Of("verify", s.Verify, fmt.Errorf("verify: %w", err))
		}
	}
	return app.sessionServices[url], nil
}

// sessionOption reads:
//
//	session [COOKIE] {
//		ttl DURATION
//		domain DOMAIN
//		verify URL [CACHE_TIME]
//	}
func sessionOption(d *caddyfile.Dispenser, target **Session) option {
	return option{usage: "[COOKIE] [{ ... }]", most: 1, hasBlock: true, set: func(arguments []string) error {
		s := &Session{Cookie: optional(arguments, 0)}
		*target = s
		verify := option{usage: "URL [CACHE_TIME]", least: 1, most: 2, set: func(arguments []string) (err error) {
			if s.Verify = arguments[0]; s.Verify == "" {
				return errUsage
			} else if len(arguments) == 2 {
				s.CacheTime, err = parseDuration(arguments[1])
			}
			return err
		}}
		return options{"ttl": duration(&s.TTL), "domain": text("DOMAIN", &s.Domain), "verify": verify.readAtLoad()}.parseBlock(d)
	}}
}
