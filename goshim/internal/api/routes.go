package api

import (
	"crypto/rand"
	"encoding/json"
	"errors"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/store"
)

func (s *Server) getRoute(c call) (int, any, error) {
	route, err := s.showRoute(c, c.PathValue("name"))
	return http.StatusOK, route, err
}

func (s *Server) showRoute(c call, name string) (store.Route, error) {
	route, err := s.Edge.Store.Route(name)
	if err == nil {
		c.reply.Set("ETag", strconv.Quote(strconv.FormatInt(route.Stamp, 10)))
	}
	return route, err
}

func (s *Server) listRoutes(c call) (int, any, error) {
	var inactiveSince *time.Time
	if query := c.URL.Query(); query.Has("inactive_since") {
		// An offset's + arrives as a space unless the caller has encoded it.
		since, err := time.Parse(time.RFC3339, strings.ReplaceAll(query.Get("inactive_since"), " ", "+"))
		if err != nil {
			return 0, nil, apiError(http.StatusBadRequest, "bad_request", "inactive_since: give an RFC 3339 time, such as 2027-01-31T12:00:00Z")
		}
		inactiveSince = &since
	}
	routes, err := s.Edge.Store.List(inactiveSince)
	listing := struct {
		Routes       []store.Route     `json:"routes"`
		Reservations []json.RawMessage `json:"reservations,omitempty"`
		Bounds       []json.RawMessage `json:"bounds,omitempty"`
	}{Routes: routes}
	if err == nil && inactiveSince == nil {
		err = errors.Join(s.Edge.Store.Query("reservations", nil, &listing.Reservations), s.Edge.Store.Query("bounds", nil, &listing.Bounds))
	}
	return http.StatusOK, listing, err
}

// changeRoute answers with the route as the change left it, unless the change is a deletion.
func changeRoute(change string) endpoint {
	return func(s *Server, c call) (int, any, error) {
		var body any
		plan, err := s.planRoutes(c, change, func(command bridge.Command) (store.Plan, error) {
			return s.Edge.Store.Write(s.Edge.Store.Routes, command, func(plan store.Plan) (err error) {
				if plan.Status != http.StatusNoContent {
					body, err = s.showRoute(c, plan.Name)
				}
				return err
			})
		})
		if err == nil && change == "create" {
			c.reply.Set("Location", "routes/"+plan.Name)
		}
		if route, ok := body.(store.Route); ok && change == "put_block" {
			body = route.PortBlock
		}
		return plan.Status, body, err
	}
}

func (s *Server) importRoutes(c call) (int, any, error) {
	for name := range c.URL.Query() {
		// Passed over, it would turn a trial into the real thing.
		if name != "dry_run" && strings.HasPrefix(strings.ToLower(name), "dry") {
			return 0, nil, apiError(http.StatusBadRequest, "bad_request", "the parameter for a trial is spelt dry_run")
		}
	}
	isDryRun := c.isSet("dry_run")
	plan, err := s.planRoutes(c, "import", func(command bridge.Command) (plan store.Plan, err error) {
		if isDryRun {
			return plan, s.Edge.Store.Routes.Run(command, &plan)
		}
		return s.Edge.Store.Write(s.Edge.Store.Routes, command, nil)
	})
	return http.StatusOK, map[string]int{"routes": plan.Imported}, err
}

// planRoutes gives the core what it needs to judge a change. Names are resolved between two
// attempts, so that a slow resolver holds up no other write.
func (s *Server) planRoutes(c call, change string, attempt func(bridge.Command) (store.Plan, error)) (store.Plan, error) {
	facts, err := s.Upstreams.FactsForPorts()
	if err != nil {
		return store.Plan{}, err
	}
	var random [8]byte
	_, _ = rand.Read(random[:])
	arguments := map[string]any{
		"change": change, "name": c.PathValue("name"), "port": c.PathValue("port"), "random": random,
		"max_ports": s.MaxPorts, "patterns": s.Edge.Patterns, "fence": &facts, "audiences": s.Edge.Audiences,
	}
	if change == "delete" {
		if arguments["latest_issue"], err = s.Edge.Store.LatestIssue(c.PathValue("name")); err != nil {
			return store.Plan{}, err
		}
	}
	if s.PortRange != nil {
		arguments["port_range"] = s.PortRange
	}
	for argument, header := range map[string]string{"if_match": "If-Match", "if_none_match": "If-None-Match"} {
		if tags := c.Header.Values(header); len(tags) > 0 {
			arguments[argument] = strings.Join(tags, ",")
		}
	}
	for {
		plan, err := attempt(bridge.Command{Name: "plan_routes", Args: arguments, Data: c.body})
		if err != nil || len(plan.Resolve) == 0 {
			return plan, err
		}
		facts.Resolve(c.Context(), slices.Compact(slices.Sorted(slices.Values(plan.Resolve))))
	}
}

func (s *Server) serviceEndpoint(c call) (int, any, error) {
	var endpoint json.RawMessage
	err := s.Edge.Store.Query("endpoint", map[string]any{"name": c.PathValue("name"), "public_url": s.PublicURL}, &endpoint)
	return http.StatusOK, endpoint, err
}

func (s *Server) ingressStatus(call) (int, any, error) {
	type service struct {
		Service string `json:"service"`
		URL     string `json:"url"`
	}
	type ingress struct {
		Type   string    `json:"type"`
		Domain string    `json:"domain"`
		Routes []service `json:"routes"`
	}
	routes := []service{}
	for after := ""; ; after = routes[len(routes)-1].Service {
		var page ingress
		err := s.Edge.Store.Query("ingress", map[string]any{"after": after, "public_url": s.PublicURL}, &page)
		if err != nil || len(page.Routes) == 0 {
			page.Routes = routes
			return http.StatusOK, page, err
		}
		routes = append(routes, page.Routes...)
	}
}
