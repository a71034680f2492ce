package tidepool

import (
	"errors"
	"net/http"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/metrics"
)

// outcome applies the core's replies to one request.
type outcome struct {
	gate    *gate
	visit   *visit
	request *http.Request
	reply   http.Header
	counts  *metrics.Stripe

	refusal refusal
	// guard is set if the upstream's reply needs watching.
	guard *replyGuard
	terms terms
	// tableVersion is the route table's, from before a router read it.
	tableVersion uint64
}

// apply makes a reply's edits, and appends its messages for the ledgers to charges.
func (o *outcome) apply(reply string, charges []string) ([]string, error) {
	r, v := o.request, o.visit
	passes := reply[0] == bridge.OutcomePass
	switch reply[0] {
	case bridge.OutcomePass:
	case bridge.OutcomeRedirect:
		o.refusal = refusal{status: http.StatusSeeOther}
	case bridge.OutcomeRefuse:
		// A refusal, whether or not a status follows.
		o.refusal = cannotJudge
		delete(o.reply, "Www-Authenticate")
	default:
		return nil, errors.New("the core's reply has no known outcome")
	}
	hasTighterLimit := false
	for f := bridge.FieldsOf(reply); f.Next(); {
		switch f.Tag {
		case bridge.OutSetHeader:
			name, value, _ := strings.Cut(f.Value, ":")
			r.Header[name] = v.headerValue(value)
		case bridge.OutAddHeader:
			name, value, _ := strings.Cut(f.Value, ":")
			r.Header[name] = append(r.Header[name], value)
		case bridge.OutTakeHeader:
			v.take(f.Value, r.Header[f.Value])
			delete(r.Header, f.Value)
		case bridge.OutRemoveHeader:
			delete(r.Header, f.Value)
		case bridge.OutQuery:
			v.takeQuery(r, f.Value)
		case bridge.OutOriginalQuery:
			originalURL(r).RawQuery = f.Value
		case bridge.OutRemaining:
			hasTighterLimit = !v.noteRemaining(bridge.Uint32(f.Value)) && passes
		case bridge.OutReplyHeader:
			if name, value, _ := strings.Cut(f.Value, ":"); !hasTighterLimit {
				o.reply[name] = v.headerValue(value)
			}
		case bridge.OutLedger:
			charges = append(charges, f.Value)
		case bridge.OutCloseAt:
			o.terms.closeAt = bridge.Int64(f.Value)
		case bridge.OutReviewAt:
			o.terms.reviewAt = bridge.Int64(f.Value)
		case bridge.OutTicket:
			o.terms.ticket = f.Value
		case bridge.OutKeyUsed:
			o.gate.app.keyUse.Note(f.Value)
		case bridge.OutAddReplyHeader:
			name, value, _ := strings.Cut(f.Value, ":")
			if name == "Set-Cookie" {
				// Only with the redirect, which a limit may yet overrule.
				o.refusal.cookies = append(o.refusal.cookies, value)
			} else {
				o.reply[name] = append(o.reply[name], value)
			}
		case bridge.OutRouteName:
			v.route = &routeMatch{isLimitCharged: v.route != nil && v.route.isLimitCharged}
			v.route.Name, v.route.Version = f.Value, o.tableVersion
		case bridge.OutUnsafeToLog:
			v.unsafeToLog = true
		case bridge.OutSubprotocol:
			o.guarded().subprotocol = f.Value
		case bridge.OutGuardReply:
			guard := o.guarded()
			guard.gate, guard.note, guard.visit = o.gate, f.Value, v
		case bridge.OutCacheHit:
			o.counts.LookedUp(f.Value[0])
		case bridge.OutLimited:
			metrics.Limited(f.Value, false)
			addToAccessLog(r, "tidepool_limit", f.Value)
		case bridge.OutSoftLimited:
			metrics.Limited(f.Value, true)
			o.gate.app.throttled.Warn("soft limit exceeded: "+f.Value, zap.String("limit", f.Value), zap.String("user_id", v.user))
		case bridge.OutOverflowed:
			o.gate.app.throttled.Warn("max_limit_keys is reached, so new keys share buckets: "+f.Value,
				zap.String("limit", f.Value), zap.Int("max_limit_keys", o.gate.app.MaxLimitKeys))
		case bridge.OutStatus, bridge.OutReason, bridge.OutMessage, bridge.OutBody, bridge.OutRedirect:
			o.refusal.read(f.Tag, f.Value)
		default:
			v.read(f.Tag, f.Value)
		}
	}
	return charges, nil
}

// proceed hands a request that has passed to the next handler.
func (o *outcome) proceed(w http.ResponseWriter, next caddyhttp.Handler) error {
	r := o.request
	if o.guard != nil {
		o.guard.ResponseWriter, w = w, o.guard
		// An error, or a handler that writes nothing, leaves the headers for Caddy to send.
		defer o.guard.finish()
	}
	if o.terms.closeAt != 0 || o.terms.ticket != "" {
		return o.gate.serveOnTerms(w, r, next, o.visit, o.terms)
	}
	return next.ServeHTTP(w, r)
}

func (o *outcome) guarded() *replyGuard {
	if o.guard == nil {
		o.guard = new(replyGuard)
	}
	return o.guard
}

// throttle keeps a flood of requests from becoming a flood of log lines: a few of each message,
// every ten seconds.
func throttle(log *zap.Logger) *zap.Logger {
	return log.WithOptions(zap.WrapCore(func(core zapcore.Core) zapcore.Core {
		return zapcore.NewSamplerWithOptions(core, 10*time.Second, 5, 0)
	}))
}
