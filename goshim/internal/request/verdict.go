package request

import (
	"errors"
	"net/http"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"

	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/limiter"
	"tidepool.test/auth/goshim/internal/metrics"
)

// verdict applies the core's replies to one request, and collects what is left to do.
type verdict struct {
	gate        *Gate
	state       *state
	request     *http.Request
	replyHeader http.Header
	counts      *metrics.Stripe
	// tableVersion is the route table's, from before a router read it.
	tableVersion uint64

	refusal refusal
	// guard is set if the upstream's reply needs editing.
	guard *replyGuard
	watch watchTerms
	// wanted are the places that the gate has asked for, and places those that the request holds.
	wanted, places []limiter.Place
}

// apply makes a reply's edits, and appends its messages for the ledgers to ledgerMessages.
func (v *verdict) apply(reply string, ledgerMessages []string) ([]string, error) {
	switch reply[0] {
	case bridge.OutcomePass:
	case bridge.OutcomeRedirect:
		v.refusal = refusal{status: http.StatusSeeOther}
	case bridge.OutcomeRefuse:
		// It stays a refusal even if no status follows. A ledger's refusal replaces the gate's, challenge and all.
		v.refusal = cannotJudge
		delete(v.replyHeader, "Www-Authenticate")
	default:
		return nil, errors.New("the core's reply has no known outcome")
	}
	for tag, field := range bridge.FieldsOf(reply) {
		if tag == bridge.OutLedger {
			ledgerMessages = append(ledgerMessages, field)
		} else {
			v.applyField(tag, field)
		}
	}
	return ledgerMessages, nil
}

func (v *verdict) applyField(tag byte, field string) {
	r, s := v.request, v.state
	switch tag {
	// Edits to the request.
	case bridge.OutSetHeader:
		name, value, _ := strings.Cut(field, ":")
		r.Header[name] = s.headerValue(value)
	case bridge.OutAddHeader:
		name, value, _ := strings.Cut(field, ":")
		r.Header[name] = append(r.Header[name], value)
	case bridge.OutTakeHeader:
		s.take(field, r.Header[field])
		delete(r.Header, field)
	case bridge.OutRemoveHeader:
		delete(r.Header, field)
	case bridge.OutQuery:
		s.takeQuery(r, field)
	case bridge.OutOriginalQuery:
		s.cleanOriginalQuery(r, field)

	// Who is calling, and where to.
	case bridge.OutUser, bridge.OutUserKey, bridge.OutScopes, bridge.OutAudience, bridge.OutMethod, bridge.OutClaim:
		s.readIdentity(tag, field)
	case bridge.OutRouteName:
		// A longer pattern's match replaces an earlier one, but the route's limit is charged once.
		s.route = &routeMatch{isLimitCharged: s.route != nil && s.route.isLimitCharged}
		s.route.Name, s.route.Version = field, v.tableVersion
	case bridge.OutRoutePort, bridge.OutRouteFacts, bridge.OutRouteUpstream, bridge.OutRoutePublic,
		bridge.OutRouteLimit, bridge.OutRoutePrefix, bridge.OutRouteOuterPrefix, bridge.OutRouteBare,
		bridge.OutRouteAsleep, bridge.OutRouteCreated, bridge.OutRouteProtocol:
		s.route.read(tag, field)

	// The reply.
	case bridge.OutStatus, bridge.OutReason, bridge.OutMessage, bridge.OutBody, bridge.OutRedirect:
		v.refusal.read(tag, field)
	case bridge.OutRefusalHeader:
		s.refusalHeaders = append(s.refusalHeaders, field)
	case bridge.OutPlace:
		v.wanted = append(v.wanted, limiter.Place(field))
	case bridge.OutRemaining:
		s.remaining = field
	case bridge.OutReplyHeader:
		v.setReplyHeader(field)
	case bridge.OutAddReplyHeader:
		v.addReplyHeader(field)
	case bridge.OutSubprotocol:
		v.replyGuard().subprotocol = field
	case bridge.OutGuardReply:
		guard := v.replyGuard()
		guard.guardsCookies, guard.cookieNote = true, field
	case bridge.OutPrivateReply:
		guard := v.replyGuard()
		guard.isPrivate, guard.defaultCacheControl = true, field
		// Both: a cache inside Caddy stands between them, and so may a header directive.
		if last := s.lastGuard(); last != nil {
			last.isPrivate, last.defaultCacheControl = true, field
		}
	case bridge.OutFramePolicyYields:
		policies := v.lastGuard().framePolicies
		policies[len(policies)-1].yields = true

	// When to cut the request off.
	case bridge.OutCloseAt:
		v.watch.closeAt = bridge.Int64(field)
	case bridge.OutReviewAt:
		v.watch.reviewAt = bridge.Int64(field)
	case bridge.OutTicket:
		v.watch.ticket = field

	default:
		v.report(tag, field)
	}
}

