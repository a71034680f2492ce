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

// Latest returns the stored record or deletion for each of these records' keys that has one.
func (db *DB) Latest(records []Record) (map[string]Record, error) {
	latest := make(map[string]Record, len(records))
	return latest, db.bolt.View(func(tx *bbolt.Tx) error {
		for _, record := range records {
			key := []byte(record.Key)
			sealed := tx.Bucket(recordsBucket).Get(key)
			if sealed == nil {
				sealed = tx.Bucket(deletionsBucket).Get(key)
			}
			if stored, err := readRecord(key, sealed); err == nil {
				latest[record.Key] = stored
			}
		}
		return nil
	})
}

// PrepareToJoin reports whether the file has yet to be merged with Redis for the first time. If so
// it forgets its deletions, which were about its own routes and not other nodes' of the same name.
func (db *DB) PrepareToJoin() (isFirst bool, err error) {
	err = db.bolt.Update(func(tx *bbolt.Tx) error {
		if isFirst = tx.Bucket(metaBucket).Get(joinedKey) == nil; !isFirst {
			return nil
		}
		if tx.Bucket(recordsBucket).Sequence() == 0 {
			// It has nothing of its own to keep.
			isFirst = false
			if err := tx.Bucket(metaBucket).Put(joinedKey, []byte("1")); err != nil {
				return err
			}
		}
		if err := tx.DeleteBucket(deletionsBucket); err != nil {
			return err
		}
		_, err := tx.CreateBucket(deletionsBucket)
		return err
	})
	return isFirst, err
}

// MarkJoined records that the first merge is done.
func (db *DB) MarkJoined() error {
	return db.bolt.Update(func(tx *bbolt.Tx) error { return tx.Bucket(metaBucket).Put(joinedKey, []byte("1")) })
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
