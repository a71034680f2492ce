package request

import (
	"errors"
	"maps"
	"net/http"
	"time"

	"go.uber.org/zap"

	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/metrics"
	"tidepool.test/auth/goshim/internal/verify"
)

// maxRounds is more than any request needs: each kind of thing is asked for once.
const maxRounds = 16

// gate is what the four directives have in common: an object in the core, and the way to ask it.
type gate struct {
	edge        *Edge
	log         *zap.Logger
	handler     metrics.Handler
	description bridge.Description
	// requestHeaders are those that the core reads, and cookieHeaders the reply's that it guards cookies by.
	requestHeaders, cookieHeaders bridge.HeaderFilter
	// sessions is nil unless a tidepool_auth has the verify option.
	sessions *verify.Client
	// object is set by Edge.Open.
	object *bridge.Object
}

// judge asks the core about a request that has arrived, and makes the verdict's edits. It returns
// the verdict, which is a refusal if the core cannot judge, and its time.
func (g *gate) judge(c *bridge.Call, arrival *bridge.Arrival, r *http.Request, s *state, now time.Time) (*bridge.Verdict, time.Time) {
	c.AboutArrival(arrival)
	verdict, now, err := g.ask(c, r, now)
	if err != nil {
		return &bridge.Verdict{Refusal: g.failClosed(r, err)}, now
	}
	for _, edit := range verdict.Edits {
		s.edit(r, edit)
	}
	return verdict, now
}

// ask puts the call's question to the gate, and supplies what that needs until it gives a verdict.
func (g *gate) ask(c *bridge.Call, r *http.Request, now time.Time) (*bridge.Verdict, time.Time, error) {
	for range maxRounds {
		verdict, err := c.Ask(g.object, now)
		if err != nil || verdict.Need == nil {
			return verdict, now, err
		}
		if err := g.supply(c, verdict.Need, r, now); err != nil {
			return nil, now, err
		}
		now = time.Now()
	}
	return nil, now, errors.New("the core kept asking for more")
}

// askAgain is ask for a question about a request that has arrived earlier.
func (g *gate) askAgain(c *bridge.Call, r *http.Request) *bridge.Verdict {
	verdict, _, err := g.ask(c, r, time.Now())
	if err != nil {
		return &bridge.Verdict{Refusal: cannotJudge}
	}
	return verdict
}

// failClosed refuses a request that the core could not judge.
func (g *gate) failClosed(r *http.Request, err error) *bridge.Refusal {
	g.edge.Log.Error("refusing a request that could not be judged", zap.Error(err))
	// An error route may pass the request on, and the core may not have removed what a client can forge.
	maps.DeleteFunc(r.Header, func(name string, _ []string) bool { return g.requestHeaders.Passes(name) })
	return cannotJudge
}

// refuseUnopened is for a config whose state cannot be opened.
func (g *gate) refuseUnopened(w http.ResponseWriter, r *http.Request, s *state, err error) error {
	refusal := g.failClosed(r, err)
	g.guardBody(r)
	return g.refuse(w, r, s, refusal)
}
