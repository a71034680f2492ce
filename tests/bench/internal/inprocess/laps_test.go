package inprocess

import (
	"net/http"
	"runtime"
	"runtime/debug"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

const (
	// Few enough to stay in the processor's cache, as a request that Caddy has just parsed does.
	batchSize     = 64
	batchesPerLap = 16
)

// A Side is a handler and the requests that it gets.
type Side struct {
	Handler caddyhttp.MiddlewareHandler
	// Token is that of request n. Several threads call it at once.
	Token func(n int) string
	// WarmUp is how many requests are served before the clock starts; one batch at least.
	WarmUp int
	// Threads serve at once; 1 if unset.
	Threads int
}

// Time returns each side's seconds for a request. They take turns, so that a change in the machine's
// speed meets all. Only the handler is on the clock: requests are prepared between batches, and
// garbage, most of it theirs, is collected between laps.
func Time(b *testing.B, sides ...Side) (seconds []float64) {
	defer debug.SetGCPercent(debug.SetGCPercent(-1))
	var runners []*runner
	for _, side := range sides {
		runners = append(runners, warmUp(b, side))
	}
	for b.Loop() {
		for _, r := range runners {
			r.lap(batchesPerLap)
		}
		runtime.GC()
	}
	for _, r := range runners {
		seconds = append(seconds, r.elapsed.Seconds()/float64(r.served))
	}
	return seconds
}

type runner struct {
	Side
	b        *testing.B
	prepared atomic.Int64
	served   int
	elapsed  time.Duration
}

func warmUp(b *testing.B, side Side) *runner {
	side.Threads = max(side.Threads, 1)
	r := &runner{Side: side, b: b}
	for r.served <= side.WarmUp {
		r.lap(min(batchesPerLap, 1+side.WarmUp/batchSize))
		runtime.GC()
	}
	r.served, r.elapsed = 0, 0
	return r
}

// lap keeps its threads in step, or one would be preparing while the other serves, and they would
// never contend.
func (r *runner) lap(batches int) {
	together := barrier{parties: int64(r.Threads)}
	elapsed := make([]time.Duration, r.Threads)
	var threads sync.WaitGroup
	for thread := range r.Threads {
		threads.Go(func() {
			for range batches {
				batch := r.prepare()
				together.wait()
				start := time.Now()
				r.serve(batch)
				together.wait()
				elapsed[thread] += time.Since(start)
				r.check(batch)
			}
		})
	}
	threads.Wait()
	if r.b.Failed() {
		r.b.FailNow()
	}
	r.served += r.Threads * batches * batchSize
	r.elapsed += slices.Max(elapsed)
}

func (r *runner) prepare() []*Exchange {
	first := int(r.prepared.Add(batchSize)) - batchSize
	batch := make([]*Exchange, batchSize)
	for i := range batch {
		batch[i] = NewExchange(Client, func(request *http.Request) {
			request.Header.Set("Authorization", "Bearer "+r.Token(first+i))
		})
	}
	return batch
}

func (r *runner) serve(batch []*Exchange) {
	for _, exchange := range batch {
		exchange.Serve(r.Handler)
	}
}

func (r *runner) check(batch []*Exchange) {
	for _, exchange := range batch {
		if (exchange.Status != http.StatusOK || exchange.Err != nil) && !r.b.Failed() {
			r.b.Errorf("%T answered %d (error: %v), want 200", r.Handler, exchange.Status, exchange.Err)
		}
	}
}

// A barrier spins, because waking a sleeping thread takes about as long as a batch.
type barrier struct {
	parties  int64
	arrivals atomic.Int64
}

func (b *barrier) wait() {
	everyone := (b.arrivals.Add(1) + b.parties - 1) / b.parties * b.parties
	for b.arrivals.Load() < everyone {
		runtime.Gosched()
	}
}
