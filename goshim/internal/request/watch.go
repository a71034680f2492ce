package request

import (
	"net/http"
	"sync"
	"time"

	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/inflight"
)

// grace is how long a request that is no upgrade runs before it is judged again. Most are over by
// then, and so is a call that revokes its own token to log out.
const grace = 400 * time.Millisecond

var (
	expired = newRefusal(http.StatusUnauthorized, "expired", "the credential has expired")
	noJudge = newRefusal(http.StatusServiceUnavailable, "unavailable", "the config that admitted the request has been replaced; try again")
)

// watch has a running request's credential judged again, whenever credentials change and when the
// core has asked for it.
type watch struct {
	bridge.Watch
	gate *Auth
	// changes is inflight.Changes, from before the gate was asked.
	changes   uint64
	graceEnds time.Time
	running   *inflight.Request

	mutex                      sync.Mutex
	expiry, review, afterGrace *time.Timer
	isOver                     bool
}

// begin returns a refusal if the credential has ended since it was judged. Either way, call end. Both do nothing on a nil watch.
func (w *watch) begin(running *inflight.Request, isUpgrade bool) *bridge.Refusal {
	if w == nil {
		return nil
	}
	w.running = running
	if !isUpgrade {
		w.graceEnds = time.Now().Add(grace)
	}
	inflight.Watch(w)
	if w.CloseAt != 0 {
		w.schedule(&w.expiry, time.Until(time.Unix(0, w.CloseAt)), func() { w.close(expired) })
	}
	w.reviewAt(w.ReviewAt)
	// A connection that an old config has accepted can still bring it requests.
	if w.gate.edge.isReplaced.Load() || w.changes != inflight.Changes() {
		return w.askRunningConfig(false)
	}
	return nil
}

// Review implements inflight.Reviewer.
func (w *watch) Review() {
	if wait := time.Until(w.graceEnds); wait > 0 {
		w.schedule(&w.afterGrace, wait, w.Review)
	} else {
		w.close(w.askRunningConfig(false))
	}
}

func (w *watch) reviewAt(at int64) {
	if at != 0 {
		w.schedule(&w.review, max(time.Until(time.Unix(0, at)), time.Until(w.graceEnds)), func() { w.close(w.askRunningConfig(true)) })
	}
}

// askRunningConfig refuses the request if that cannot say.
func (w *watch) askRunningConfig(isDue bool) *bridge.Refusal {
	refusal := noJudge
	if w.gate.edge.Store.IsAbandoned() {
		return refusal
	}
	c := bridge.NewCall()
	defer c.Release()
	for _, judge := range w.gate.judges() {
		c.AboutTicket(w.Ticket, isDue)
		verdict := judge.askAgain(c, nil)
		if refusal = verdict.Refusal; refusal == nil {
			w.reviewAt(verdict.Watch.ReviewAt)
			break
		}
	}
	return refusal
}

// close does nothing with no refusal.
func (w *watch) close(refusal *bridge.Refusal) {
	w.mutex.Lock()
	defer w.mutex.Unlock()
	if refusal != nil && !w.isOver {
		w.running.Close(cutOff{&w.gate.gate, refusal})
	}
}

// schedule replaces one of the timers.
func (w *watch) schedule(timer **time.Timer, wait time.Duration, do func()) {
	w.mutex.Lock()
	defer w.mutex.Unlock()
	if *timer != nil {
		(*timer).Stop()
	}
	if !w.isOver {
		*timer = time.AfterFunc(wait, do)
	}
}

// end leaves the request alone from now on.
func (w *watch) end() {
	if w == nil {
		return
	}
	inflight.Unwatch(w)
	w.mutex.Lock()
	defer w.mutex.Unlock()
	w.isOver = true
	for _, timer := range [...]*time.Timer{w.expiry, w.review, w.afterGrace} {
		if timer != nil {
			timer.Stop()
		}
	}
}
