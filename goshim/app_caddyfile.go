package tidepool

import (
	"strings"

	"github.com/caddyserver/caddy/v2/caddyconfig"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
)

func parseGlobalOption(d *caddyfile.Dispenser, existing any) (any, error) {
	if existing != nil {
		d.Next()
		return nil, d.Err("tidepool stands twice in the global options; merge the two blocks")
	}
	app := new(App)
	if err := app.UnmarshalCaddyfile(d); err != nil {
		return nil, err
	}
	return httpcaddyfile.App{Name: "tidepool", Value: caddyconfig.JSON(app, nil)}, nil
}

// UnmarshalCaddyfile reads the global option:
//
//	tidepool {
//		KEY_OPTION...
//		state_dir FOLDER
//		redis URL
//		max_ttl DURATION
//		max_limit_keys N
//		limit_headers draft-6|draft-10|off
//		max_ports N
//		allow_upstream CIDR|HOST...
//		port_range FIRST-LAST SIZE
//		public_url TEMPLATE
//	}
func (a *App) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	if d.Next(); d.CountRemainingArgs() > 0 {
		return d.Err("tidepool takes its options in a block, one a line")
	}
	known := options{
		"state_dir":      text("FOLDER", &a.StateDir).readAtLoad(),
		"redis":          text("URL", &a.Redis).readAtLoad(),
		"port_range":     {usage: "FIRST-LAST [SIZE]", least: 1, most: 2, set: a.setPortRange},
		"max_ttl":        duration(&a.MaxTTL),
		"max_limit_keys": count(&a.MaxLimitKeys),
		"limit_headers":  text("draft-6|draft-10|off", &a.LimitHeaders),
		"allow_upstream": list("CIDR|HOST", &a.AllowUpstream),
		"public_url":     text("TEMPLATE", &a.PublicURL).readAtLoad(),
		"max_ports": single("N", func(argument string) (err error) {
			if a.MaxPorts = new(0); argument != "0" {
				*a.MaxPorts, err = parseCount(argument)
			}
			return err
		}),
	}
	if err := known.with(a.KeyOptions.options(d)).parseBlock(d); err != nil {
		return err
	}
	settings := a.Settings
	if outsideValue.MatchString(settings.PublicURL) {
		settings.PublicURL = ""
	}
	return settings.check()
}

func (a *App) setPortRange(arguments []string) error {
	first, last, _ := strings.Cut(arguments[0], "-")
	a.PortRange = new(PortRange)
	targets := []*int{&a.PortRange.First, &a.PortRange.Last, &a.PortRange.Size}
	for index, number := range append([]string{first, last}, arguments[1:]...) {
		var err error
		if *targets[index], err = parseCount(number); err != nil {
			return errUsage
		}
	}
	return nil
}
