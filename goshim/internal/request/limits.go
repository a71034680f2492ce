package request

import (
	"net/http"
	"time"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/metrics"
)

// Limits is a tidepool_limit.
type Limits struct{ gate }

// ServeHTTP implements caddyhttp.MiddlewareHandler.
func (g *Limits) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	s, err := g.edge.enter(r)
	if err != nil {
		return g.refuseUnopened(w, r, s, err)
	}
	d := g.decide(w, r, s)
	if d.refusal != nil {
		return g.refuse(w, r, s, d.refusal)
	}
	defer g.releaseSlots(d.slots)
	return d.guard.serve(w, r, next)
}

func (g *Limits) decide(w http.ResponseWriter, r *http.Request, s *state) decision {
	c, start := bridge.NewCall(), time.Now()
	defer c.Release()
	arrival := g.arrival(r, s)
	// Whoever was authenticated last counts, be it by another of Caddy's handlers.
	if user, _ := s.replacer.GetString(userPlaceholder + "id"); user != s.User {
		arrival.Caller, arrival.OutsideUser = bridge.Identity{Audience: s.Audience}, user
	}
	verdict, now := g.judge(c, &arrival, r, s, start)
	d := g.charge(c, verdict, w, r, s, now)
	metrics.AnyStripe().Decided(g.handler, time.Since(start), d.passes())
	return d
}
