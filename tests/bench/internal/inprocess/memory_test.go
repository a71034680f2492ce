package inprocess

import (
	"fmt"
	"net/http"
	"runtime/debug"
	"strconv"
	"testing"

	"github.com/prometheus/procfs"
)

// At this rate a request takes over a minute to refill, so no key can be dropped during the run.
const limiterKeys, perDay = 1_000_000, 1000

// BenchmarkLimiterKey reports how much the process's resident memory grows for each client of one
// limit. It ignores b.N: the first pass outlasts the benchmark time.
func BenchmarkLimiterKey(b *testing.B) {
	handler := Load(b, fmt.Sprintf("tidepool_limit memory %d/d by ip", perDay))
	// What remains shows that a client has a bucket of its own, and that it was kept.
	charge := func(client, wantUsed int) {
		address := fmt.Sprintf("127.%d.%d.%d:4000", client>>16, client>>8&0xff, client&0xff)
		exchange := NewExchange(address, func(*http.Request) {})
		exchange.Serve(handler)
		remaining := exchange.ReplyHeader("RateLimit-Remaining")
		if exchange.Status != http.StatusOK || remaining != strconv.Itoa(perDay-wantUsed) {
			b.Fatalf("client %d got %d with %q remaining, want 200 with %d", client, exchange.Status, remaining, perDay-wantUsed)
		}
	}

	charge(0, 1)
	before := residentBytes(b)
	for client := 1; client < limiterKeys; client++ {
		charge(client, 1)
	}
	growth := residentBytes(b) - before
	for client := 0; client < limiterKeys; client += 1000 {
		charge(client, 2)
	}
	b.ReportMetric(float64(growth)/(limiterKeys-1), "B/key")
}

// residentBytes leaves out the requests' garbage, and what only the start needs.
func residentBytes(b *testing.B) int {
	debug.FreeOSMemory()
	self, err := procfs.Self()
	if err != nil {
		b.Fatal(err)
	}
	stat, err := self.Stat()
	if err != nil {
		b.Fatal(err)
	}
	return stat.ResidentMemory()
}