func (v *verdict) setReplyHeader(field string) {
	name, value, _ := strings.Cut(field, ":")
	v.replyHeader[name] = v.state.headerValue(value)
	// On a pass, these are a ledger's RateLimit headers. The first gate to set any guards them all.
	if v.refusal.status == 0 && v.state.noteLimitHeader(name, value) {
		v.replyGuard().guardsLimits = true
	}
}

func (v *verdict) addReplyHeader(field string) {
	name, value, _ := strings.Cut(field, ":")
	switch name {
	case "Set-Cookie":
		// Only with the redirect, which a limit may yet overrule.
		v.refusal.cookies = append(v.refusal.cookies, value)
	case contentPolicy:
		// Not yet: the proxy clears the headers after an upstream's 103.
		guard := v.lastGuard()
		guard.framePolicies = append(guard.framePolicies, framePolicy{text: value})
	default:
		v.replyHeader[name] = append(v.replyHeader[name], value)
	}
}

// report takes the fields that are for logs and metrics.
func (v *verdict) report(tag byte, field string) {
	edge := v.gate.edge
	switch tag {
	case bridge.OutCacheHit:
		v.counts.LookedUp(field[0])
	case bridge.OutProblem:
		edge.Log.Error(field)
	case bridge.OutKeyUsed:
		edge.KeyUse.Note(field)
	case bridge.OutLimited:
		metrics.Limited(field, false)
		addToAccessLog(v.request, "tidepool_limit", field)
	case bridge.OutSoftLimited:
		metrics.Limited(field, true)
		edge.Log.Warn("soft limit exceeded: "+field, zap.String("limit", field), zap.String("user_id", v.state.user))
	case bridge.OutOverflowed:
		edge.Log.Warn("max_limit_keys is reached, so new keys share buckets: "+field,
			zap.String("limit", field), zap.Int("max_limit_keys", edge.MaxLimitKeys))
	}
}

func (v *verdict) replyGuard() *replyGuard {
	if v.guard == nil {
		v.guard = v.state.newReplyGuard(v.gate)
	}
	return v.guard
}

func (v *verdict) lastGuard() *replyGuard {
	if last := v.state.lastGuard(); last != nil {
		return last
	}
	return v.replyGuard()
}

// proceed hands a request that has passed to the next handler.
func (v *verdict) proceed(w http.ResponseWriter, next caddyhttp.Handler) (err error) {
	r, s := v.request, v.state
	var watched *watchedRequest
	hasCredential := v.watch.ticket != ""
	if hasCredential {
		var mayGoOn bool
		watched, mayGoOn = v.gate.watch(w, r, v.watch)
		defer watched.dismiss()
		if !mayGoOn {
			return v.gate.refuseAdmitted(w, r, s, watched.lastRefusal())
		}
		if s.outermost == nil {
			s.outermost = watched.running
		}
		defer v.gate.answerIfCutOff(watched.running, watched, r, s, &err)
		if last := len(s.admissions) - 1; last >= 0 {
			s.admissions[last].watched = watched
		}
		if s.countSocket(r) {
			defer metrics.Sockets.Add(-1)
		}
		w = watched.running
	}
	if v.guard != nil {
		v.guard.ResponseWriter, w = w, v.guard
		// An error, or a handler that writes nothing, leaves the headers for Caddy to send.
		defer v.guard.finish()
	}
	err = next.ServeHTTP(w, r)
	if err != nil && hasCredential && !s.isRefused && !watched.running.OwesAnswer() && !s.outermost.OwesAnswer() && hasErrorRouteAhead(r) {
		// Caddy would run it unwatched and past the guard, where its reply for this user could get into a shared cache.
		return v.gate.runErrorRoutes(w, r, err)
	}
	return err
}
