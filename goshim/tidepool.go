// Package tidepool makes Tidepool's Rust core a set of Caddy modules. It parses Caddyfiles, moves
// bytes and applies verdicts; every decision is the core's.
package tidepool

import (
	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"

	"tidepool.test/auth/goshim/internal/cli"
)

// One init, since directives before the same neighbour run in the order of these calls.
func init() {
	for _, module := range []caddy.Module{
		new(App), new(Router), new(Auth), new(Limiter), new(API), new(Proxy), new(adminAPI), new(LogFormat), new(Permission),
	} {
		caddy.RegisterModule(module)
	}
	httpcaddyfile.RegisterGlobalOption("tidepool", parseGlobalOption)
	directive("tidepool_route", parseRouter, httpcaddyfile.Before, "basic_auth")
	directive("tidepool_auth", parseAuth, httpcaddyfile.Before, "basic_auth")
	directive("tidepool_limit", parseLimiter, httpcaddyfile.After, "forward_auth")
	directive("tidepool_api", parseAPI, httpcaddyfile.Before, "reverse_proxy")
	directive("tidepool_proxy", parseProxy, httpcaddyfile.Before, "reverse_proxy")
	cli.Register()
}

func directive(name string, parse httpcaddyfile.UnmarshalHandlerFunc, position httpcaddyfile.Positional, neighbour string) {
	httpcaddyfile.RegisterHandlerDirective(name, parse)
	httpcaddyfile.RegisterDirectiveOrder(name, position, neighbour)
}
