package main

import (
	"tidepool.test/auth/tests/bench/internal/servers"
	"tidepool.test/auth/tests/bench/internal/tables"
	"tidepool.test/auth/tests/bench/internal/tokens"
)

var headlineRows = []row{
	{"Share of a bare `reverse_proxy`'s throughput: `tidepool_route`, `tidepool_auth` and `tidepool_proxy`", share, perBridge{0.85, 0.81},
		shareOfBare(routed)},
	{"Share of a bare `reverse_proxy`'s throughput: `tidepool_auth` before it", share, perBridge{0.88, 0.85}, shareOfBare(gated)},
}

// routed is the README's site for workspaces: each user has a route, a host and an audience.
func routed(t trial, upstream string) (subject, error) {
	caddy, err := t.StartCaddy(servers.Site{
		Directives: "tidepool_route host <name>" + tables.Domain + "\n" + tidepoolAuth("svc:<name>", oneLimit) + "\ntidepool_proxy",
	})
	if err == nil {
		err = tables.Import(caddy, upstream, 0, tokens.Users)
	}
	if err != nil {
		return subject{}, err
	}
	key, requests := hs256, make([]servers.Request, tokens.Users)
	for n := range requests {
		key.Audience = "svc:" + tables.Name(n)
		requests[n] = servers.Request{Host: tables.Host(n), Token: key.Fresh(n)}
	}
	// The key is left with the last user's audience.
	return subject{caddy.Side(), requests, caddy}, caddy.CheckGuard(requests[tokens.Users-1], key.Bad())
}

func gated(t trial, upstream string) (subject, error) {
	caddy, err := t.startGuarded(servers.Site{Directives: tidepoolAuth(tokens.Audience, oneLimit) + "\nreverse_proxy " + upstream})
	if err != nil {
		return subject{}, err
	}
	return subject{caddy.Side(), everyUser(hs256), caddy}, nil
}
