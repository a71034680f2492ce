package request

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"tidepool.test/auth/goshim/internal/inflight"
	"tidepool.test/auth/goshim/internal/metrics"
	"tidepool.test/auth/goshim/internal/upstream"
	"tidepool.test/auth/goshim/internal/wake"
)

var (
	noRoute      = newRefusal(http.StatusNotFound, "no_route", "there is no such route or port")
	upstreamDown = newRefusal(http.StatusBadGateway, "upstream_down", "nothing answers at this route or port")
)

// Why an attempt sent nothing, besides an upstream.DialError.
var (
	errAsleep  = errors.New("it is asleep")
	errChanged = errors.New("it has changed since it was read")
)

// Forwarder is a tidepool_proxy.
type Forwarder struct {
	gate   *Gate
	proxy  *upstream.Proxy
	prefix PrefixMode
	// waker is nil without the wake option.
	waker *wake.Waker
}

// Forwarder is for the gate that AddProxy returned.
func (g *Gate) Forwarder(proxy *upstream.Proxy, prefix PrefixMode, waker *wake.Waker) *Forwarder {
	f := &Forwarder{g, proxy, prefix, waker}
	if waker != nil {
		g.edge.holdsRequests, waker.Answers = true, f.needsNoWait
	}
	return f
}

// needsNoWait reports that a route's port answers, or may not even be dialled.
func (f *Forwarder) needsNoWait(ctx context.Context, name, port, address string) bool {
	return f.gate.edge.checkPort(ctx, name, port) != nil || f.proxy.Answers(ctx, address)
}

// ServeHTTP sends a request to its route's upstream.
func (f *Forwarder) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	s := stateOf(r)
	if s.route == nil || (s.route.Upstream == "" && !s.route.isAsleep) {
		return f.gate.refuse(w, r, s, noRoute)
	}
	return f.gate.ServeHTTP(w, r, caddyhttp.HandlerFunc(func(w http.ResponseWriter, r *http.Request) error {
		return f.forward(w, r, s, next)
	}))
}

func (f *Forwarder) forward(w http.ResponseWriter, r *http.Request, s *state, next caddyhttp.Handler) error {
	route := s.route
	if route.isBare && r.URL.EscapedPath() == route.prefix {
		// With the credential that the query had, or the next request would be refused.
		location := url.URL{RawQuery: cmp.Or(s.takenQuery, r.URL.RawQuery)}
		w.Header().Set("Location", route.outerPrefix+"/"+location.String())
		w.Header().Set("Cache-Control", "no-store")
		w.WriteHeader(http.StatusPermanentRedirect)
		return nil
	}
	route.AsPublic = route.isPublic && s.method == "public"
	if s.countSocket(r) {
		defer metrics.Sockets.Add(-1)
	}
	if f.waker != nil && !isPreflight(r) {
		return f.sendOrHold(w, r, s, next)
	}
	err := f.send(w, r, s, next)
	if isUnreached(err) {
		return f.refuseUnreached(w, r, s, err)
	}
	return err
}

// send follows the route if that has changed since the router read it, which may be long ago.
func (f *Forwarder) send(w http.ResponseWriter, r *http.Request, s *state, next caddyhttp.Handler) error {
	for {
		err := f.attempt(w, r, s, next)
		if _, isTaken := errors.AsType[takenPortError](err); isTaken {
			return f.refuseUnreached(w, r, s, err)
		}
		if !errors.Is(err, errChanged) {
			return err
		}
		if s.route.refresh(f.gate.edge.Store) == nil || (s.route.AsPublic && !s.route.isPublic) {
			return f.gate.refuseAdmitted(w, r, s, noRoute)
		}
	}
}

func (f *Forwarder) attempt(w http.ResponseWriter, r *http.Request, s *state, next caddyhttp.Handler) (err error) {
	route := s.route
	if route.isAsleep {
		return errAsleep
	}
	// The browser asks that by itself, so it does not show that anyone uses the route.
	isActivity := !isPreflight(r) || r.ContentLength != 0 || inflight.IsUpgrade(r) || (s.method != "" && s.method != "public")
	routed, tracked, isCurrent := f.gate.edge.Store.Track(w, r, route.Destination, isActivity)
	defer routed.End()
	defer f.gate.answerIfCutOff(routed.Request, nil, r, s, &err)
	r = tracked
	if !isCurrent {
		return errChanged
	}
	// After Track, so that a route which takes the address meanwhile closes this request.
	if err := f.gate.edge.checkPort(r.Context(), route.Name, route.Port); err != nil {
		return err
	}
	w = routed.Request
	if route.prefix != "" {
		w = f.handlePrefix(w, r, s)
	}
	if route.Protocol != "" {
		upstream.SetProtocol(r.Context(), route.Protocol)
		defer upstream.SetProtocol(r.Context(), "")
	}
	err = f.proxy.ServeHTTP(w, r, next)
	if failure, ok := errors.AsType[upstream.DialError](err); ok {
		routed.DialFailed()
		return failure
	}
	return err
}

func isUnreached(err error) bool {
	_, isDialError := errors.AsType[upstream.DialError](err)
	return isDialError || errors.Is(err, errAsleep)
}

// refuseUnreached tells the cause to the log alone, since it names addresses.
func (f *Forwarder) refuseUnreached(w http.ResponseWriter, r *http.Request, s *state, cause error) error {
	if !errors.Is(cause, errAsleep) {
		// All in the message, by which the log is throttled, so that one dead route hides no other.
		f.gate.edge.Log.Error(fmt.Sprintf("route %s: %v", s.route.Name, cause))
	}
	return f.gate.refuse(w, r, s, upstreamDown)
}
