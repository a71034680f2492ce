package live

import (
	"sync"
	"sync/atomic"
)

// held is every request that a change of credentials may end. It is process-wide, since sockets
// outlive their config.
var held struct {
	requests  Set[func() bool]
	changes   atomic.Uint64
	isPending atomic.Bool
	reviewing sync.Mutex
}

// Changes counts the changes of credentials. Read it before judging a request.
func Changes() uint64 { return held.changes.Load() }

// Hold closes a request once a change of credentials makes holds false. It reports false if one
// has done so since the request was judged. Either way, defer Release.
func Hold(conn *Conn, judgedAt uint64, holds func() bool) bool {
	held.requests.Add(conn, holds)
	return judgedAt == Changes() || holds()
}

// Release ends a Hold.
func Release(conn *Conn) { held.requests.Remove(conn) }

// CredentialsChanged has every held request judged again. A burst of changes shares one pass.
func CredentialsChanged() {
	held.changes.Add(1)
	if held.isPending.Swap(true) {
		return
	}
	go func() {
		held.reviewing.Lock()
		defer held.reviewing.Unlock()
		held.isPending.Store(false)
		held.requests.CloseUnless(func(holds func() bool) bool { return holds() })
	}()
}
