// Package limiter has the process's one ledger, which holds no config and so outlives reloads.
package limiter

import (
	"errors"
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
	// restorers has, by the number of each of the open accounts, what fills them again after a trap.
	restorers sync.Map
}

// Shared returns the one Limiter.
var Shared = sync.OnceValues(open)

func open() (*Limiter, error) {
	ledger, err := bridge.NewSingle().Open(bridge.LedgerSpec{})
	if err != nil {
		return nil, err
	}
	l := &Limiter{ledger: ledger, start: time.Now(), keys: map[string]int{}}
	ledger.SetRestore(func(fresh bridge.Fresh) (err error) {
		for _, restore := range l.restorers.Range {
			err = errors.Join(err, restore.(func(bridge.Fresh) error)(fresh))
		}
		return err
	})
	return l, nil
}

// Ledger is the core's object.
func (l *Limiter) Ledger() *bridge.Object { return l.ledger }

// RestoreWith says how a new ledger gets the accounts of this number. With nil, it does not.
func (l *Limiter) RestoreWith(accounts uint32, restore func(bridge.Fresh) error) {
	if restore == nil {
		l.restorers.Delete(accounts)
	} else {
		l.restorers.Store(accounts, restore)
	}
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
