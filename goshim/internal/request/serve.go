package request

import (
	"errors"
	"maps"
	"net/http"
	"time"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"

	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/inflight"
)

// maxRounds is more than any request needs: each kind of thing is asked for once.
const maxRounds = 16

// ServeHTTP implements caddyhttp.MiddlewareHandler.
func (g *Gate) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	if g.kind == routerGate {
		keepEscapes(r.URL)
	}
	s := stateOf(r)
	if g.edge.holdsRequests && s.arrival == nil {
		s.arrival = &arrival{r.Header.Clone(), *originalURL(r)}
	}
	v := verdict{gate: g, state: s, request: r, replyHeader: w.Header()}
	if err := g.decide(&v); err != nil {
		g.failClosed(&v, err)
	}
	if v.refusal.status != 0 {
		v.giveBackPlaces()
	} else if len(v.places) > 0 {
		defer v.giveBackPlaces()
	}
	if g.kind == authGate || g.kind == routerGate {
		g.guardBody(r)
	}
	if v.refusal.status != 0 {
		return g.refuse(w, r, s, v.refusal)
	}
	return v.proceed(w, next)
}

// failClosed refuses a request that the core could not judge.
func (g *Gate) failClosed(v *verdict, err error) {
	g.edge.Log.Error("refusing a request that could not be judged", zap.Error(err))
	v.refusal = cannotJudge
	// An error route may pass the request on, and the core has not removed what a client may forge.
	maps.DeleteFunc(v.request.Header, func(name string, _ []string) bool { return g.requestHeaders.passes(name) })
}

func (g *Gate) decide(v *verdict) error {
	if err := g.edge.ready(); err != nil {
		return err
	}
	// Read before the core is asked, so that a change during this request is noticed.
	v.watch.credentialsVersion = inflight.Changes()
	v.tableVersion = g.edge.Store.Version()

	c := newCall()
	defer c.release()
	v.counts = c.counts
	start := time.Now()
	g.encode(&c.message, v.request, v.state)
	err := g.judge(v, c, start)
	c.counts.Decided(g.handler, time.Since(start), err == nil && v.refusal.reason == "")
	return err
}

// judge applies the gate's verdict, and then that of each ledger which the gate names.
func (g *Gate) judge(v *verdict, c *call, now time.Time) error {
	now, err := g.ask(c, v.request, now)
	if err != nil {
		return err
	}
	if g.kind == authGate {
		v.state.identity = identity{claimNames: g.description.Claims, isSet: true}
		v.state.gateHeaders = append(v.state.gateHeaders, g.description.ClaimHeaders...)
		v.state.keepsCredentials = v.state.keepsCredentials || g.description.KeepsCredential
	}
	var room [2]string
	ledgerMessages, err := v.apply(string(c.reply), room[:0])
	if err != nil {
		return err
	}
	if g.kind == authGate && g.edge.holdsRequests {
		v.state.noteAdmission(g, c.message)
	}
	if v.state.isReplayed || !v.takePlaces() {
		return nil
	}
	for _, message := range ledgerMessages {
		c.message = append(c.message[:0], message...)
		c.message.AddIfSet(bridge.LedgerEarlierRemaining, v.state.remaining)
		receipt := g.edge.Redis.Charge(&c.message, g.edge.MaxLimitKeys)
		c.reply, err = g.edge.Limiter.Settle(c.message, now, g.edge.MaxLimitKeys, c.reply[:0])
		if err != nil || c.reply[0] != bridge.OutcomePass {
			receipt.Refund()
		}
		if err != nil {
			return err
		}
		if _, err := v.apply(string(c.reply), nil); err != nil {
			return err
		}
	}
	return nil
}

// ask puts c.message to the gate, and supplies what it needs until c.reply is a verdict. It returns
// the time of that verdict.
func (g *Gate) ask(c *call, r *http.Request, now time.Time) (time.Time, error) {
	for range maxRounds {
		var err error
		c.reply, err = g.object.Ask(&c.instance, now.UnixNano(), c.message, c.reply[:0])
		if err != nil || c.reply[0] != bridge.OutcomeNeed {
			return now, err
		}
		if err := g.supply(c, r, now); err != nil {
			return now, err
		}
		now = time.Now()
	}
	return now, errors.New("the core kept asking for more")
}

// passes is ask for a message that is not a new request. If the core fails, it does not pass.
func (g *Gate) passes(c *call) bool {
	_, err := g.ask(c, nil, time.Now())
	return err == nil && c.reply[0] == bridge.OutcomePass
}
