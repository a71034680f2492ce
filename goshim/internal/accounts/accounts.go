// Package accounts carries one state folder's quotas and usage between the ledger, the disk and Redis.
package accounts

import (
	"errors"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caddyserver/caddy/v2"
	"go.uber.org/zap"

	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/limiter"
	"tidepool.test/auth/goshim/internal/store/disk"
	"tidepool.test/auth/goshim/internal/store/record"
	"tidepool.test/auth/goshim/internal/store/redis"
)

// A crash loses at most this much usage, and the time that a write takes.
const saveInterval = 500 * time.Millisecond

// Accounts outlive reloads, as their store does.
type Accounts struct {
	core    bridge.Accounts
	limiter *limiter.Limiter
	db      atomic.Pointer[disk.DB]
	// redis is nil unless the store is shared.
	redis atomic.Pointer[redis.Client]

	// running has a Checkpointer for each running call.
	running sync.Map
	// hasNews says that the ledger may have something to save.
	hasNews atomic.Bool

	// saving guards the next three.
	saving sync.Mutex
	// unsaved is what the disk has refused. Until it takes that, later counts add up in the ledger.
	unsaved *bridge.Unsaved
	// unshared are the saved changes that Redis has yet to be sent.
	unshared []record.Sheet
	isClosed bool
	failure  atomic.Pointer[error]

	// renewing keeps requests' changes to reservations from crossing a renewal, which replaces them.
	renewing sync.RWMutex
	// owesRenewal and owesCheck say that Redis may have missed an update.
	owesRenewal, owesCheck atomic.Bool

	// isCounting says that a config has had a quota or a meter.
	isCounting atomic.Bool

	// sharing is held while counts go to Redis or come from it, and guards recoveredFrom.
	sharing       sync.Mutex
	recoveredFrom *redis.Client
	stop          chan struct{}
}

// Checkpointer is a running call. Checkpoint has it tell the ledger what it has used since it last did.
type Checkpointer interface{ Checkpoint() }

var lastNumber atomic.Uint32

// Open returns empty accounts, which need a Close.
func Open() (*Accounts, error) {
	counters, err := limiter.Shared()
	if err != nil {
		return nil, err
	}
	a := &Accounts{core: bridge.Accounts{Ledger: counters.Ledger(), Number: lastNumber.Add(1)}, limiter: counters, stop: make(chan struct{})}
	if err := a.fill(nil); err != nil {
		return nil, err
	}
	counters.RestoreWith(a.core.Number, func(fresh bridge.Fresh) error { return a.fill(&fresh) })
	return a, nil
}

// Adopt loads a state file that has just been opened. Nothing may have been counted before.
func (a *Accounts) Adopt(db *disk.DB) error {
	if db == nil {
		return nil
	}
	interrupted, err := db.Running()
	if err != nil {
		return err
	}
	a.db.Store(db)
	if len(interrupted) > 0 {
		// The last process died in the middle of these calls.
		a.unsaved = &bridge.Unsaved{Additions: interrupted, Running: []record.Sheet{}}
		a.saveOrLog()
	}
	if err := a.fill(nil); err != nil {
		a.db.Store(nil)
		return err
	}
	go a.every(saveInterval, a.saveOrLog)
	go a.every(time.Hour, func() {
		if err := db.DropExpiredSheets(time.Now()); err != nil {
			log().Debug("dropping old usage", zap.Error(err))
		}
	})
	go a.keepShared()
	go a.keepReservations()
	return nil
}

func (a *Accounts) fill(fresh *bridge.Fresh) error {
	db := a.db.Load()
	return a.core.Fill(fresh, func(load func(record.Sheet) error) error {
		sheets, err := db.Sheets()
		for _, sheet := range sheets {
			if strings.HasPrefix(sheet.Name, record.QuotaSheets) && time.Now().Unix() < sheet.Expires && err == nil {
				err = db.EachRows(sheet.Name, "", func(rows map[string][]int64) error {
					return load(record.Sheet{Name: sheet.Name, Rows: rows})
				})
			}
		}
		return err
	})
}

// ShareThrough takes nil for none.
func (a *Accounts) ShareThrough(client *redis.Client) {
	if a.redis.Swap(client) == client {
		return
	}
	a.noteMissedUpdate()
	a.sharing.Lock()
	defer a.sharing.Unlock()
	// Now, before requests pass. If it fails, share tries again.
	_ = a.recoverFrom(client)
}

// Track has a call's usage saved while it runs, until Untrack.
func (a *Accounts) Track(call Checkpointer) { a.running.Store(call, nil) }

// Untrack is for a call that has ended.
func (a *Accounts) Untrack(call Checkpointer) { a.running.Delete(call) }

// Failure says why the disk lacks some counts, or is nil.
func (a *Accounts) Failure() error {
	if failure := a.failure.Load(); failure != nil {
		return *failure
	}
	return nil
}

// Finish is for before the store leaves its Redis. If the process is ending, so are the running calls.
func (a *Accounts) Finish() {
	if caddy.Exiting() {
		a.endCalls()
	}
	a.saveOrLog()
	// What fails here goes to Redis after the next start.
	_ = a.share(true)
	if caddy.Exiting() {
		_ = a.renew(true)
	}
}

// Close settles the running calls, and saves.
func (a *Accounts) Close() error {
	close(a.stop)
	a.endCalls()
	err := a.save()
	a.saving.Lock()
	defer a.saving.Unlock()
	a.isClosed = true
	a.limiter.RestoreWith(a.core.Number, nil)
	return errors.Join(err, a.core.Close())
}

func (a *Accounts) endCalls() {
	a.checkpoint()
	if err := a.core.EndCalls(); err != nil {
		log().Error("settling the running calls", zap.Error(err))
	}
	a.hasNews.Store(true)
}

func (a *Accounts) checkpoint() {
	for call := range a.running.Range {
		call.(Checkpointer).Checkpoint()
	}
}

func (a *Accounts) saveOrLog() {
	a.checkpoint()
	if err := a.save(); err == nil {
		a.failure.Store(nil)
	} else if a.failure.Swap(&err) == nil {
		log().Error("usage and quotas are counted, but only in memory until the disk takes them", zap.Error(err))
	}
}

// save moves the ledger's new counts to the disk.
func (a *Accounts) save() error {
	a.saving.Lock()
	defer a.saving.Unlock()
	if a.isClosed || a.db.Load() == nil {
		return nil
	}
	if err := a.writeUnsaved(); err != nil || !a.hasNews.Swap(false) {
		return err
	}
	unsaved, err := a.core.TakeUnsaved()
	if err != nil {
		return err
	}
	if len(unsaved.Additions) > 0 || unsaved.Running != nil {
		a.unsaved = &unsaved
	}
	return a.writeUnsaved()
}

func (a *Accounts) writeUnsaved() error {
	if a.unsaved == nil {
		return nil
	}
	changed, err := a.db.Load().AddCounts(a.unsaved.Additions, a.unsaved.Running)
	if err != nil {
		return err
	}
	// Those that are left out show in the next check.
	if a.unsaved = nil; len(a.unshared) < maxUnshared {
		a.unshared = append(a.unshared, changed...)
	}
	return nil
}

// every returns once the accounts are closed.
func (a *Accounts) every(interval time.Duration, do func()) {
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for {
		select {
		case <-a.stop:
			return
		case <-ticker.C:
			do()
		}
	}
}

func log() *zap.Logger { return caddy.Log().Named("tidepool") }
