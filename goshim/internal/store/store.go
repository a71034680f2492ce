// Package store keeps the routes and revocations, across reloads: in the core, on disk, and in Redis
// if the config has one.
package store

import (
	"cmp"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caddyserver/caddy/v2"
	"go.uber.org/zap"

	"tidepool.test/auth/goshim/internal/accounts"
	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/inflight"
	"tidepool.test/auth/goshim/internal/store/disk"
	"tidepool.test/auth/goshim/internal/store/record"
	"tidepool.test/auth/goshim/internal/traffic"
)

// Store is one state folder's contents. Configs that name the same folder share it.
type Store struct {
	Routes      bridge.Table
	Revocations bridge.Revocations

	Traffic  traffic.Routes
	Accounts *accounts.Accounts

	folder string
	// db is nil until something is stored, so a config that stores nothing needs no folder.
	db atomic.Pointer[disk.DB]

	// writing orders plan, store and apply. It is taken before any other lock here.
	writing  sync.Mutex
	isClosed atomic.Bool
	// replicas are the running configs' Redis, oldest first. Writes go to the last, which is replica.
	replicas []*replica
	replica  atomic.Pointer[replica]

	isAbandoned atomic.Bool
	// hasMerged says that the state file has had all of some Redis's records, in this run or an earlier one.
	hasMerged atomic.Bool
	// hasWarnedOfDisk is guarded by writing.
	hasWarnedOfDisk bool

	// storingUsage keeps a reader from counting bytes both in memory and on disk.
	storingUsage sync.RWMutex
	catchUps     sharedCatchUps
	feeds        feeds
	sources      sources
	stop         chan struct{}
}

var stores = caddy.NewUsagePool()

// Acquire opens a folder's store, or joins it. Each success needs a Release.
func Acquire(folder string) (*Store, error) {
	shared, _, err := stores.LoadOrNew(folder, func() (caddy.Destructor, error) { return open(folder) })
	if err != nil {
		return nil, err
	}
	return shared.(*Store), nil
}

// Release closes the store if no other config uses it.
func (s *Store) Release() error {
	_, err := stores.Delete(s.folder)
	return err
}

func open(folder string) (s *Store, err error) {
	s = &Store{folder: folder, stop: make(chan struct{})}
	if s.Routes, err = bridge.OpenTable(); err != nil {
		return nil, err
	}
	s.Traffic.Table = s.Routes
	s.Routes.SetRestore(s.restoreTable)
	if s.Revocations, err = bridge.OpenRevocations(); err != nil {
		return nil, err
	}
	s.Revocations.SetRestore(func(fresh bridge.Fresh) error { return s.replay(fresh, record.GatePrefixes...) })
	if s.Accounts, err = accounts.Open(); err != nil {
		return nil, err
	}
	db, err := disk.Open(folder)
	if err == nil {
		err = s.adopt(db)
	}
	if err != nil {
		return nil, errors.Join(err, s.Accounts.Close())
	}
	go s.maintain()
	return s, nil
}

// adopt loads a state file that has just been opened.
func (s *Store) adopt(db *disk.DB) error {
	s.db.Store(db)
	err := db.Each("", s.apply)
	if err == nil {
		err = s.boundOldDeletions()
	}
	if err == nil {
		err = s.Accounts.Adopt(db)
	}
	if err != nil {
		s.db.Store(nil)
		return errors.Join(err, db.Close())
	}
	s.hasMerged.Store(db.Meta(disk.Joined) != "")
	return nil
}

// Destruct implements caddy.Destructor.
func (s *Store) Destruct() error {
	close(s.stop)
	err := errors.Join(s.Accounts.Close(), s.storeUsage())
	s.writing.Lock()
	defer s.writing.Unlock()
	s.isClosed.Store(true)
	if !caddy.Exiting() {
		// No revocation or deletion could reach these any more. The delay is for the old config's last requests.
		time.AfterFunc(500*time.Millisecond, func() {
			s.Traffic.CloseAll()
			s.isAbandoned.Store(true)
			inflight.CredentialsChanged()
		})
	}
	return errors.Join(err, s.db.Load().Close())
}

