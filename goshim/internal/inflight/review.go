package inflight

import (
	"sync"
	"sync/atomic"
)

// Reviewer judges a running request again, and closes it unless it may go on.
type Reviewer interface{ Review() }

// watched is every request that a change of credentials may end. It is process-wide, since sockets
// outlive their config.
var watched struct {
	requests  Set[Reviewer]
	changes   atomic.Uint64
	isPending atomic.Bool
	reviewing sync.Mutex
}

// Changes counts the changes of credentials. Read it before judging a request.
func Changes() uint64 { return watched.changes.Load() }

// Watch has a request reviewed after each change of credentials. It needs an Unwatch.
func Watch(request Reviewer) { watched.requests.Add(request) }

// Unwatch ends a Watch.
func Unwatch(request Reviewer) { watched.requests.Remove(request) }

// CredentialsChanged has every watched request judged again. A burst of changes shares one pass.
func CredentialsChanged() {
	watched.changes.Add(1)
	if watched.isPending.Swap(true) {
		return
	}
	go func() {
		watched.reviewing.Lock()
		defer watched.reviewing.Unlock()
		watched.isPending.Store(false)
		for _, request := range watched.requests.Members() {
			request.Review()
		}
	}()
}
