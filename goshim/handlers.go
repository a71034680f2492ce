package tidepool

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"

	"tidepool.test/auth/goshim/internal/request"
)

// surveyHandlers learns what only the whole config shows: where each tidepool_auth stands, and
// which fixed upstreams there are.
func (a *App) surveyHandlers(servers map[string]*caddyhttp.Server) {
	for _, server := range servers {
		s := survey{a, map[string]int{}}
		s.routes(server.Routes, "")
		if server.Errors != nil {
			s.routes(server.Errors.Routes, "errors")
		}
		for name, route := range server.NamedRoutes {
			s.routes(caddyhttp.RouteList{*route}, "route "+name)
		}
	}
}

// survey is the walk through one server.
type survey struct {
	app *App
	// blocksAt tells apart the blocks that stand one after another, behind the same matchers.
	blocksAt map[string]int
}

// routes takes the matchers on the way to them.
func (s survey) routes(routes caddyhttp.RouteList, outerMatchers string) {
	for _, route := range routes {
		matchers := outerMatchers + describeMatchers(route.MatcherSets)
		for _, handler := range route.Handlers {
			switch handler := handler.(type) {
			case *Auth:
				handler.gate.Position = request.Position{Matchers: matchers, Index: s.blocksAt[matchers]}
				s.blocksAt[matchers]++
			case *API:
				handler.admin.gate.Position = request.Position{Matchers: matchers + " api"}
			case *request.Entrance:
				s.routes(handler.Routes(), matchers)
			case *caddyhttp.Subroute:
				s.routes(handler.Routes, matchers)
				if handler.Errors != nil {
					s.routes(handler.Errors.Routes, matchers+" errors")
				}
			case *reverseproxy.Handler:
				for _, upstream := range handler.Upstreams {
					s.app.upstreams.AddNeighbour("an upstream in this Caddy's config", upstream.Dial)
				}
				s.replies(handler, matchers)
			case *Proxy:
				s.replies(&handler.Handler, matchers)
			}
		}
	}
}

func (s survey) replies(proxy *reverseproxy.Handler, matchers string) {
	for _, response := range proxy.HandleResponse {
		s.routes(response.Routes, matchers+" response")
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
