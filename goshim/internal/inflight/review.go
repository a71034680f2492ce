package inflight

import (
	"sync"
	"sync/atomic"
)

// watched is every request that a change of credentials may end. It is process-wide, since sockets
// outlive their config.
var watched struct {
	requests  Set[func() bool]
	changes   atomic.Uint64
	isPending atomic.Bool
	reviewing sync.Mutex
}

// Changes counts the changes of credentials. Read it before judging a request.
func Changes() uint64 { return watched.changes.Load() }

// Watch closes a request once a change of credentials makes mayGoOn false. It needs an Unwatch.
func Watch(request *Request, mayGoOn func() bool) { watched.requests.Add(request, mayGoOn) }

// Unwatch ends a Watch.
func Unwatch(request *Request) { watched.requests.Remove(request) }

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
		watched.requests.CloseUnless(func(mayGoOn func() bool) bool { return mayGoOn() })
	}()
}
