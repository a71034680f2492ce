package disk

import (
	"errors"

	"go.etcd.io/bbolt"

	"tidepool.test/auth/goshim/internal/store/record"
)

// Node is this state file's name among those of other Caddys.
func (db *DB) Node() string { return db.file.node }

// Latest returns the stored record or deletion for each of these records' keys that has one.
func (db *DB) Latest(records []record.Record) ([]record.Record, error) {
	db.backlogMutex.Lock()
	defer db.backlogMutex.Unlock()
	latest := []record.Record{}
	var onDisk [][]byte
	for _, one := range records {
		if waiting, ok := db.backlog.records[one.Key]; ok {
			latest = append(latest, waiting)
		} else {
			onDisk = append(onDisk, []byte(one.Key))
		}
	}
	err := db.view(func(tx *bbolt.Tx) error {
		for _, key := range onDisk {
			sealed := tx.Bucket(recordsBucket).Get(key)
			if sealed == nil && !db.backlog.forgetsDeletions {
				sealed = tx.Bucket(deletionsBucket).Get(key)
			}
			if stored, err := readRecord(key, sealed); err == nil {
				latest = append(latest, stored)
			}
		}
		return nil
	})
	// A file that was copied over must not keep other nodes' revocations from taking effect.
	if db.file.isOverwritten.Load() {
		return latest, nil
	}
	return latest, err
}

// MetaKey names a fact about the file and Redis.
type MetaKey string

const (
	// Joined is set once the file has been merged with a Redis.
	Joined MetaKey = "joined"
	// BeganEmpty is set if it had no records when it was first given one.
	BeganEmpty MetaKey = "began_empty"
	// Followed is the address of the Redis that had all of its routes at the last merge.
	Followed MetaKey = "followed"
)

// Meta is empty for what is not set, or cannot be read.
func (db *DB) Meta(key MetaKey) (value string) {
	if db == nil {
		return ""
	}
	db.backlogMutex.Lock()
	defer db.backlogMutex.Unlock()
	if waiting, ok := db.backlog.meta[key]; ok {
		return waiting
	}
	_ = db.view(func(tx *bbolt.Tx) error {
		value = string(tx.Bucket(metaBucket).Get([]byte(key)))
		return nil
	})
	return value
}

// SetMeta holds at once, and reaches the disk with the next write.
func (db *DB) SetMeta(key MetaKey, value string) {
	if db.Meta(key) == value {
		return
	}
	db.backlogMutex.Lock()
	defer db.backlogMutex.Unlock()
	if db.backlog.meta == nil {
		db.backlog.meta = map[MetaKey]string{}
	}
	db.backlog.meta[key] = value
}

// CountRecords leaves deletions out.
func (db *DB) CountRecords() (records uint64, err error) {
	err = db.view(func(tx *bbolt.Tx) error {
		records = tx.Bucket(recordsBucket).Sequence()
		return nil
	})
	return records, err
}

// ForgetDeletions holds at once, and reaches the disk with the next Keep.
func (db *DB) ForgetDeletions() {
	db.backlogMutex.Lock()
	defer db.backlogMutex.Unlock()
	db.backlog.forgetsDeletions = true
}

// EachDeletion is Each for deletions. A file that was copied over has none to give.
func (db *DB) EachDeletion(prefix string, visit func([]record.Record) error) error {
	if db == nil {
		return nil
	}
	if err := db.eachWithBacklog(deletionsBucket, prefix, visit); !db.file.isOverwritten.Load() {
		return err
	}
	return nil
}

// EachWithDeletions is Each for all that the file knows.
func (db *DB) EachWithDeletions(visit func([]record.Record) error) error {
	err := errors.Join(db.eachWithBacklog(recordsBucket, "", visit), db.eachWithBacklog(deletionsBucket, "", visit))
	// A file that was copied over must not keep the node from catching up, and so from revoking.
	if err != nil && db.file.isOverwritten.Load() {
		return db.eachInBacklog(visit)
	}
	return err
}

// DeletionsBefore returns up to limit of those with a lower stamp.
func (db *DB) DeletionsBefore(stamp int64, limit int) (old []record.Record, err error) {
	err = db.each(deletionsBucket, "", func(deletions []record.Record) error {
		for _, deletion := range deletions {
			if deletion.Stamp < stamp && len(old) < limit {
				old = append(old, deletion)
			}
		}
		return nil
	})
	return old, err
}

// DropDeletions forgets them.
func (db *DB) DropDeletions(deletions []record.Record) error {
	return db.update(func(tx *bbolt.Tx) (err error) {
		for _, deletion := range deletions {
			err = errors.Join(err, tx.Bucket(deletionsBucket).Delete([]byte(deletion.Key)))
		}
		return err
	})
}

// UsedRoutes names the routes that have had traffic.
func (db *DB) UsedRoutes() (names []string, err error) {
	err = db.view(func(tx *bbolt.Tx) error {
		return tx.Bucket(usageBucket).ForEach(func(name, _ []byte) error {
			names = append(names, string(name))
			return nil
		})
	})
	return names, err
}
