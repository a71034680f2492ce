package tidepool

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
)

// surveyHandlers learns what only the whole config shows: where each tidepool_auth stands, and
// which fixed upstreams there are.
func (a *App) surveyHandlers(servers map[string]*caddyhttp.Server) {
	for _, server := range servers {
		a.survey(server.Routes, "")
		if server.Errors != nil {
			a.survey(server.Errors.Routes, "errors")
		}
		for name, route := range server.NamedRoutes {
			a.survey(caddyhttp.RouteList{*route}, "route "+name)
		}
	}
}

// survey takes the place of these routes: the matchers on the way to them.
func (a *App) survey(routes caddyhttp.RouteList, outerPlace string) {
	for _, route := range routes {
		place := outerPlace + describeMatchers(route.MatcherSets)
		for _, handler := range route.Handlers {
			switch handler := handler.(type) {
			case *Auth:
				handler.gate.Place = place
			case *API:
				handler.admin.gate.Place = place + " api"
			case *caddyhttp.Subroute:
				a.survey(handler.Routes, place)
				if handler.Errors != nil {
					a.survey(handler.Errors.Routes, place+" errors")
				}
			case *reverseproxy.Handler:
				for _, upstream := range handler.Upstreams {
					a.upstreams.AddNeighbour("an upstream in this Caddy's config", upstream.Dial)
				}
				a.surveyReplies(handler, place)
			case *Proxy:
				a.surveyReplies(&handler.Handler, place)
			}
		}
	}
}

func (a *App) surveyReplies(proxy *reverseproxy.Handler, place string) {
	for _, response := range proxy.HandleResponse {
		a.survey(response.Routes, place+" response")
	}
}

// describeMatchers gives the same text for the same matchers in any config.
func describeMatchers(sets caddyhttp.MatcherSets) (text string) {
	for _, set := range sets {
		var matchers []string
		for _, matcher := range set {
			// One that has no JSON is known by its type.
			options, _ := json.Marshal(matcher)
			matchers = append(matchers, fmt.Sprintf("%T%s", matcher, options))
		}
		slices.Sort(matchers)
		text += " " + strings.Join(matchers, "")
	}
	return text
}
