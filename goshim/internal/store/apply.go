package store

import (
	"encoding/json"
	"errors"
	"slices"
	"strings"

	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/inflight"
	"tidepool.test/auth/goshim/internal/store/record"
)

// tableChanges is what the core says a change has done to the route table.
type tableChanges struct {
	Routes  []routeChange     `json:"routes"`
	Resting []json.RawMessage `json:"resting"`
	// Displaced are the forwarded ports whose address has become another route's.
	Displaced []struct{ Name, Port string } `json:"displaced"`
	// The rest are about routes from files and containers: notes for this node alone, records to
	// store, and lines for the log.
	Notes    []record.Record `json:"notes"`
	Records  []record.Record `json:"records"`
	Warnings []string        `json:"warnings"`
}

type routeChange struct {
	Name string `json:"name"`
	Kind string `json:"kind"`
}

// The kinds of routeChange.
const (
	routePut = "put"
	// routeInterrupted is a put after which the route's open requests lead nowhere.
	routeInterrupted = "interrupted"
	routeDeleted     = "deleted"
)

// apply puts stored records into force. The gates get a name's bound before its route, and lose
// one only after the table has had the chance to put it back.
func (s *Store) apply(records []record.Record) error {
	var ending, forgotten []record.Record
	for _, one := range records {
		if isBound(one) && one.IsDeletion() {
			forgotten = append(forgotten, one)
		} else if isBound(one) || strings.HasPrefix(one.Key, record.RevocationPrefix) {
			ending = append(ending, one)
		}
	}
	err := errors.Join(s.applyToRevocations(ending), s.applyToRoutes(records), s.applyToRevocations(forgotten))
	// Last, so that a request whose route is deleted ends for that reason.
	if len(ending) > 0 {
		inflight.CredentialsChanged()
	}
	return err
}

func isBound(one record.Record) bool {
	return strings.HasPrefix(one.Key, record.BoundPrefix)
}

func (s *Store) applyToRoutes(records []record.Record) error {
	if !hasAny(records, record.TablePrefixes...) {
		return nil
	}
	command, err := withRecords("apply_to_routes", records)
	if err != nil {
		return err
	}
	var changes tableChanges
	if s.Routes.Change(command, &changes, nil) != nil {
		// A core that has failed is rebuilt from the disk, and can no longer say what was new.
		s.feeds.cutAll()
		err = s.Routes.Change(command, nil, nil)
		changes = tableChanges{Routes: possibleChanges(records)}
	}
	s.announce(changes)
	s.keepSourceChanges(changes)
	return err
}

func possibleChanges(records []record.Record) (changes []routeChange) {
	for _, one := range records {
		name, isRoute := strings.CutPrefix(one.Key, record.RoutePrefix)
		if isRoute && one.IsDeletion() {
			changes = append(changes, routeChange{name, routeDeleted})
		} else if isRoute {
			changes = append(changes, routeChange{name, routePut})
		}
	}
	return changes
}

// announce tells running requests and the feeds' readers of a change to the table.
func (s *Store) announce(changes tableChanges) {
	if len(changes.Routes) > 0 {
		s.version.Add(1)
		s.reviewRequests(changes.Routes)
	}
	for _, displaced := range changes.Displaced {
		if a := s.traffic.routes.find(displaced.Name); a != nil {
			a.requests.CloseUnless(func(to Destination) bool { return to.Port != displaced.Port })
		}
	}
	s.publish(changes)
}

func (s *Store) applyToRevocations(records []record.Record) error {
	if len(records) == 0 {
		return nil
	}
	command, err := withRecords("apply", records)
	if err != nil {
		return err
	}
	if s.Revocations.Change(command, nil, nil) == nil {
		return nil
	}
	// A copy of the core that has failed is rebuilt on its next use, and the others have yet to hear.
	return s.Revocations.Change(command, nil, nil)
}

func hasAny(records []record.Record, prefixes ...string) bool {
	for _, prefix := range prefixes {
		if slices.ContainsFunc(records, func(one record.Record) bool { return strings.HasPrefix(one.Key, prefix) }) {
			return true
		}
	}
	return false
}

// replay restores a copy of one of the core's objects from the disk.
func (s *Store) replay(prefixes ...string) bridge.Restore {
	return func(run func(bridge.Command) error) error {
		for _, prefix := range prefixes {
			err := s.db.Load().Each(prefix, func(records []record.Record) error {
				command, err := withRecords("apply", records)
				if err != nil {
					return err
				}
				return run(command)
			})
			if err != nil {
				return err
			}
		}
		return nil
	}
}

func withRecords(command string, records []record.Record) (bridge.Command, error) {
	data, err := json.Marshal(records)
	return bridge.Command{Name: command, Data: data}, err
}
