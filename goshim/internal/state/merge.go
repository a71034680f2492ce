package state

import (
	"errors"
	"time"

	"go.etcd.io/bbolt"
)

// Deletions are remembered for this long, so that a node with an old copy cannot bring a record back.
const deletionsLast = 30 * 24 * time.Hour

// Node is this state file's name among those of other Caddys.
func (db *DB) Node() (node string, err error) {
	err = db.bolt.View(func(tx *bbolt.Tx) error {
		node = string(tx.Bucket(metaBucket).Get(nodeKey))
		return nil
	})
	return node, err
}

// Stamps returns the stamp of each record's key, that of its deletion, or 0.
func (db *DB) Stamps(records []Record) (map[string]int64, error) {
	stamps := make(map[string]int64, len(records))
	return stamps, db.bolt.View(func(tx *bbolt.Tx) error {
		for _, record := range records {
			key := []byte(record.Key)
			sealed := tx.Bucket(recordsBucket).Get(key)
			if sealed == nil {
				sealed = tx.Bucket(deletionsBucket).Get(key)
			}
			if stored, err := readRecord(key, sealed); err == nil {
				stamps[record.Key] = stored.Stamp
			}
		}
		return nil
	})
}

// EachWithDeletions is Each for all that the file knows.
func (db *DB) EachWithDeletions(visit func([]Record) error) error {
	return errors.Join(db.each(recordsBucket, "", visit), db.each(deletionsBucket, "", visit))
}

// DropOldDeletions forgets up to limit of them, and returns those.
func (db *DB) DropOldDeletions(limit int) (dropped []Record, err error) {
	before := time.Now().Add(-deletionsLast).UnixMicro()
	err = db.each(deletionsBucket, "", func(deletions []Record) error {
		for _, deletion := range deletions {
			if deletion.Stamp < before && len(dropped) < limit {
				dropped = append(dropped, deletion)
			}
		}
		return nil
	})
	if err != nil || len(dropped) == 0 {
		return nil, err
	}
	return dropped, db.bolt.Update(func(tx *bbolt.Tx) (err error) {
		for _, deletion := range dropped {
			err = errors.Join(err, tx.Bucket(deletionsBucket).Delete([]byte(deletion.Key)))
		}
		return err
	})
}

// UsedRoutes names the routes that have had traffic.
func (db *DB) UsedRoutes() (names []string, err error) {
	err = db.bolt.View(func(tx *bbolt.Tx) error {
		return tx.Bucket(usageBucket).ForEach(func(name, _ []byte) error {
			names = append(names, string(name))
			return nil
		})
	})
	return names, err
}
