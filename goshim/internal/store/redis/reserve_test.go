//go:build slow

package redis

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"reflect"
	"strings"
	"testing"
	"time"

	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/store/record"
)

// quotaRig puts each call to a ledger that counts alone, and to one of two that share reserve.lua.
type quotaRig struct {
	*rig
	gate *bridge.Object
	now  time.Time
}

type quotaNode struct {
	name   string
	ledger *bridge.Object
}

type runningCall struct {
	node             quotaNode
	reader, progress string
}

func newQuotaRig(r *rig, quotas ...map[string]any) *quotaRig {
	policy := map[string]any{"audience": []string{"llm"}, "public": []string{"/*"}, "meter": "llm", "quotas": quotas}
	// Redis expires the sheets by its own clock.
	return &quotaRig{r, r.open(bridge.SharedPool(), bridge.AuthSpec{Policy: policy}, r.edge), time.Now()}
}

// node makes one that counts alone if it has no name.
func (r *quotaRig) node(name string) quotaNode {
	ledger := r.open(bridge.NewSingle(), bridge.LedgerSpec{})
	r.check(bridge.Accounts{Ledger: ledger, Number: 1}.Fill(nil, func(func(record.Sheet) error) error { return nil }))
	return quotaNode{name, ledger}
}

func (r *quotaRig) update(node quotaNode, updates bridge.Updates) []int64 {
	if node.name == "" || updates.JSON == "" {
		return nil
	}
	now := r.now.Add(r.elapsed)
	reply, err := r.redis.Eval(r.t.Context(), reserveSource, updates.Sheets, node.name, now.Unix(), now.Add(Lease).Unix(), updates.JSON).Result()
	r.check(err)
	return integers(reply)
}

func (r *quotaRig) do(node quotaNode, task bridge.Task) *bridge.LedgerAnswer {
	q := bridge.LedgerQuestion{Task: task, Accounts: 1, MaxKeys: 100, IsPlanning: node.name != ""}
	answer, err := new(bridge.Call).AskLedger(node.ledger, r.elapsed, q)
	r.check(err)
	if answer.IsPlan {
		q.IsPlanning, q.StoreReply = false, r.update(node, answer.Updates)
		answer, err = new(bridge.Call).AskLedger(node.ledger, r.elapsed, q)
		r.check(err)
	}
	r.update(node, answer.Updates)
	return answer
}

// begin returns no call if it is refused, and in any case all that the client is told.
func (r *quotaRig) begin(node quotaNode, client, body string) (*runningCall, []any) {
	c := new(bridge.Call)
	c.AboutArrival(&bridge.Arrival{Method: http.MethodPost, Path: "/v1/chat/completions", OriginalPath: "/v1/chat/completions", Client: client})
	verdict, err := c.Ask(r.gate, r.now)
	r.check(err)
	reader, err := c.ReadPrompt(r.gate, verdict.Need.PromptReader, []byte(body))
	r.check(err)
	c.AddPrompt(reader)
	verdict, err = c.Ask(r.gate, r.now)
	r.check(err)
	answer := r.do(node, verdict.Tasks[0])
	if answer.Refusal != nil {
		return nil, nil
	}
	return &runningCall{node, verdict.Call.Reader, answer.Progress}, []any{answer.Headers, answer.TokenHeaders, answer.SoftLimited}
}

func (r *quotaRig) step(call *runningCall, event bridge.ReplyEvent) (isCut bool) {
	step, err := new(bridge.Call).ReadReply(r.gate, call.reader, call.progress, event)
	r.check(err)
	if call.reader = step.Reader; step.Report != "" {
		call.progress = r.do(call.node, step.Report).Progress
	}
	return step.IsCut
}

func TestTwoNodesThatShareQuotasDecideAsOneDoesAlone(t *testing.T) {
	client := startRedis(t)
	var refused, cut int
	for seed := range uint64(20) {
		random := rand.New(rand.NewPCG(seed, 0))
		r := newQuotaRig(newRig(t, client, plainLayout),
			map[string]any{"name": "calls", "rate": "25/day", "by": "ip"},
			map[string]any{"name": "noted", "rate": "900/day", "by": "ip", "tokens": true, "soft": true},
			map[string]any{"name": "each", "rate": fmt.Sprint(1+random.IntN(9000), "/day"), "by": "ip", "tokens": true},
			map[string]any{"name": "all", "rate": fmt.Sprint(1+random.IntN(20000), "/month"), "by": "all", "tokens": true})
		alone, sharing := r.node(""), []quotaNode{r.node("a"), r.node("b")}
		var running [][2]*runningCall
		for round := range 200 {
			if len(running) == 0 || random.IntN(4) == 0 {
				kind := []string{`"stream":true`, `"stream":true`, `"max_tokens":300`, `"n":1`}[random.IntN(4)]
				address, body := fmt.Sprint("192.0.2.", random.IntN(3)), fmt.Sprintf(`{%s,"prompt":%q}`, kind, strings.Repeat("x", random.IntN(900)))
				own, wanted := r.begin(alone, address, body)
				shared, got := r.begin(sharing[random.IntN(2)], address, body)
				if !reflect.DeepEqual(got, wanted) {
					t.Fatalf("seed %d, round %d: through Redis the answer is %v, and alone %v", seed, round, got, wanted)
				}
				if own == nil {
					refused++
				} else {
					running = append(running, [2]*runningCall{own, shared})
				}
				continue
			}
			index := random.IntN(len(running))
			text := fmt.Appendf(nil, "data: {\"choices\":[{\"delta\":{\"content\":%q}}]}\n\n", strings.Repeat("x", random.IntN(2000)))
			event, calls := bridge.ReplyEvent{Piece: text, IsLast: random.IntN(5) == 0}, running[index]
			isCut := r.step(calls[0], event)
			if r.step(calls[1], event) != isCut {
				t.Fatalf("seed %d, round %d: only one of the two streams is cut", seed, round)
			}
			if isCut {
				cut++
			}
			if calls[0].reader == "" {
				running = append(running[:index], running[index+1:]...)
			}
		}
	}
	if refused < 100 || cut < 10 {
		t.Fatalf("only %d calls were refused and %d cut, which shows too little", refused, cut)
	}
}

func TestReservationsLapseUnlessTheirNodeRenewsThem(t *testing.T) {
	r := newQuotaRig(newRig(t, startRedis(t), plainLayout), map[string]any{"name": "all", "rate": "1000/month", "tokens": true})
	holder, other := r.node("holder"), r.node("other")
	isAdmitted := func(node quotaNode) bool {
		call, _ := r.begin(node, "192.0.2.1", "{}")
		return call != nil
	}
	if !isAdmitted(holder) || isAdmitted(other) {
		t.Fatal("the first call must reserve all that is left")
	}
	r.elapsed = Lease - time.Second
	renewals, err := bridge.Accounts{Ledger: holder.ledger, Number: 1}.Renewals(false)
	r.check(err)
	r.update(holder, renewals[0])
	if r.elapsed += Lease - time.Second; isAdmitted(other) {
		t.Fatal("a reservation lapsed though it was renewed")
	}
	if r.elapsed += time.Second; !isAdmitted(other) {
		t.Fatal("a reservation has outlived its lease")
	}
}
