package request

import (
	"errors"
	"slices"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"tidepool.test/auth/goshim/internal/position"
)

// otherHosts stands for the hosts of a site that takes whatever the sites before it leave.
const otherHosts = "*other*"

var (
	errRoutesByPath = errors.New("tidepool_auth takes cookies or Basic credentials where tidepool_route goes by path, " +
		"so one workspace's page could act as its visitor in the others; route by host, as in: " +
		"tidepool_route host <name>.ws.example.com, or add shared_origin to tidepool_auth to accept that")
	errAudiencesByPath = errors.New("tidepool_auth blocks take cookies or Basic credentials for different audiences on the paths of one host, " +
		"so one's page could act as its visitor in the other; route by host, or add shared_origin to accept that")
)

// reach is the requests that can come to a handler.
type reach struct {
	// siteHosts are its site's, and innerHosts those of the nearest matcher inside that.
	siteHosts, innerHosts hosts
	isByPath              bool
	// audiences are a tidepool_auth's.
	audiences []string
}

// hosts are those of a matcher. With none, any host gets through.
type hosts []string

func (h hosts) overlap(other hosts) bool {
	return len(h) == 0 || len(other) == 0 || slices.ContainsFunc(h, func(host string) bool { return slices.Contains(other, host) })
}

func (r reach) sharesOrigin(other reach) bool {
	return r.siteHosts.overlap(other.siteHosts) && r.innerHosts.overlap(other.innerHosts)
}

// addRouterByPath is for the tidepool_route that is being provisioned.
func (s *sites) addRouterByPath(ctx caddy.Context) error {
	own := s.reachOf(ctx)
	s.routersByPath = append(s.routersByPath, own)
	if slices.ContainsFunc(s.blocksWithCookies, own.sharesOrigin) {
		return position.Add("tidepool_route", "path", errRoutesByPath)
	}
	return nil
}

// addBlockWithCookies is for the tidepool_auth that is being provisioned.
func (s *sites) addBlockWithCookies(ctx caddy.Context, audiences []string) error {
	own := s.reachOf(ctx)
	own.audiences = slices.Sorted(slices.Values(audiences))
	if slices.ContainsFunc(s.routersByPath, own.sharesOrigin) {
		return position.Add("tidepool_route", "path", errRoutesByPath)
	}
	for _, other := range s.blocksWithCookies {
		if own.sharesOrigin(other) && (own.isByPath || other.isByPath) && !slices.Equal(own.audiences, other.audiences) {
			return position.Add("audience", slices.Concat(audiences, []string{""})[0], errAudiencesByPath)
		}
	}
	s.blocksWithCookies = append(s.blocksWithCookies, own)
	return nil
}

// reachOf reads the matchers on the way to the handler that is being provisioned.
func (s *sites) reachOf(ctx caddy.Context) (own reach) {
	if index := provisioning(s.routes); index >= 0 {
		site := s.routes[index]
		own.siteHosts, own.isByPath = hostsOf(site), matchesByPath(site)
		if len(site.MatcherSets) == 0 && site.Terminal {
			own.siteHosts = hosts{otherHosts}
		}
	}
	for _, module := range ctx.Modules() {
		subroute, isSubroute := module.(*caddyhttp.Subroute)
		if !isSubroute || provisioning(subroute.Routes) < 0 {
			continue
		}
		route := subroute.Routes[provisioning(subroute.Routes)]
		own.isByPath = own.isByPath || matchesByPath(route)
		if inner := hostsOf(route); inner != nil {
			own.innerHosts = inner
		}
	}
	return own
}

func hostsOf(route caddyhttp.Route) (all hosts) {
	for _, set := range route.MatcherSets {
		index := slices.IndexFunc(set, isHostMatcher)
		if index < 0 {
			return nil
		}
		all = append(all, *set[index].(*caddyhttp.MatchHost)...)
	}
	return all
}

func matchesByPath(route caddyhttp.Route) bool {
	for _, matcher := range slices.Concat(route.MatcherSets...) {
		switch matcher.(type) {
		case *caddyhttp.MatchPath, *caddyhttp.MatchPathRE:
			return true
		}
	}
	return false
}
