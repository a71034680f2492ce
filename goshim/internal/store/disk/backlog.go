package disk

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"go.etcd.io/bbolt"

	"tidepool.test/auth/goshim/internal/store/record"
)

// backlog is what Redis has and the disk has refused so far. Reads see it as if it were stored,
// and it goes to the disk with the next write that succeeds.
type backlog struct {
	records map[string]record.Record
	// deletions are kept apart as well, since deleting a route also clears its traffic counts.
	deletions map[string]record.Record

	// forgetsDeletions is the first step of a first merge with Redis.
	forgetsDeletions bool
	meta             map[MetaKey]string

	failure error
}

func (b *backlog) isEmpty() bool {
	return len(b.records) == 0 && !b.forgetsDeletions && len(b.meta) == 0
}

func (b *backlog) add(records []record.Record) {
	if b.records == nil {
		b.records, b.deletions = map[string]record.Record{}, map[string]record.Record{}
	}
	for _, one := range records {
		b.records[one.Key] = one
		if one.IsDeletion() {
			b.deletions[one.Key] = one
		}
	}
}

func (b *backlog) write(tx *bbolt.Tx) error {
	if b.forgetsDeletions {
		if err := tx.DeleteBucket(deletionsBucket); err != nil {
			return err
		}
		if _, err := tx.CreateBucket(deletionsBucket); err != nil {
			return err
		}
	}
	for key, value := range b.meta {
		if err := tx.Bucket(metaBucket).Put([]byte(key), []byte(value)); err != nil {
			return err
		}
	}
	if len(b.records) == 0 {
		return nil
	}
	return putRecords(tx, slices.AppendSeq(slices.Collect(maps.Values(b.deletions)), maps.Values(b.records)))
}

// Keep is Commit for records that are in force whatever the disk says. If it returns an error,
// they are in the backlog. With no records it only tries the backlog again.
func (db *DB) Keep(records []record.Record) error {
	db.backlogMutex.Lock()
	defer db.backlogMutex.Unlock()
	if len(records) == 0 && db.backlog.isEmpty() {
		return nil
	}
	err := db.commitWithBacklog(records)
	if err != nil {
		db.backlog.add(records)
	}
	return err
}

// Failure says why the file does not hold all that it should, or is nil.
func (db *DB) Failure() error {
	if db == nil {
		return nil
	}
	if _, ok := db.file.isInPlace(); !ok {
		return db.file.replacedError()
	}
	db.backlogMutex.Lock()
	defer db.backlogMutex.Unlock()
	return errors.Join(db.backlog.failure, db.view(func(*bbolt.Tx) error { return nil }))
}

func (db *DB) commitWithBacklog(records []record.Record) error {
	err := db.update(func(tx *bbolt.Tx) error {
		if err := db.backlog.write(tx); err != nil {
			return err
		}
		return putRecords(tx, records)
	})
	if err != nil {
		db.backlog.failure = fmt.Errorf("writing the state file: %w", err)
		return db.backlog.failure
	}
	db.backlog = backlog{}
	return nil
}

// eachWithBacklog passes a bucket's records to visit as they will be once the backlog is stored.
func (db *DB) eachWithBacklog(bucket []byte, prefix string, visit func([]record.Record) error) error {
	wantsDeletions := bytes.Equal(bucket, deletionsBucket)
	db.backlogMutex.Lock()
	waiting, isForgotten := maps.Clone(db.backlog.records), wantsDeletions && db.backlog.forgetsDeletions
	db.backlogMutex.Unlock()

	if !isForgotten {
		err := db.each(bucket, prefix, func(records []record.Record) error {
			return visit(slices.DeleteFunc(records, func(one record.Record) bool {
				_, isOutdated := waiting[one.Key]
				return isOutdated
			}))
		})
		if err != nil {
			return err
		}
	}
	maps.DeleteFunc(waiting, func(key string, one record.Record) bool {
		return one.IsDeletion() != wantsDeletions || !strings.HasPrefix(key, prefix)
	})
	return visitInBatches(waiting, visit)
}

// eachInBacklog passes visit the records that are in memory alone.
func (db *DB) eachInBacklog(visit func([]record.Record) error) error {
	db.backlogMutex.Lock()
	waiting := maps.Clone(db.backlog.records)
	db.backlogMutex.Unlock()
	return visitInBatches(waiting, visit)
}

func visitInBatches(records map[string]record.Record, visit func([]record.Record) error) error {
	for batch := range slices.Chunk(slices.Collect(maps.Values(records)), batchSize) {
		if err := visit(batch); err != nil {
			return err
		}
	}
	return nil
}