// IsAbandoned reports that no config uses the store any more, so its revocations are out of date.
func (s *Store) IsAbandoned() bool { return s.isAbandoned.Load() }

// HasMerged reports that the store has learned some Redis's revocations, if only long ago.
func (s *Store) HasMerged() bool { return s.hasMerged.Load() }

// DiskFailure says why the state file does not hold all that it should, or is nil.
func (s *Store) DiskFailure() error { return cmp.Or(s.db.Load().Failure(), s.Accounts.Failure()) }

// EnsureFile makes the state file, so that a folder that cannot be written fails the load.
func (s *Store) EnsureFile() error {
	s.writing.Lock()
	defer s.writing.Unlock()
	if s.db.Load() != nil {
		return nil
	}
	return s.create()
}

// Write has the core plan a change, stores it and applies it. then runs before any other write can.
func (s *Store) Write(write bridge.Write, then func(bridge.Plan) error) (plan bridge.Plan, err error) {
	// Before the lock too, which a call to a hung Redis may hold.
	if err := s.replica.Load().failure(); err != nil {
		return plan, err
	}
	s.writing.Lock()
	defer s.writing.Unlock()
	if replica := s.replica.Load(); replica != nil {
		plan, err = replica.write(write)
	} else {
		plan, err = s.writeLocally(write)
	}
	if err != nil || len(plan.Resolve) > 0 || then == nil {
		return plan, err
	}
	return plan, then(plan)
}

func (s *Store) writeLocally(write bridge.Write) (bridge.Plan, error) {
	plan, err := s.plan(write)
	if err == nil && len(plan.Records) > 0 && s.db.Load() == nil {
		// Another Caddy may have made the file in the meantime, and left records in it.
		if err = s.create(); err == nil {
			plan, err = s.plan(write)
		}
	}
	if err != nil {
		return plan, err
	}
	written := slices.DeleteFunc(slices.Clone(plan.Records), record.Record.IsDeletion)
	if db := s.db.Load(); hasAny(written, record.RoutePrefix, record.SharePrefix) && db.Meta(disk.Joined) != "" {
		// A route or a share that Redis then lacks was not deleted there.
		db.SetMeta(disk.Followed, "none")
	}
	return plan, s.commit(plan.Records)
}

func (s *Store) plan(write bridge.Write) (plan bridge.Plan, err error) {
	if plan, err = write.Plan(); err != nil || s.db.Load() == nil {
		return plan, err
	}
	own, err := s.db.Load().Latest(plan.Records)
	if err != nil {
		return plan, err
	}
	deleted := slices.DeleteFunc(own, func(one record.Record) bool { return !one.IsDeletion() })
	if len(deleted) == 0 {
		return plan, nil
	}
	plan.Records, err = bridge.StampOverDeletions(plan.Records, deleted)
	return plan, err
}

func (s *Store) create() error {
	if s.isClosed.Load() {
		return errors.New("the state folder is no longer in use; try again")
	}
	db, err := disk.Create(s.folder)
	if err != nil {
		return err
	}
	return s.adopt(db)
}

func (s *Store) commit(records []record.Record) error {
	if len(records) == 0 {
		return nil
	}
	if err := s.db.Load().Commit(records); err != nil {
		return err
	}
	return s.apply(records)
}

// keep is commit for records that Redis has. They take effect here even if the disk refuses them.
func (s *Store) keep(records []record.Record) error {
	err := s.db.Load().Keep(records)
	if err != nil && !s.hasWarnedOfDisk {
		log().Error("routes and revocations from Redis are in force, but only in memory until the disk takes them", zap.Error(err))
	}
	s.hasWarnedOfDisk = err != nil
	return s.apply(records)
}

// log asks Caddy each time, since a store outlives the logs of any one config.
func log() *zap.Logger { return caddy.Log().Named("tidepool") }
