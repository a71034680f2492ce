package request

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"sync/atomic"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/inflight"
	"tidepool.test/auth/goshim/internal/wake"
)

const holdPoll = 250 * time.Millisecond

var (
	credentialEnded = newRefusal(http.StatusUnauthorized, "expired", "the credential has ended while the request waited")
	revoked         = newRefusal(http.StatusUnauthorized, "revoked", "the credential has been revoked")
)

var (
	errCredentialEnded = errors.New("the credential has ended")
	errNotAnswering    = errors.New("it does not answer")
)

// admission is what a tidepool_auth was asked, kept so that it can be asked again.
type admission struct {
	gate    *Gate
	message bridge.Message
	// method is how it let the request pass.
	method string
	// watched is the request as that gate would cut it off, if it may.
	watched *watchedRequest
}

// isPreflight is wider than the gate's rule: nothing that may have passed as one wakes a route.
func isPreflight(r *http.Request) bool {
	return r.Method == http.MethodOptions && r.Header["Origin"] != nil && r.Header["Access-Control-Request-Method"] != nil
}

// sendOrHold holds a request whose route does not answer, until it does.
func (f *Forwarder) sendOrHold(w http.ResponseWriter, r *http.Request, s *state, next caddyhttp.Handler) error {
	deadline := time.Now().Add(f.waker.Timeout)
	body := &watchedBody{ReadCloser: r.Body}
	hasBody := r.Body != nil && r.ContentLength != 0
	if hasBody {
		r.Body = body
	}
	for wasHeld := false; ; wasHeld = true {
		// A body that is buffered before the dial would be lost if the dial failed.
		err := errNotAnswering
		if !hasBody || !f.proxy.BuffersRequests() || s.route.isAsleep || f.answersSoon(r, s.route) {
			if err = f.send(w, r, s, next); !isUnreached(err) {
				return err
			}
		}
		if body.wasRead.Load() {
			return f.refuseUnreached(w, r, s, err)
		}
		switch err := f.hold(r, s, deadline, wasHeld); {
		case errors.Is(err, context.Canceled):
			w.Header().Set("Connection", "close")
			w.WriteHeader(inflight.StatusClientGone)
			return nil
		case errors.Is(err, wake.ErrGone):
			return f.gate.refuseAdmitted(w, r, s, noRoute)
		case err != nil && !errors.Is(err, errCredentialEnded):
			return f.refuseUnreached(w, r, s, err)
		case f.gate.edge.isReplaced.Load():
			return f.replay(w, r, s)
		default:
			if refusal := f.judgeAgain(w, r, s); refusal.status != 0 {
				return f.gate.refuseAdmitted(w, r, s, refusal)
			} else if err != nil {
				return f.gate.refuseAdmitted(w, r, s, revoked)
			}
		}
	}
}

func (f *Forwarder) answersSoon(r *http.Request, route *routeMatch) bool {
	ctx, cancel := context.WithTimeout(r.Context(), time.Second)
	defer cancel()
	return f.needsNoWait(ctx, route.Name, route.Port, route.Upstream)
}

// hold returns nil once the route answers, with s.route as the table then has it.
func (f *Forwarder) hold(r *http.Request, s *state, deadline time.Time, wasHeld bool) error {
	table, route := f.gate.edge.Store, s.route
	wasAsleep := route.isAsleep
	target := route.refresh(table)
	if target == nil {
		return wake.ErrGone
	} else if wasAsleep && !target.Asleep {
		return nil
	}
	table.NoteVisit(route.Name)
	wait, leave, err := f.waker.Join(table, route.Name, route.Port, *target, wasHeld)
	if err != nil {
		return err
	}
	defer leave()

	ctx, end := context.WithCancelCause(r.Context())
	defer end(nil)
	err = func() error {
		for _, admitted := range s.admissions {
			if admitted.watched != nil {
				defer admitted.watched.running.Divert(func() { end(errCredentialEnded) })()
			}
		}
		return awaitRelease(ctx, r, wait, deadline)
	}()
	// A deletion ends the credential too, but says more.
	if route.refresh(table) == nil {
		return wake.ErrGone
	}
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return err
}

func awaitRelease(ctx context.Context, r *http.Request, wait *wake.Wait, deadline time.Time) error {
	timeout, poll := time.NewTimer(time.Until(deadline)), time.NewTicker(holdPoll)
	defer timeout.Stop()
	defer poll.Stop()
	for {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-timeout.C:
			return errors.New("it did not answer within wake's time-out")
		case <-poll.C:
			if caddy.Exiting() {
				return errors.New("the server is stopping")
			}
		case <-wait.Done:
			if !inflight.HasHungUp(r) {
				return wait.Err
			}
		}
		if inflight.HasHungUp(r) {
			return fmt.Errorf("the client has left: %w", context.Canceled)
		}
	}
}

// judgeAgain asks each gate that admitted the request what it says now. No limit is charged again.
func (f *Forwarder) judgeAgain(w http.ResponseWriter, r *http.Request, s *state) refusal {
	for _, admitted := range s.admissions {
		if refusal := admitted.repeat(w, r, s); refusal.status != 0 {
			return refusal
		}
	}
	s.route.AsPublic = s.route.AsPublic && s.route.isPublic
	return refusal{}
}

func (a admission) repeat(w http.ResponseWriter, r *http.Request, s *state) refusal {
	c := newCall()
	defer c.release()
	for tag, value := range bridge.Fields(a.message) {
		isOutdated := tag == bridge.InSessionAnswer || (tag == bridge.InRoutePublic && !s.route.isPublic)
		if !isOutdated {
			c.message.Add(tag, string(value))
		}
	}
	if _, err := a.gate.ask(c, r, time.Now()); err != nil {
		return cannotJudge
	} else if c.reply[0] == bridge.OutcomePass {
		for tag, method := range bridge.FieldsOf(c.reply) {
			// It passes only as anonymous now, but its headers name the user.
			if tag == bridge.OutMethod && string(method) != a.method {
				return credentialEnded
			}
		}
		return refusal{}
	}
	v := verdict{gate: a.gate, state: s, request: r, replyHeader: w.Header(), counts: c.counts}
	if _, err := v.apply(string(c.reply), nil); err != nil {
		return cannotJudge
	}
	return v.refusal
}

// noteAdmission is for the message to which a tidepool_auth has given its verdict.
func (s *state) noteAdmission(gate *Gate, message bridge.Message) {
	message = slices.Clone(message)
	s.admissions = append(s.admissions, admission{gate: gate, message: message, method: s.method})
}

// watchedBody tells whether the request can still be sent whole.
type watchedBody struct {
	io.ReadCloser
	wasRead atomic.Bool
}

func (b *watchedBody) Read(p []byte) (int, error) {
	b.wasRead.Store(true)
	return b.ReadCloser.Read(p)
}
