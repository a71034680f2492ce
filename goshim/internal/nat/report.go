package nat

import (
	"errors"
	"net/http"
	"time"

	"tidepool.test/auth/goshim/internal/bridge"
)

const (
	// checkInInterval keeps a quiet gateway among those that have reported in the last day.
	checkInInterval = 10 * time.Minute
	// exitPatience bounds the last report. The kernel keeps the counts for the next process anyway.
	exitPatience = 2 * time.Second
)

// reporter sends one report at a time in the background, so that a hung server holds up no rule.
type reporter struct {
	outcomes chan outcome
	isBusy   bool
	// mayHaveNews says that the core is worth asking for a report.
	mayHaveNews   bool
	checkedInAt   time.Time
	serverTrouble trouble
}

// outcome has the part of a report that the server has taken.
type outcome struct {
	taken        bridge.Report
	hasCheckedIn bool
	err          error
}

func newReporter(say func(string)) reporter {
	return reporter{outcomes: make(chan outcome, 1), serverTrouble: trouble{say: say, consequence: "the report will be sent again"}}
}

func (w *watcher) startReport() error {
	if w.isBusy || !w.mayHaveNews || !w.isSynced {
		return nil
	}
	due, err := w.forwarding.Report()
	if err != nil {
		return err
	}
	checksIn := len(due.Cleared) > 0 || time.Since(w.checkedInAt) > checkInInterval
	w.isBusy, w.mayHaveNews = true, false
	go func() { w.outcomes <- w.send(due, checksIn) }()
	return nil
}

// send makes two calls, since traffic can be stored while Redis is down.
func (g *Gateway) send(due bridge.Report, checksIn bool) (result outcome) {
	if checksIn {
		if result.err = g.checkIn(due.Cleared); result.err == nil {
			result.taken.Cleared, result.hasCheckedIn = due.Cleared, true
		}
	}
	if len(due.Readings) > 0 {
		err := g.server.Call(http.MethodPost, "/gateways/"+g.options.Name+"/traffic", bridge.Report{Readings: due.Readings}, nil)
		if err == nil {
			result.taken.Readings = due.Readings
		}
		result.err = errors.Join(result.err, err)
	}
	return result
}

func (w *watcher) finishReport(result outcome) error {
	w.isBusy = false
	w.serverTrouble.note(result.err)
	if result.hasCheckedIn {
		w.checkedInAt = time.Now()
	}
	// A report has a greatest size, so there may be more.
	if result.err == nil && len(result.taken.Cleared)+len(result.taken.Readings) > 0 {
		w.mayHaveNews = true
	}
	spent, err := w.forwarding.Reported(result.taken)
	if err != nil {
		return err
	}
	w.table.DeleteCounters(spent)
	return nil
}

func (w *watcher) reportAtExit() error {
	deadline := time.After(exitPatience)
	if err := w.count(); err != nil {
		return err
	}
	for {
		if err := w.startReport(); err != nil || !w.isBusy {
			return err
		}
		select {
		case <-deadline:
			return nil
		case result := <-w.outcomes:
			if err := w.finishReport(result); err != nil {
				return err
			}
		}
	}
}
