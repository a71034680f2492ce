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

// apply puts stored records into force. The gates get a name's bound before its route, and lose
// one only after the table has had the chance to put it back.
func (s *Store) apply(records []record.Record) error {
	var ending, forgotten []record.Record
	for _, one := range records {
		if isBound(one) && one.IsDeletion() {
			forgotten = append(forgotten, one)
		} else if hasAny([]record.Record{one}, record.GatePrefixes...) {
			ending = append(ending, one)
		}
	}
	err := errors.Join(s.applyToRevocations(ending), s.applyToRoutes(records), s.applyToRevocations(forgotten))
	// Last, so that a request whose route is deleted ends for that reason.
	if slices.ContainsFunc(ending, mayEndAccess) {
		inflight.CredentialsChanged()
	}
	return err
}

// mayEndAccess spares the running requests a review each time that someone signs in, or gets a key or a plan.
func mayEndAccess(one record.Record) bool {
	if hasAny([]record.Record{one}, record.AmountPrefix, record.ResetPrefix) {
		return false
	}
	if strings.HasPrefix(one.Key, record.APIKeyPrefix) {
		var key struct{ Changed bool }
		return json.Unmarshal(one.Value, &key) != nil || key.Changed
	}
	var signIn struct{ Ended bool }
	return !strings.HasPrefix(one.Key, record.SignInPrefix) || json.Unmarshal(one.Value, &signIn) != nil || signIn.Ended
}

func isBound(one record.Record) bool {
	return strings.HasPrefix(one.Key, record.BoundPrefix)
}

// holdsEverywhere tells what a source has ended, which all nodes must learn, from the rests of its blocks.
func holdsEverywhere(one record.Record) bool {
	return isBound(one) || strings.HasPrefix(one.Key, record.SharePrefix)
}

func (s *Store) applyToRoutes(records []record.Record) error {
	if !hasAny(records, record.TablePrefixes...) {
		return nil
	}
	changes, err := s.changeTable(func() (bridge.TableChanges, error) { return s.Routes.Apply(records) })
	if err != nil {
		_, err = s.Routes.Apply(records)
		s.Traffic.Review(bridge.TableChanges{Routes: possibleChanges(records)})
		inflight.CredentialsChanged()
		// A reader may have joined since.
		s.feeds.cutAll()
	}
	s.keepSourceChanges(changes)
	return err
}

func possibleChanges(records []record.Record) (changes []bridge.RouteChange) {
	for _, one := range records {
		name, isRoute := strings.CutPrefix(one.Key, record.RoutePrefix)
		if isRoute && one.IsDeletion() {
			changes = append(changes, bridge.RouteChange{Name: name, Kind: bridge.RouteDeleted})
		} else if isRoute {
			changes = append(changes, bridge.RouteChange{Name: name, Kind: bridge.RoutePut})
		}
	}
	return changes
}

func (s *Store) applyToRevocations(records []record.Record) error {
	if len(records) == 0 || s.Revocations.Apply(records) == nil {
		return nil
	}
	// A copy of the core that has failed is rebuilt on its next use, and the others have yet to hear.
	return s.Revocations.Apply(records)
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
func (s *Store) replay(fresh bridge.Fresh, prefixes ...string) error {
	for _, prefix := range prefixes {
		if err := s.db.Load().Each(prefix, fresh.Apply); err != nil {
			return err
		}
	}
	return nil
}
