package store

import (
	"slices"
	"strings"
	"time"

	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/store/disk"
	"tidepool.test/auth/goshim/internal/store/record"
	"tidepool.test/auth/goshim/internal/store/redis"
)

// KeyReader is for a write that changes this key.
func (s *Store) KeyReader(id string) bridge.KeyReader {
	return func() ([]record.Record, error) { return s.keyRecords([]string{id}) }
}

// keyRecords reads those that exist, in the order of the ids.
func (s *Store) keyRecords(ids []string) ([]record.Record, error) {
	db := s.db.Load()
	if db == nil {
		return []record.Record{}, nil
	}
	wanted, positions := make([]record.Record, len(ids)), map[string]int{}
	for index, id := range ids {
		wanted[index].Key = record.APIKeyPrefix + id
		positions[wanted[index].Key] = index
	}
	found, err := db.Latest(wanted)
	slices.SortFunc(found, func(a, b record.Record) int { return positions[a.Key] - positions[b.Key] })
	return slices.DeleteFunc(found, record.Record.IsDeletion), err
}

// EachKey visits those of these stored keys that exist, with their last use on any node. No write
// waits for visit.
func (s *Store) EachKey(ids []string, visit func(bridge.StoredKey) error) error {
	for batch := range slices.Chunk(ids, redis.BatchSize) {
		records, err := s.keyRecords(batch)
		if err != nil {
			return err
		}
		keys, err := s.Revocations.ShowKeys(records)
		if err != nil {
			return err
		}
		lastUsed := s.lastUseOf(keys)
		for _, key := range keys {
			if at, ok := lastUsed[key.ID]; ok {
				key.LastUsed = &at
			}
			if err := visit(key); err != nil {
				return err
			}
		}
	}
	return nil
}

// lastUseOf has only this node's uses while Redis cannot say.
func (s *Store) lastUseOf(keys []bridge.StoredKey) map[string]time.Time {
	var ids []string
	for _, key := range keys {
		ids = append(ids, key.ID)
	}
	lastUsed := disk.KeyUseIn(s.folder).Of(ids)
	if replica := s.replica.Load(); replica != nil && len(ids) > 0 {
		elsewhere, _ := replica.redis.KeyUse(ids)
		for id, at := range elsewhere {
			if at.After(lastUsed[id]) {
				lastUsed[id] = at
			}
		}
	}
	return lastUsed
}

// reportKeyUse tells Redis which stored keys have been used here. An outage is logged elsewhere, and
// what it holds back goes out with the next report.
func (s *Store) reportKeyUse() {
	replica, use := s.replica.Load(), disk.KeyUseIn(s.folder)
	if replica == nil || replica.failure() != nil {
		return
	}
	for batch := range slices.Chunk(use.TakeUnreported(), redis.BatchSize) {
		// A file's keys have no record.
		records, err := s.keyRecords(batch)
		var stored []string
		for _, one := range records {
			stored = append(stored, strings.TrimPrefix(one.Key, record.APIKeyPrefix))
		}
		if err == nil && len(stored) > 0 {
			err = replica.redis.ReportKeyUse(use.Of(stored))
		}
		if err != nil {
			use.ReportAgain(batch)
		}
	}
}
