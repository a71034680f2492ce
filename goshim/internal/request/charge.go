package request

import (
	"net/http"
	"time"

	"go.uber.org/zap"

	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/metrics"
)

// decision is a gate's verdict once the ledger has had its say. The request goes on unless it has a refusal.
type decision struct {
	refusal *bridge.Refusal
	// slots are to be released when the request ends.
	slots bridge.Slots
	// guard is nil unless the upstream's reply needs editing.
	guard *replyGuard
	// call is nil unless the request is a call to a model.
	call *modelCall
}

// passes is true of a link too, which the edge answers itself.
func (d decision) passes() bool { return d.refusal == nil || d.refusal.Reason == "" }

// charge carries a verdict's slots and tasks to the ledger, whose refusal replaces the gate's outcome.
func (g *gate) charge(c *bridge.Call, verdict *bridge.Verdict, w http.ResponseWriter, r *http.Request, s *state, now time.Time) decision {
	d, hadLimitHeaders := decision{refusal: verdict.Refusal}, s.limitHeaderCount > 0
	// A replayed request was charged by the config that held it.
	if !s.isReplayed {
		if verdict.Slots != "" {
			if refusal := g.settle(c, verdict.Slots.Take(), w, r, s, now).Refusal; refusal != nil {
				return decision{refusal: refusal}
			}
			d.slots = verdict.Slots
		}
		for _, task := range verdict.Tasks {
			answer := g.settle(c, task, w, r, s, now)
			if answer.Refusal != nil {
				d.refusal = answer.Refusal
				break
			}
			if answer.Progress != "" {
				d.call = g.newModelCall(verdict.Call, answer, s)
			}
		}
	}
	if d.refusal != nil {
		g.releaseSlots(d.slots)
		return decision{refusal: d.refusal}
	}
	// The first gate to set any RateLimit headers guards them all.
	d.guard = s.guardReply(g, verdict.Reply, !hadLimitHeaders && s.limitHeaderCount > 0)
	return d
}

// settle has the ledger do one task. If it cannot, the answer is a refusal.
func (g *gate) settle(c *bridge.Call, task bridge.Task, w http.ResponseWriter, r *http.Request, s *state, now time.Time) *bridge.LedgerAnswer {
	answer, err := g.edge.askLedger(c, bridge.LedgerQuestion{Task: task, EarlierRemaining: s.remaining}, now)
	if err != nil {
		return &bridge.LedgerAnswer{Refusal: g.failClosed(r, err)}
	}
	s.setLimitHeaders(w.Header(), answer)
	g.reportLimits(answer, r, s)
	return answer
}

// askLedger has Redis, if there is one, go first.
func (e *Edge) askLedger(c *bridge.Call, question bridge.LedgerQuestion, now time.Time) (*bridge.LedgerAnswer, error) {
	if question.Task.NeedsAccounts() {
		return e.Store.Accounts.Ask(c, question, now, e.MaxLimitKeys)
	}
	receipt := e.Redis.Charge(question.Task, e.MaxLimitKeys)
	question.SharedDebts = receipt.Debts
	answer, err := e.Limiter.Ask(c, question, now, e.MaxLimitKeys)
	if err != nil || answer.Refusal != nil {
		receipt.Refund()
	}
	return answer, err
}

func (g *gate) releaseSlots(slots bridge.Slots) {
	if slots == "" {
		return
	}
	if err := g.edge.Limiter.Do(slots.Release(), g.edge.MaxLimitKeys); err != nil {
		g.edge.Log.Error("ending a request under a concurrent limit", zap.Error(err))
	}
}

func (g *gate) reportLimits(answer *bridge.LedgerAnswer, r *http.Request, s *state) {
	for _, name := range answer.Limited {
		metrics.Limited(name, false)
		addToAccessLog(r, "tidepool_limit", name)
	}
	for _, name := range answer.SoftLimited {
		metrics.Limited(name, true)
		g.edge.Log.Warn("soft limit exceeded: "+name, zap.String("limit", name), zap.String("user_id", s.User))
	}
	for _, name := range answer.Overflowed {
		g.edge.Log.Warn("max_limit_keys is reached, so new keys share buckets: "+name,
			zap.String("limit", name), zap.Int("max_limit_keys", g.edge.MaxLimitKeys))
	}
}
