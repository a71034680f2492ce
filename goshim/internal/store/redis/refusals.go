package redis

import (
	"maps"
	"sync"
	"time"

	"tidepool.test/auth/goshim/internal/bridge"
)

// maxRefusals takes about 20 MB. A refusal that is not remembered only costs another call.
const maxRefusals = 100_000

// refusals are the buckets that Redis has found empty, so that a blocked client's flood stays on this node.
type refusals struct {
	mutex sync.RWMutex
	held  map[refusedBucket]refusal
	// sweptAt spaces the sweeps, each of which looks at all of them.
	sweptAt time.Time
}

// refusedBucket has the limit's settings, since a raised limit has room again.
type refusedBucket struct {
	bucket string
	limit  bridge.Limit
}

type refusal struct {
	at    time.Time
	debt  int64
	lasts time.Duration
}

func (r *refusals) remember(j *job) {
	r.mutex.Lock()
	defer r.mutex.Unlock()
	if r.held == nil {
		r.held = map[refusedBucket]refusal{}
	}
	for _, one := range j.charges {
		if !one.isRefused {
			continue
		}
		if len(r.held) >= maxRefusals {
			r.dropAny()
		}
		r.held[refusedBucket{one.bucket, one.Limit}] = refusal{time.Now(), one.debt, one.refusalLasts}
	}
}

// dropAny relies on a map's order being random.
func (r *refusals) dropAny() {
	for key := range r.held {
		delete(r.held, key)
		return
	}
}

// debtsOf returns the present debts of those buckets that are still empty.
func (r *refusals) debtsOf(jobs []*job) (debts []bridge.Debt) {
	r.mutex.RLock()
	defer r.mutex.RUnlock()
	for _, j := range jobs {
		for _, one := range j.charges {
			held, ok := r.held[refusedBucket{one.bucket, one.Limit}]
			if !ok {
				continue
			}
			if elapsed := time.Since(held.at); elapsed < held.lasts {
				debts = append(debts, bridge.Debt{Charge: one.position, Owed: time.Duration(held.debt) - elapsed})
			}
		}
	}
	return debts
}

func (r *refusals) dropLapsed() {
	r.mutex.Lock()
	defer r.mutex.Unlock()
	if now := time.Now(); now.Sub(r.sweptAt) > 10*time.Second {
		r.sweptAt = now
		maps.DeleteFunc(r.held, func(_ refusedBucket, held refusal) bool { return now.Sub(held.at) >= held.lasts })
	}
}

// dropAll is for an outage, after which Redis may have other buckets.
func (r *refusals) dropAll() {
	r.mutex.Lock()
	defer r.mutex.Unlock()
	r.held = nil
}
