package request

import (
	"cmp"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/inflight"
	"tidepool.test/auth/goshim/internal/metrics"
)

// Auth is a tidepool_auth.
type Auth struct {
	gate
	// Position tells it from the others on its listeners, in this config and in later ones.
	Position   Position
	listeners  []string
	successors atomic.Pointer[successors]
	// onlyAnswers marks a gate that lets no request through to anything.
	onlyAnswers bool
}

// ServeHTTP implements caddyhttp.MiddlewareHandler.
func (g *Auth) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) (err error) {
	s, err := g.edge.enter(r)
	if err != nil {
		return g.refuseUnopened(w, r, s, err)
	}
	d, watch := g.decide(w, r, s)
	g.guardBody(r)
	if d.refusal != nil {
		return g.refuse(w, r, s, d.refusal)
	}
	defer g.releaseSlots(d.slots)
	if d.call != nil {
		defer d.call.end(&err)
	}
	if watch == nil && d.call == nil {
		return d.guard.serve(w, r, next)
	}

	// It is cut off if its credential ends, or it is a call to a model, or both.
	if !s.isTracked {
		w = s.track(w, r)
		defer s.answerIfCutOff(r, &err)
	}
	defer watch.end()
	if refusal := watch.begin(s.running, inflight.IsUpgrade(r)); refusal != nil {
		return g.endAdmitted(s, refusal)
	}
	w = d.call.around(d.guard.around(w), r)
	defer d.guard.finish()
	err = next.ServeHTTP(w, r)
	if err != nil && !s.isRefused && !s.running.OwesAnswer() && hasErrorRouteAhead(r) {
		// Caddy would run it unwatched, unmetered and past the guard, where its reply for this user could get into a shared cache.
		return g.runErrorRoutes(w, r, err)
	}
	return err
}

// decide returns no watch for a request that passes with no credential.
func (g *Auth) decide(w http.ResponseWriter, r *http.Request, s *state) (decision, *watch) {
	c, start, counts := bridge.NewCall(), time.Now(), metrics.AnyStripe()
	defer c.Release()
	// Read before the core is asked, so that a change during this request is noticed.
	changes := inflight.Changes()

	arrival := g.arrival(r, s)
	arrival.RouteLimit, arrival.Taken, arrival.TakenQuery = s.takeRouteLimit(), s.taken, s.takenQuery
	if g.description.HasLogin && s.route.Name != "" {
		// The router has read the shares, and they may have changed since.
		arrival.RouteShares, changes = s.route.Shares, s.route.changes
	}
	arrival.Meter = s.meter
	arrival.AreRevocationsUnknown = g.edge.Redis != nil && !g.edge.Store.HasMerged()
	verdict, now := g.judge(c, &arrival, r, s, start)
	s.noteCaller(verdict, &g.description)
	g.report(verdict, counts)
	d := g.charge(c, verdict, w, r, s, now)
	counts.Decided(g.handler, time.Since(start), d.passes())
	g.noteMetering(verdict, d, r, s)

	var own *watch
	if verdict.Watch.Ticket != "" {
		own = &watch{gate: g, Watch: verdict.Watch, changes: changes}
	}
	if g.edge.holdsRequests && d.refusal == nil {
		s.admissions = append(s.admissions, admission{g, c.Keep(), s.Method, own})
	}
	return d, own
}

func (g *Auth) noteMetering(verdict *bridge.Verdict, d decision, r *http.Request, s *state) {
	if g.description.Meter == bridge.MeterLLM {
		s.modelGate = &g.gate
	}
	if d.refusal == nil && s.meter != bridge.MeterLLM {
		s.meter = cmp.Or(g.description.Meter, s.meter)
	}
	if d.call != nil {
		spliceBody(r, verdict.Call.Splice)
	}
}

func (g *Auth) report(verdict *bridge.Verdict, counts *metrics.Stripe) {
	if verdict.HasValidCredential {
		counts.LookedUp(verdict.WasCached)
	}
	if verdict.UsedKey != "" {
		g.edge.KeyUse.Note(verdict.UsedKey)
	}
	if verdict.Problem != "" {
		g.edge.Log.Error(verdict.Problem)
	}
}
