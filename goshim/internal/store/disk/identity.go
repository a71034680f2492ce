package disk

import (
	"fmt"
	"os"
	"sync/atomic"

	"go.etcd.io/bbolt"
)

// fileIdentity notices that the state file was moved, deleted or copied over while it is open.
// Writes would go on succeeding, and be gone at the next start.
type fileIdentity struct {
	path   string
	opened os.FileInfo
	node   string
	// The file's size and bbolt's transaction number after the last write. Both only rise.
	size, transaction atomic.Int64
	// isOverwritten says that the open file itself has other contents, so it cannot be read either.
	isOverwritten atomic.Bool
}

func newDB(bolt *bbolt.DB, path string) (*DB, error) {
	db := &DB{bolt: bolt, file: fileIdentity{path: path}}
	var err error
	if db.file.opened, err = os.Stat(path); err != nil {
		return nil, err
	}
	db.file.size.Store(db.file.opened.Size())
	return db, bolt.View(func(tx *bbolt.Tx) error {
		db.file.node = string(tx.Bucket(metaBucket).Get(nodeKey))
		db.file.transaction.Store(int64(tx.ID()))
		return nil
	})
}

func (f *fileIdentity) replacedError() error {
	return fmt.Errorf("the state file %s was replaced or removed while Caddy had it open; restart Caddy to use what is there now", f.path)
}

// isInPlace reports whether the path still leads to the open file, and returns its size.
func (f *fileIdentity) isInPlace() (size int64, ok bool) {
	leastSize := f.size.Load()
	current, err := os.Stat(f.path)
	if err != nil || !os.SameFile(current, f.opened) {
		return 0, false
	}
	if current.Size() < leastSize {
		f.isOverwritten.Store(true)
	}
	return current.Size(), !f.isOverwritten.Load()
}

// isOwn reports whether the file's contents are this node's, with a transaction number in this range.
func (f *fileIdentity) isOwn(tx *bbolt.Tx, least, most int64) bool {
	if id := int64(tx.ID()); id >= least && id <= most {
		if meta := tx.Bucket(metaBucket); meta != nil && string(meta.Get(nodeKey)) == f.node {
			return true
		}
	}
	f.isOverwritten.Store(true)
	return false
}

// view reads the open file. One that was only moved away still holds what this process knows.
func (db *DB) view(read func(*bbolt.Tx) error) error {
	// Before bbolt touches its mapping, where reading past the file's end would crash.
	if _, ok := db.file.isInPlace(); !ok && db.file.isOverwritten.Load() {
		return db.file.replacedError()
	}
	leastTransaction := db.file.transaction.Load()
	return db.bolt.View(func(tx *bbolt.Tx) error {
		// A write of our own may be between its commit and its count.
		if !db.file.isOwn(tx, leastTransaction, db.file.transaction.Load()+1) {
			return db.file.replacedError()
		}
		db.reads.note(tx)
		return read(tx)
	})
}

// update succeeds only if the write is in the file that the next start will open.
func (db *DB) update(write func(*bbolt.Tx) error) error {
	db.updating.Lock()
	defer db.updating.Unlock()
	if _, ok := db.file.isInPlace(); !ok {
		return db.file.replacedError()
	}
	var transaction int64
	err := db.bolt.Update(func(tx *bbolt.Tx) error {
		transaction = int64(tx.ID())
		if next := db.file.transaction.Load() + 1; !db.file.isOwn(tx, next, next) {
			return db.file.replacedError()
		}
		db.reads.note(tx)
		return write(tx)
	})
	if err != nil {
		return err
	}
	size, ok := db.file.isInPlace()
	if !ok {
		return db.file.replacedError()
	}
	db.file.size.Store(size)
	db.file.transaction.Store(transaction)
	return nil
}
