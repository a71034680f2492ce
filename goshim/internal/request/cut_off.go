package request

import (
	"net/http"

	"tidepool.test/auth/goshim/internal/inflight"
)

var noLongerPublic = newRefusal(http.StatusUnauthorized, "missing", "the route is no longer public, and the request has no credential")

// cutOff is the answer to a request that was ended before its reply began.
type cutOff struct {
	by      *Gate
	refusal refusal
}

// answerIfCutOff is deferred around the handlers that write to running. watched is nil if that
// follows a route, and not a credential. It sets *err to what the handler is to return.
func (g *Gate) answerIfCutOff(running *inflight.Request, watched *watchedRequest, r *http.Request, s *state, err *error) {
	outermost := s.outermost
	if outermost == running {
		s.outermost = nil
	}
	if !running.Finish() {
		return
	}
	// The proxy gives up in this way, if the upstream's reply was just arriving.
	aborted := recover()
	if aborted != nil && aborted != http.ErrAbortHandler { //nolint:errorlint // net/http compares it so too.
		panic(aborted)
	}
	w := running.Unwrap()
	if aborted != nil || running.HasDroppedReply() {
		clear(w.Header())
	}
	if s.cutOff == nil {
		s.cutOff = &cutOff{g, g.reasonForCutOff(watched, s.route)}
	}
	// One deletion ends both a route's requests and its credentials, but there is only one answer.
	if outermost != nil && outermost != running {
		if outermost.Close(); outermost.OwesAnswer() {
			*err = nil
			return
		}
	}
	running.RestoreContext(r)
	running.SkipBody()
	*err = s.cutOff.by.refuseAdmitted(w, r, s, s.cutOff.refusal)
}

// refuseAdmitted is refuse for a request whose credential may have ended since it passed. An error
// route could send it on, so it is no longer that user's.
func (g *Gate) refuseAdmitted(w http.ResponseWriter, r *http.Request, s *state, f refusal) error {
	if s.isSet && f.status < http.StatusInternalServerError && hasErrorRouteAhead(r) {
		s.identity = identity{isSet: true}
		g.edge.removeIdentityHeaders(r)
	}
	return g.refuse(w, r, s, f)
}

func (g *Gate) reasonForCutOff(watched *watchedRequest, route *routeMatch) refusal {
	hadRoute := route != nil && (route.Upstream != "" || route.isAsleep)
	switch {
	case hadRoute && route.refresh(g.edge.Store) == nil:
		return noRoute
	case watched != nil:
		return watched.lastRefusal()
	case route.AsPublic && !route.isPublic:
		return noLongerPublic
	}
	return upstreamDown
}
