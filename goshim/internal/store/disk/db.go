// Package disk is the state folder: state.db and key-use.json.
package disk

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"slices"
	"strings"
	"sync"

	"go.etcd.io/bbolt"

	"tidepool.test/auth/goshim/internal/store/record"
)

const batchSize = 500

var (
	metaBucket      = []byte("meta")
	recordsBucket   = []byte("records")
	usageBucket     = []byte("usage")
	deletionsBucket = []byte("deletions")
	nodeKey         = []byte("node")
	versionKey      = []byte("version")
)

// DB is the state file. A nil DB is one that does not exist yet, and reads as empty.
type DB struct {
	bolt  *bbolt.DB
	file  fileIdentity
	reads mappedReads

	// updating keeps a write together with the check of the file that follows it.
	updating sync.Mutex

	backlogMutex sync.Mutex
	backlog      backlog
}

// Close releases the file.
func (db *DB) Close() error {
	if db == nil {
		return nil
	}
	return db.bolt.Close()
}

// Commit stores records, all or none, and returns once they are on disk.
func (db *DB) Commit(records []record.Record) error {
	db.backlogMutex.Lock()
	defer db.backlogMutex.Unlock()
	return db.commitWithBacklog(records)
}

func putRecords(tx *bbolt.Tx, records []record.Record) (err error) {
	// bbolt splits pages only at the commit, so inserting out of order costs quadratic time.
	records = slices.Clone(records)
	slices.SortStableFunc(records, func(a, b record.Record) int { return strings.Compare(a.Key, b.Key) })
	bucket, deletions := tx.Bucket(recordsBucket), tx.Bucket(deletionsBucket)
	// The bucket's sequence counts its records, so that the loss of a page is noticed.
	count := bucket.Sequence()
	for _, one := range records {
		key := []byte(one.Key)
		if bucket.Get(key) != nil {
			count--
		}
		stamp := binary.BigEndian.AppendUint64(nil, uint64(one.Stamp))
		if one.IsDeletion() {
			err = errors.Join(bucket.Delete(key), deletions.Put(key, seal(key, stamp)))
			if name, isRoute := strings.CutPrefix(one.Key, record.RoutePrefix); isRoute && err == nil {
				err = clearUsage(tx, name)
			}
		} else {
			count++
			err = errors.Join(deletions.Delete(key), bucket.Put(key, seal(key, append(stamp, one.Value...))))
		}
		if err != nil {
			return err
		}
	}
	return bucket.SetSequence(count)
}

// Each passes the records whose keys start with prefix to visit, in batches.
func (db *DB) Each(prefix string, visit func([]record.Record) error) error {
	if db == nil {
		return nil
	}
	return db.eachWithBacklog(recordsBucket, prefix, visit)
}

func (db *DB) each(bucket []byte, prefix string, visit func([]record.Record) error) error {
	return db.view(func(tx *bbolt.Tx) error {
		var batch []record.Record
		cursor := tx.Bucket(bucket).Cursor()
		for key, sealed := cursor.Seek([]byte(prefix)); key != nil && bytes.HasPrefix(key, []byte(prefix)); key, sealed = cursor.Next() {
			one, err := readRecord(key, sealed)
			if err != nil {
				return err
			}
			db.reads.note(tx)
			batch = append(batch, one)
			if len(batch) == batchSize {
				if err := visit(batch); err != nil {
					return err
				}
				batch = nil
			}
		}
		if len(batch) == 0 {
			return nil
		}
		return visit(batch)
	})
}

var errChecksum = errors.New("a record does not match its checksum")

func readRecord(key, sealed []byte) (record.Record, error) {
	content, ok := unseal(key, sealed)
	if !ok || len(content) < 8 {
		return record.Record{}, errChecksum
	}
	return record.Record{Key: string(key), Stamp: int64(binary.BigEndian.Uint64(content)), Value: bytes.Clone(content[8:])}, nil
}

// seal adds a checksum, since bbolt keeps none for values.
func seal(key, content []byte) []byte {
	return append(binary.BigEndian.AppendUint32(nil, checksum(key, content)), content...)
}

func unseal(key, sealed []byte) (content []byte, ok bool) {
	if len(sealed) < crc32.Size {
		return nil, false
	}
	return sealed[crc32.Size:], binary.BigEndian.Uint32(sealed) == checksum(key, sealed[crc32.Size:])
}

func checksum(key, content []byte) uint32 {
	return crc32.Update(crc32.ChecksumIEEE(key), crc32.IEEETable, content)
}
