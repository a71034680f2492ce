package disk

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"maps"
	"slices"
	"time"

	"go.etcd.io/bbolt"

	"tidepool.test/auth/goshim/internal/store/record"
)

// Both buckets are made on first use, and older releases pass over them.
var (
	// sheetsBucket has a bucket for each sheet, whose sequence is its version.
	sheetsBucket = []byte("sheets")
	// sheetNotesBucket has each sheet's expiry, and runningKey.
	sheetNotesBucket = []byte("sheet_notes")
	runningKey       = []byte("running")
)

// AddCounts adds to the stored counts, and returns the rows that it has changed as they now stand.
// Unless running is nil, it replaces what Running returns.
func (db *DB) AddCounts(additions, running []record.Sheet) (changed []record.Sheet, err error) {
	err = db.update(func(tx *bbolt.Tx) error {
		sheets, err := tx.CreateBucketIfNotExists(sheetsBucket)
		notes, notesErr := tx.CreateBucketIfNotExists(sheetNotesBucket)
		if err := errors.Join(err, notesErr); err != nil {
			return err
		}
		for _, more := range additions {
			sums, err := addToSheet(sheets, more)
			if err := errors.Join(err, putCounts(notes, []byte(more.Name), []int64{more.Expires})); err != nil {
				return err
			}
			changed = append(changed, sums)
		}
		if running == nil {
			return nil
		}
		encoded, err := json.Marshal(running)
		return errors.Join(err, notes.Put(runningKey, seal(runningKey, encoded)))
	})
	return changed, err
}

func addToSheet(sheets *bbolt.Bucket, more record.Sheet) (record.Sheet, error) {
	sums := record.Sheet{Name: more.Name, Expires: more.Expires, Rows: map[string][]int64{}}
	bucket, err := sheets.CreateBucketIfNotExists([]byte(more.Name))
	if err != nil {
		return sums, err
	}
	// Out of order, bbolt would take quadratic time over new rows.
	for _, row := range slices.Sorted(maps.Keys(more.Rows)) {
		key, counts := []byte(row), slices.Clone(more.Rows[row])
		if sealed := bucket.Get(key); sealed != nil {
			stored, err := readCounts(key, sealed)
			if err != nil {
				return sums, err
			}
			counts = record.AddCounts(stored, counts)
		}
		if err := putCounts(bucket, key, counts); err != nil {
			return sums, err
		}
		sums.Rows[row] = counts
	}
	sums.Version, err = bucket.NextSequence()
	return sums, err
}

// Running returns what the running calls had used at the last write.
func (db *DB) Running() (running []record.Sheet, err error) {
	err = db.view(func(tx *bbolt.Tx) error {
		if notes := tx.Bucket(sheetNotesBucket); notes != nil {
			if content, ok := unseal(runningKey, notes.Get(runningKey)); ok {
				return json.Unmarshal(content, &running)
			}
		}
		return nil
	})
	return running, err
}

// Sheets lists the sheets, with no rows.
func (db *DB) Sheets() (all []record.Sheet, err error) {
	if db == nil {
		return nil, nil
	}
	err = db.view(func(tx *bbolt.Tx) error {
		sheets, notes := tx.Bucket(sheetsBucket), tx.Bucket(sheetNotesBucket)
		if sheets == nil || notes == nil {
			return nil
		}
		return sheets.ForEachBucket(func(name []byte) error {
			expires, err := readCounts(name, notes.Get(name))
			if err == nil {
				all = append(all, record.Sheet{Name: string(name), Expires: expires[0], Version: sheets.Bucket(name).Sequence()})
			}
			return err
		})
	})
	return all, err
}

// EachRows passes a sheet's rows that start with prefix to visit, in batches. No transaction is open meanwhile.
func (db *DB) EachRows(sheet, prefix string, visit func(map[string][]int64) error) error {
	for next := []byte(prefix); db != nil && next != nil; {
		rows, from := map[string][]int64{}, next
		next = nil
		err := db.view(func(tx *bbolt.Tx) (err error) {
			sheets := tx.Bucket(sheetsBucket)
			if sheets == nil || sheets.Bucket([]byte(sheet)) == nil {
				return nil
			}
			cursor := sheets.Bucket([]byte(sheet)).Cursor()
			for key, sealed := cursor.Seek(from); key != nil && bytes.HasPrefix(key, []byte(prefix)) && err == nil; key, sealed = cursor.Next() {
				if len(rows) == batchSize {
					next = bytes.Clone(key)
					break
				}
				db.reads.note(tx)
				rows[string(key)], err = readCounts(key, sealed)
			}
			return err
		})
		if err == nil && len(rows) > 0 {
			err = visit(rows)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// DropExpiredSheets writes nothing unless there are any.
func (db *DB) DropExpiredSheets(now time.Time) error {
	sheets, err := db.Sheets()
	for _, sheet := range sheets {
		if name := []byte(sheet.Name); sheet.Expires < now.Unix() && err == nil {
			err = db.update(func(tx *bbolt.Tx) error {
				return errors.Join(tx.Bucket(sheetsBucket).DeleteBucket(name), tx.Bucket(sheetNotesBucket).Delete(name))
			})
		}
	}
	return err
}

func verifySheets(tx *bbolt.Tx, checkSeal func(key, sealed []byte) error) error {
	sheets, notes := tx.Bucket(sheetsBucket), tx.Bucket(sheetNotesBucket)
	if sheets == nil || notes == nil {
		return nil
	}
	err := sheets.ForEachBucket(func(name []byte) error { return sheets.Bucket(name).ForEach(checkSeal) })
	return errors.Join(err, notes.ForEach(checkSeal))
}

func putCounts(bucket *bbolt.Bucket, key []byte, counts []int64) error {
	var content []byte
	for _, count := range counts {
		content = binary.BigEndian.AppendUint64(content, uint64(count))
	}
	return bucket.Put(key, seal(key, content))
}

func readCounts(key, sealed []byte) (counts []int64, err error) {
	content, ok := unseal(key, sealed)
	if !ok || len(content) == 0 || len(content)%8 != 0 {
		return nil, errChecksum
	}
	for count := range slices.Chunk(content, 8) {
		counts = append(counts, int64(binary.BigEndian.Uint64(count)))
	}
	return counts, nil
}
