package disk

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime/debug"
	"strconv"
	"time"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"tidepool.test/auth/goshim/internal/files"
)

const (
	fileName      = "state.db"
	formatVersion = 1
	// Long enough for a Caddy that is being replaced to let go.
	lockTimeout = 3 * time.Second
)

type newerError int

func (version newerError) Error() string {
	return fmt.Sprintf("it has format version %d, from a newer Tidepool (this one reads %d); upgrade, or restore an older copy", int(version), formatVersion)
}

// Open opens a folder's state file, or returns nil if it has none. A file that is damaged or from
// a newer release is left exactly as it is.
func Open(folder string) (*DB, error) {
	path := filepath.Join(folder, fileName)
	info, err := os.Stat(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	if err == nil {
		err = verify(path, info.Size())
	}
	var bolt *bbolt.DB
	if err == nil {
		bolt, err = bbolt.Open(path, 0o600, &bbolt.Options{Timeout: lockTimeout, FreelistType: bbolt.FreelistMapType})
	}
	_, isNewer := errors.AsType[newerError](err)
	_, isSystem := errors.AsType[*fs.PathError](err)
	switch {
	case err == nil:
		return newDB(bolt, path)
	case errors.Is(err, bolterrors.ErrTimeout):
		return nil, fmt.Errorf("the state file %s is in use by another Caddy; give each its own state_dir", path)
	case isNewer || isSystem:
		return nil, fmt.Errorf("the state file %s: %w", path, err)
	}
	return nil, fmt.Errorf("the state file %s is damaged (%w); restore it from a backup, or move it away to start empty", path, err)
}

// Create makes the state file unless there is one, and opens it. The file appears whole, so an
// empty one can only be a damaged one.
func Create(folder string) (*DB, error) {
	err := files.CreateOnce(filepath.Join(folder, fileName), nil, func(temporary string) error {
		bolt, err := bbolt.Open(temporary, 0o600, nil)
		if err != nil {
			return err
		}
		return errors.Join(bolt.Update(initialise), bolt.Close())
	})
	if err != nil {
		return nil, fmt.Errorf("creating the state file: %w; name a writable state_dir", err)
	}
	return Open(folder)
}

func initialise(tx *bbolt.Tx) error {
	for _, name := range [][]byte{metaBucket, recordsBucket, usageBucket, deletionsBucket} {
		if _, err := tx.CreateBucket(name); err != nil {
			return err
		}
	}
	meta := tx.Bucket(metaBucket)
	return errors.Join(meta.Put(versionKey, []byte(strconv.Itoa(formatVersion))), meta.Put(nodeKey, []byte(rand.Text())))
}

// verify reads the whole file without write access. bbolt meets a bad page with a panic, or with
// a fault in its mapping.
func verify(path string, size int64) (err error) {
	if size == 0 {
		return errors.New("it is empty")
	}
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if problem := recover(); problem != nil {
			err = fmt.Errorf("%v", problem)
		}
	}()
	// The list of free pages is read on a second opening, since a panic in Open leaks the lock.
	for _, withFreelist := range []bool{false, true} {
		if err := verifyWith(path, size, &bbolt.Options{ReadOnly: true, Timeout: lockTimeout, PreLoadFreelist: withFreelist}); err != nil {
			return err
		}
	}
	return nil
}

func verifyWith(path string, size int64, options *bbolt.Options) error {
	bolt, err := bbolt.Open(path, 0o600, options)
	if err != nil {
		return err
	}
	defer func() { _ = bolt.Close() }()
	return bolt.View(func(tx *bbolt.Tx) error {
		if options.PreLoadFreelist {
			return nil
		}
		if tx.Size() > size {
			return errors.New("it is cut off")
		}
		return verifyContents(tx)
	})
}

func verifyContents(tx *bbolt.Tx) error {
	meta, records, usage := tx.Bucket(metaBucket), tx.Bucket(recordsBucket), tx.Bucket(usageBucket)
	if meta == nil {
		return errors.New("it is not Tidepool's")
	}
	version, err := strconv.Atoi(string(meta.Get(versionKey)))
	if version > formatVersion {
		return newerError(version)
	}
	if err != nil || version < 1 || records == nil || usage == nil || tx.Bucket(deletionsBucket) == nil {
		return errors.New("its format version or a bucket is missing")
	}
	var reads mappedReads
	checkSeal := func(key, sealed []byte) error {
		reads.note(tx)
		if _, ok := unseal(key, sealed); !ok {
			return errChecksum
		}
		return nil
	}
	var count uint64
	err = records.ForEach(func(key, sealed []byte) error { count++; return checkSeal(key, sealed) })
	if err == nil && count != records.Sequence() {
		return fmt.Errorf("it holds %d of its %d records", count, records.Sequence())
	}
	if readings := tx.Bucket(readingsBucket); readings != nil && err == nil {
		err = readings.ForEach(checkSeal)
	}
	return errors.Join(err, usage.ForEach(checkSeal), tx.Bucket(deletionsBucket).ForEach(checkSeal), verifySheets(tx, checkSeal))
}
