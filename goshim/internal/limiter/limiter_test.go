package limiter

import (
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"tidepool.test/auth/goshim/internal/bridge"
)

// rig is a Limiter of its own, which started a day ago. Tests say when each request arrives.
type rig struct {
	*Limiter
	t       *testing.T
	edge    *bridge.Object
	maxKeys int
}

type limit struct {
	Name string `json:"name"`
	Rate string `json:"rate"`
	By   string `json:"by"`
}

func newRig(t *testing.T, maxKeys int) *rig {
	limiter, err := open()
	r := &rig{Limiter: limiter, t: t, maxKeys: maxKeys}
	r.check(err)
	r.start = r.start.Add(-24 * time.Hour)
	r.edge, err = bridge.SharedPool().Open(bridge.EdgeSpec{Seed: [16]byte{7}})
	r.check(err)
	return r
}

func (r *rig) check(err error) {
	if err != nil {
		r.t.Fatal(err)
	}
}

// charges returns what a meter with these limits asks of the ledger, for each of count clients.
func (r *rig) charges(count int, limits ...limit) (charges []bridge.Task) {
	meter, err := bridge.SharedPool().Open(bridge.MeterSpec{Limits: limits}, r.edge)
	r.check(err)
	for client := range count {
		var c bridge.Call
		c.AboutArrival(&bridge.Arrival{Client: fmt.Sprintf("10.0.%d.%d", client/256, client%256)})
		verdict, err := c.Ask(meter, time.Now())
		r.check(err)
		charges = append(charges, verdict.Tasks[0])
	}
	return charges
}

func (r *rig) settle(charge bridge.Task, at time.Duration) *bridge.LedgerAnswer {
	answer, err := r.Ask(new(bridge.Call), bridge.LedgerQuestion{Task: charge}, r.start.Add(at), r.maxKeys)
	if err != nil {
		r.t.Error(err)
		return &bridge.LedgerAnswer{}
	}
	return answer
}

func (r *rig) admitted(charge bridge.Task, at time.Duration, times int) (count int) {
	for range times {
		if r.settle(charge, at).Refusal == nil {
			count++
		}
	}
	return count
}

// admittedAtOnce gives each charge a goroutine of its own.
func (r *rig) admittedAtOnce(charges []bridge.Task, times int) int {
	var count atomic.Int64
	var clients sync.WaitGroup
	for _, charge := range charges {
		clients.Go(func() { count.Add(int64(r.admitted(charge, 0, times))) })
	}
	clients.Wait()
	return int(count.Load())
}

func TestParallelClientsGetExactlyTheBurst(t *testing.T) {
	r := newRig(t, 1000)
	if got := r.admittedAtOnce(r.charges(100, limit{"chat", "5/h", "all"}), 3); got != 5 {
		t.Errorf("%d passed, want 5", got)
	}
}

func TestABucketRefillsByTheTimeGiven(t *testing.T) {
	r := newRig(t, 1000)
	charge := r.charges(1, limit{"chat", "2/m", "ip"})[0]
	got := []int{r.admitted(charge, 0, 3), r.admitted(charge, 30*time.Second-1, 3), r.admitted(charge, 30*time.Second, 3)}
	if want := []int{2, 0, 1}; !slices.Equal(got, want) {
		t.Errorf("%v passed, want %v", got, want)
	}
}

// The clock is read before the lock is taken, so times arrive out of order.
func TestRequestsThatOvertakeEachOtherGainNothing(t *testing.T) {
	r := newRig(t, 1000)
	charge := r.charges(1, limit{"chat", "100/s", "all"})[0]
	count := 0
	for range 10 {
		count += r.admitted(charge, time.Second, 110) + r.admitted(charge, time.Second-50*time.Millisecond, 1)
	}
	if count != 100 {
		t.Errorf("%d passed while the clock stood still, want 100", count)
	}
}

func TestChargesUnderDifferentKeysAreAllOrNone(t *testing.T) {
	const clients, each, together = 60, 2, 70
	r, own := newRig(t, 1000), limit{"own", "2/h", "ip"}
	both := r.charges(clients, own, limit{"shared", "70/h", "all"})
	if got := r.admittedAtOnce(both, 5); got != together {
		t.Errorf("%d passed both limits, want %d", got, together)
	}
	if got := r.admittedAtOnce(r.charges(clients, own), 5); got != clients*each-together {
		t.Errorf("%d were left of the clients' own, want %d", got, clients*each-together)
	}
}

func TestTheKeyCapIsForEachLimitApart(t *testing.T) {
	r := newRig(t, 20)
	for client, charge := range r.charges(100, limit{"own", "100/h", "ip"}, limit{"shared", "1000/h", "all"}) {
		var want []string
		if client >= r.maxKeys {
			want = []string{"own"}
		}
		if got := r.settle(charge, 0).Overflowed; !slices.Equal(got, want) {
			t.Errorf("client %d overflowed %q, want %q", client, got, want)
		}
	}
	r.admittedAtOnce(r.charges(10, limit{"other", "1/h", "ip"}), 1)
	if got, want := r.Keys(), (map[string]int{"own": 20, "shared": 1, "other": 10}); !maps.Equal(got, want) {
		t.Errorf("got keys %v, want %v", got, want)
	}
}

func TestAFloodOfKeysFreesNoBlockedClient(t *testing.T) {
	r := newRig(t, 20)
	charges := r.charges(1000, limit{"chat", "1/h", "ip"})
	r.settle(charges[0], 0)
	r.admittedAtOnce(charges, 1)
	if got := r.admittedAtOnce(charges, 1); got != 0 {
		t.Errorf("%d passed a second time", got)
	}
}

func TestARaisedCapMakesRoomAtOnce(t *testing.T) {
	r := newRig(t, 5)
	charges := r.charges(20, limit{"chat", "100/h", "ip"})
	for _, r.maxKeys = range []int{5, 15} {
		for _, charge := range charges {
			r.settle(charge, 0)
		}
		if got := r.Keys()["chat"]; got != r.maxKeys {
			t.Errorf("got %d keys, want %d", got, r.maxKeys)
		}
	}
}

func TestSweepDropsWhatHasRefilled(t *testing.T) {
	r := newRig(t, 1000)
	r.admittedAtOnce(r.charges(200, limit{"hourly", "1/h", "ip"}, limit{"weekly", "1/7d", "ip"}), 1)
	if err := r.Do(bridge.Sweep, r.maxKeys); err != nil {
		t.Fatal(err)
	}
	if got, want := r.Keys(), (map[string]int{"weekly": 200}); !maps.Equal(got, want) {
		t.Errorf("got keys %v, want %v", got, want)
	}
}

func TestAChargeThatCannotBeReadIsAnErrorAndChargesNothing(t *testing.T) {
	r := newRig(t, 1000)
	for _, charge := range r.charges(30, limit{"own", "1/h", "ip"}, limit{"shared", "1000/h", "all"}) {
		if r.Do(charge+"\x00", r.maxKeys) == nil {
			t.Fatal("want an error")
		}
		if got := r.admitted(charge, 0, 2); got != 1 {
			t.Fatalf("%d passed afterwards, want 1", got)
		}
	}
}
