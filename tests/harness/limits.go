package harness

import (
	"fmt"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// Drain repeats a request until it is rate-limited, and returns how many passed before that.
func Drain(t testing.TB, site Site, target string, options ...Option) int {
	t.Helper()
	for passed := range 2000 {
		reply := site.Get(t, target, options...)
		if reply.Status != http.StatusOK {
			reply.Refused(429, "rate_limited")
			return passed
		}
	}
	require.FailNow(t, "the limit never refused")
	return 0
}

// StatusesInParallel sends one request per option, from up to 100 clients at once, and counts the statuses.
func StatusesInParallel(t testing.TB, site Site, requests int, option func(i int) Option) map[int]int {
	var (
		clients  sync.WaitGroup
		sent     atomic.Int64
		mu       sync.Mutex
		statuses = map[int]int{}
	)
	for range 100 {
		clients.Go(func() {
			for i := int(sent.Add(1)); i <= requests; i = int(sent.Add(1)) {
				reply, err := site.Try(t, http.MethodGet, "/", option(i))
				if !assert.NoError(t, err) {
					return
				}
				mu.Lock()
				statuses[reply.Status]++
				mu.Unlock()
			}
		})
	}
	clients.Wait()
	return statuses
}

// Always gives [StatusesInParallel] the same option for each request.
func Always(option Option) func(int) Option {
	return func(int) Option { return option }
}

// NthAddress is a client address per number. It is only ever named in a header.
func NthAddress(i int) Option {
	return ForwardedFor(fmt.Sprintf("10.1.%d.%d", i/256, i%256))
}
