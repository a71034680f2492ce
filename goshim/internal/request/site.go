package request

import (
	"errors"
	"slices"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"tidepool.test/auth/goshim/internal/position"
)

// otherHosts stands for the hosts of a site that takes whatever the sites before it leave.
const otherHosts = "*other*"

var errSharedOrigin = errors.New("tidepool_auth takes cookies or Basic credentials where tidepool_route goes by path, " +
	"so one workspace's page could act as its visitor in the others; route by host, as in: " +
	"tidepool_route host <name>.ws.example.com, or add shared_origin to tidepool_auth to accept that")

// sites is what one server's Tidepool handlers have said of the sites that they stand in.
type sites struct {
	// routes are the server's own. A Caddyfile's site is one of them or, if it is alone, all of them.
	routes caddyhttp.RouteList
	// entrance is nil until there is a tidepool_auth.
	entrance *Entrance
	// The hosts of each router by path, and of each block that must not share one of them.
	routedByPath, withCookies []hosts
}

// hosts are those of a site. With none, it may serve any.
type hosts []string

func (h hosts) overlap(other hosts) bool {
	return len(h) == 0 || len(other) == 0 || slices.ContainsFunc(h, func(host string) bool { return slices.Contains(other, host) })
}

func (e *Edge) sitesOf(server *caddyhttp.Server) *sites {
	if e.sites[server] == nil {
		e.sites[server] = &sites{routes: server.Routes}
	}
	return e.sites[server]
}

// provisioning returns the index of the route whose handlers Caddy is loading, or -1. It drops a
// route's JSON once that is done.
func provisioning(routes caddyhttp.RouteList) int {
	return slices.IndexFunc(routes, func(route caddyhttp.Route) bool { return len(route.HandlersRaw) > 0 })
}

// checkOrigin notes the handler that is being provisioned, and fails if a block with cookies then
// shares an origin with a router by path.
func (s *sites) checkOrigin(isRouter bool) error {
	var own hosts
	if index := provisioning(s.routes); index >= 0 {
		own = hostsOf(s.routes[index])
	}
	alike, others := &s.withCookies, s.routedByPath
	if isRouter {
		alike, others = &s.routedByPath, s.withCookies
	}
	*alike = append(*alike, own)
	if slices.ContainsFunc(others, own.overlap) {
		return position.Add("tidepool_route", "path", errSharedOrigin)
	}
	return nil
}

func hostsOf(route caddyhttp.Route) (all hosts) {
	if len(route.MatcherSets) == 0 && route.Terminal {
		return hosts{otherHosts}
	}
	for _, set := range route.MatcherSets {
		index := slices.IndexFunc(set, isHostMatcher)
		if index < 0 {
			return nil
		}
		all = append(all, *set[index].(*caddyhttp.MatchHost)...)
	}
	return all
}

// isWholeSite reports that a route takes all requests for its hosts.
func isWholeSite(route caddyhttp.Route) bool {
	isByHostAlone := func(set caddyhttp.MatcherSet) bool { return len(set) == 1 && isHostMatcher(set[0]) }
	return route.Terminal && !slices.ContainsFunc(route.MatcherSets, func(set caddyhttp.MatcherSet) bool { return !isByHostAlone(set) })
}

func isHostMatcher(matcher any) bool {
	_, isHost := matcher.(*caddyhttp.MatchHost)
	return isHost
}
