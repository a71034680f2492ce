// Package registry keeps what the API has acknowledged, on disk and in the core, across reloads.
package registry

import (
	"encoding/json"
	"errors"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caddyserver/caddy/v2"
	"go.uber.org/zap"

	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/live"
	"tidepool.test/auth/goshim/internal/state"
)

// Registry is one state folder's contents. Configs that name the same folder share it.
type Registry struct {
	// Home is where the route table lives, and so where its routers must.
	Home   bridge.Home
	Routes *bridge.Object
	// Revocations has a copy beside each copy of the gates.
	Revocations *bridge.Object

	folder string
	// db is nil until something is stored, so a config that stores nothing needs no folder.
	db atomic.Pointer[state.DB]

	// writing orders plan, store and apply. It is taken before any other lock here.
	writing  sync.Mutex
	isClosed bool
	// version counts changes to the route table.
	version atomic.Uint64

	traffic traffic
	stop    chan struct{}
}

var registries = caddy.NewUsagePool()

// Acquire opens a folder's registry, or joins it. Each success needs a Release.
func Acquire(folder string) (*Registry, error) {
	shared, _, err := registries.LoadOrNew(folder, func() (caddy.Destructor, error) { return open(folder) })
	if err != nil {
		return nil, err
	}
	return shared.(*Registry), nil
}

// Release closes the registry if no other config uses it.
func (r *Registry) Release() error {
	_, err := registries.Delete(r.folder)
	return err
}

func open(folder string) (r *Registry, err error) {
	r = &Registry{folder: folder, Home: bridge.NewHome(), stop: make(chan struct{})}
	if r.Routes, err = r.Home.Open("routes", struct{}{}); err != nil {
		return nil, err
	}
	r.Routes.SetRestore(r.replay(state.RoutePrefix))
	if r.Revocations, err = bridge.Pool().Open("revocations", struct{}{}); err != nil {
		return nil, err
	}
	r.Revocations.SetRestore(r.replay(state.RevocationPrefix))
	db, err := state.Open(folder)
	if err == nil {
		err = r.adopt(db)
	}
	if err != nil {
		return nil, err
	}
	go r.keepHouse()
	return r, nil
}

// adopt loads a state file that has just been opened.
func (r *Registry) adopt(db *state.DB) error {
	r.db.Store(db)
	if err := db.Each("", r.apply); err != nil {
		r.db.Store(nil)
		return errors.Join(err, db.Close())
	}
	return nil
}

// Destruct implements caddy.Destructor.
func (r *Registry) Destruct() error {
	close(r.stop)
	err := r.storeUsage()
	r.writing.Lock()
	defer r.writing.Unlock()
	r.isClosed = true
	return errors.Join(err, r.db.Load().Close())
}

// Plan is a change that the core has checked.
type Plan struct {
	// Resolve lists host names to resolve before asking again. Nothing was changed.
	Resolve []string       `json:"resolve"`
	Records []state.Record `json:"records"`
	Status  int            `json:"status"`
	Name    string         `json:"name"`
}

// Write has the core plan a change, stores it and applies it. then runs before any other write can.
func (r *Registry) Write(planner *bridge.Object, command bridge.Command, then func(Plan) error) (plan Plan, err error) {
	r.writing.Lock()
	defer r.writing.Unlock()
	if err := planner.Run(command, &plan); err != nil || len(plan.Resolve) > 0 {
		return plan, err
	}
	if len(plan.Records) > 0 && r.db.Load() == nil {
		if err := r.create(); err != nil {
			return plan, err
		}
		// Another Caddy may have made the file in the meantime, and left records in it.
		if err := planner.Run(command, &plan); err != nil {
			return plan, err
		}
	}
	if err := r.commit(plan.Records); err != nil || then == nil {
		return plan, err
	}
	return plan, then(plan)
}

func (r *Registry) create() error {
	if r.isClosed {
		return errors.New("the state folder is no longer in use; try again")
	}
	db, err := state.Create(r.folder)
	if err != nil {
		return err
	}
	return r.adopt(db)
}

func (r *Registry) commit(records []state.Record) error {
	if len(records) == 0 {
		return nil
	}
	if err := r.db.Load().Commit(records); err != nil {
		return err
	}
	return r.apply(records)
}

func (r *Registry) apply(records []state.Record) error {
	changed, err := applyTo(r.Routes, state.RoutePrefix, records)
	if changed {
		r.version.Add(1)
		r.reviewRequests(records)
	}
	changed, revocationErr := applyTo(r.Revocations, state.RevocationPrefix, records)
	if changed {
		live.CredentialsChanged()
	}
	return errors.Join(err, revocationErr)
}

func applyTo(object *bridge.Object, prefix string, records []state.Record) (changed bool, err error) {
	if !slices.ContainsFunc(records, func(record state.Record) bool { return strings.HasPrefix(record.Key, prefix) }) {
		return false, nil
	}
	command, err := applying(records)
	if err != nil {
		return false, err
	}
	return true, object.Change(command, nil, nil)
}

// keepHouse stores the routes' traffic, and drops revocations that have run out.
func (r *Registry) keepHouse() {
	usage, lapses := time.NewTicker(usageInterval), time.NewTicker(time.Minute)
	defer usage.Stop()
	defer lapses.Stop()
	for {
		select {
		case <-r.stop:
			return
		case <-usage.C:
			if err := r.storeUsage(); err != nil {
				log().Error("storing the routes' traffic", zap.Error(err))
			}
		case <-lapses.C:
			// They have no effect any more, so one that stays does no harm.
			if _, err := r.Write(r.Revocations, bridge.Command{Name: "plan_lapsed_revocations"}, nil); err != nil {
				log().Debug("dropping lapsed revocations", zap.Error(err))
			}
		}
	}
}

// replay restores a copy of one of the core's objects from the disk.
func (r *Registry) replay(prefix string) bridge.Restore {
	return func(run func(bridge.Command) error) error {
		return r.db.Load().Each(prefix, func(records []state.Record) error {
			command, err := applying(records)
			if err != nil {
				return err
			}
			return run(command)
		})
	}
}

func applying(records []state.Record) (bridge.Command, error) {
	data, err := json.Marshal(records)
	return bridge.Command{Name: "apply", Data: data}, err
}

// log asks Caddy each time, since a registry outlives the logs of any one config.
func log() *zap.Logger { return caddy.Log().Named("tidepool") }
