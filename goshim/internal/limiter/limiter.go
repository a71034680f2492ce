// Package limiter has the process's one ledger, which holds no config and so outlives reloads.
package limiter

import (
	"maps"
	"strings"
	"sync"
	"time"

	"tidepool.test/auth/goshim/internal/bridge"
)

// Limiter carries tasks to the ledger.
type Limiter struct {
	ledger *bridge.Object
	start  time.Time

	// Callers wait here, and not inside the library, where each would block a thread.
	mutex sync.Mutex
	keys  map[string]int
}

// Shared returns the one Limiter.
var Shared = sync.OnceValues(open)

func open() (*Limiter, error) {
	ledger, err := bridge.NewSingle().Open(bridge.LedgerSpec{})
	return &Limiter{ledger: ledger, start: time.Now(), keys: map[string]int{}}, err
}

// Ask tells the ledger which limits have maxKeys keys, and puts the question.
func (l *Limiter) Ask(c *bridge.Call, question bridge.LedgerQuestion, now time.Time, maxKeys int) (*bridge.LedgerAnswer, error) {
	l.mutex.Lock()
	defer l.mutex.Unlock()
	for name, keys := range l.keys {
		if keys >= maxKeys {
			question.Full = append(question.Full, name)
		}
	}
	// A wall clock that is set back would lock everyone out for as long.
	answer, err := c.AskLedger(l.ledger, now.Sub(l.start), question)
	if err != nil {
		return nil, err
	}
	for _, count := range answer.KeyCounts {
		if l.keys[strings.Clone(count.Limit)] = count.Keys; count.Keys == 0 {
			delete(l.keys, count.Limit)
		}
	}
	return answer, nil
}

// Do is Ask for a task that nothing waits on, such as bridge.Sweep.
func (l *Limiter) Do(task bridge.Task, maxKeys int) error {
	c := bridge.NewCall()
	defer c.Release()
	_, err := l.Ask(c, bridge.LedgerQuestion{Task: task}, time.Now(), maxKeys)
	return err
}

// Keys returns how many keys each limit holds.
func (l *Limiter) Keys() map[string]int {
	l.mutex.Lock()
	defer l.mutex.Unlock()
	return maps.Clone(l.keys)
}
