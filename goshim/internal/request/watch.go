package request

import (
	"net/http"
	"sync"
	"time"

	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/inflight"
)

// watchAfter is how long a request that is no upgrade runs before it is watched. Most are over by
// then, and so is a call that revokes its own token to log out.
const watchAfter = 400 * time.Millisecond

var (
	expired = newRefusal(http.StatusUnauthorized, "expired", "the credential has expired")
	noJudge = newRefusal(http.StatusServiceUnavailable, "unavailable", "the config that admitted the request has been replaced; try again")
)

// watchTerms say when a running request is to be cut off. Times are nanoseconds since the epoch, or
// 0 for never.
type watchTerms struct {
	// ticket is what the core needs to judge the request again.
	ticket   string
	closeAt  int64
	reviewAt int64
	// credentialsVersion is inflight.Changes, from before the gate was asked.
	credentialsVersion uint64
}

// watchedRequest is a running request that is judged again whenever credentials change.
type watchedRequest struct {
	gate    *Gate
	terms   watchTerms
	running *inflight.Request

	mutex sync.Mutex
	// timer leads to the start of the watch, and then to each review that is due.
	timer, expiry     *time.Timer
	isWatched, isOver bool
	// refusal is why it may not go on. It is nil for the token's expiry.
	refusal *refusal
}

// watch reports false if the request's credential has ended since it was judged. Either way, defer dismiss.
func (g *Gate) watch(w http.ResponseWriter, r *http.Request, terms watchTerms) (*watchedRequest, bool) {
	watched := &watchedRequest{gate: g, terms: terms, running: inflight.TrackInPlace(w, r)}
	if terms.closeAt != 0 {
		watched.expiry = time.AfterFunc(time.Until(time.Unix(0, terms.closeAt)), watched.running.Close)
	}
	// A connection that an old config has accepted can still bring it requests.
	if (g.edge.isReplaced.Load() || terms.credentialsVersion != inflight.Changes()) && !watched.mayGoOn(false) {
		return watched, false
	}
	if inflight.IsUpgrade(r) {
		return watched, watched.begin()
	}
	watched.after(watchAfter, watched.begin)
	return watched, true
}

func (w *watchedRequest) begin() bool {
	w.reviewAt(w.terms.reviewAt)
	w.mutex.Lock()
	if !w.isOver {
		w.isWatched = true
		inflight.Watch(w.running, func() bool { return w.mayGoOn(false) })
	}
	w.mutex.Unlock()
	return w.terms.credentialsVersion == inflight.Changes() || w.mayGoOn(false)
}

// mayGoOn asks the running config. If that cannot say, the request may not.
func (w *watchedRequest) mayGoOn(isReviewDue bool) bool {
	why := noJudge
	if w.gate.edge.Store.IsAbandoned() {
		return w.refuse(why)
	}
	c := newCall()
	defer c.release()
	for _, judge := range w.gate.judges() {
		c.message = c.message[:0]
		c.message.Add(bridge.InTicket, w.terms.ticket)
		if isReviewDue {
			c.message.Add(bridge.InReviewDue, "")
		}
		if !judge.passes(c) {
			why = refusalIn(c.reply)
			continue
		}
		for tag, value := range bridge.FieldsOf(c.reply) {
			if tag == bridge.OutReviewAt {
				w.reviewAt(bridge.Int64(value))
			}
		}
		return true
	}
	return w.refuse(why)
}

// refusalIn reads the reply to a ticket that has not passed.
func refusalIn(reply []byte) refusal {
	f := cannotJudge
	if len(reply) > 0 && reply[0] == bridge.OutcomeRefuse {
		for tag, value := range bridge.FieldsOf(string(reply)) {
			f.read(tag, value)
		}
	}
	return f
}

// refuse notes the reason, and returns false.
func (w *watchedRequest) refuse(why refusal) bool {
	w.mutex.Lock()
	defer w.mutex.Unlock()
	w.refusal = &why
	return false
}

func (w *watchedRequest) lastRefusal() refusal {
	w.mutex.Lock()
	defer w.mutex.Unlock()
	if w.refusal == nil {
		return expired
	}
	return *w.refusal
}

func (w *watchedRequest) reviewAt(at int64) {
	if at != 0 {
		w.after(time.Until(time.Unix(0, at)), func() bool { return w.mayGoOn(true) })
	}
}

// after replaces the timer with one that closes the request unless mayGoOn.
func (w *watchedRequest) after(wait time.Duration, mayGoOn func() bool) {
	w.mutex.Lock()
	defer w.mutex.Unlock()
	if w.timer != nil {
		w.timer.Stop()
	}
	if w.isOver {
		return
	}
	w.timer = time.AfterFunc(wait, func() {
		if !mayGoOn() {
			w.running.Close()
		}
	})
}

// dismiss ends the watch, and leaves the request alone. It does nothing on a nil one.
func (w *watchedRequest) dismiss() {
	if w == nil {
		return
	}
	w.running.Release()
	w.mutex.Lock()
	defer w.mutex.Unlock()
	w.isOver = true
	if w.isWatched {
		inflight.Unwatch(w.running)
	}
	for _, timer := range [...]*time.Timer{w.timer, w.expiry} {
		if timer != nil {
			timer.Stop()
		}
	}
}
