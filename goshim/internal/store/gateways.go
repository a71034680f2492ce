package store

import (
	"encoding/json"
	"time"

	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/store/record"
)

// Node is the state file's name for itself, or empty while there is no file.
func (s *Store) Node() string {
	if db := s.db.Load(); db != nil {
		return db.Node()
	}
	return ""
}

// AddGatewayTraffic stores a gateway's report of its counters.
func (s *Store) AddGatewayTraffic(gateway string, report []byte) error {
	s.writing.Lock()
	defer s.writing.Unlock()
	additions, err := s.tally(gateway, report)
	if err != nil || len(additions) == 0 {
		return err
	}
	if err := s.db.Load().AddReadings(gateway, additions, time.Now()); err != nil {
		return err
	}
	if replica := s.replica.Load(); replica != nil {
		var names []string
		for _, addition := range additions {
			names = append(names, addition.Route)
		}
		// An outage is logged elsewhere. What it held back goes out with the next report.
		replica.owesUsage.Store(replica.report(names) != nil)
	}
	return nil
}

// tally has the core work out what a report adds to the readings that are stored.
func (s *Store) tally(gateway string, report []byte) ([]record.Addition, error) {
	readings, err := s.Routes.CurrentReadings(gateway, report)
	if err != nil {
		return nil, err
	}
	var named []struct{ Route string }
	if err := json.Unmarshal(readings, &named); err != nil || len(named) == 0 {
		return nil, err
	}
	names := make([]string, len(named))
	for index, reading := range named {
		names[index] = reading.Route
	}
	stored, err := s.db.Load().Readings(gateway, names)
	if err != nil {
		return nil, err
	}
	return bridge.TallyReadings(readings, stored)
}
