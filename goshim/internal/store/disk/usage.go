package disk

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"slices"
	"strings"
	"time"

	"go.etcd.io/bbolt"

	"tidepool.test/auth/goshim/internal/store/record"
)

// readingsBucket has the last reading of each route's counter on each gateway. It is made on first
// use, and the first release passes over it.
var readingsBucket = []byte("readings")

// RouteUsage is some of a route's traffic.
type RouteUsage struct {
	Route string
	record.Usage
}

// AddUsage adds traffic to that of each route. It sorts its argument.
func (db *DB) AddUsage(more []RouteUsage) error {
	// Out of order, bbolt would take quadratic time over routes that had no traffic before.
	slices.SortFunc(more, func(a, b RouteUsage) int { return strings.Compare(a.Route, b.Route) })
	return db.update(func(tx *bbolt.Tx) error {
		for _, own := range more {
			if err := addUsage(tx, own.Route, own.Usage); err != nil {
				return err
			}
		}
		return nil
	})
}

// AddReadings stores each reading together with the bytes that it adds, so that after a crash none
// is counted twice.
func (db *DB) AddReadings(gateway string, additions []record.Addition, now time.Time) error {
	// First, since traffic is kept only for the routes that the file has.
	if err := db.Keep(nil); err != nil {
		return err
	}
	return db.update(func(tx *bbolt.Tx) error {
		readings, err := tx.CreateBucketIfNotExists(readingsBucket)
		if err != nil {
			return err
		}
		for _, addition := range additions {
			usage := record.Usage{BytesIn: addition.BytesIn, BytesOut: addition.BytesOut}
			if usage != (record.Usage{}) {
				usage.LastActivity = now.UnixNano()
			}
			key := readingKey(addition.Route, gateway)
			if err := errors.Join(addUsage(tx, addition.Route, usage), readings.Put(key, seal(key, addition.Reading))); err != nil {
				return err
			}
		}
		return nil
	})
}

func addUsage(tx *bbolt.Tx, name string, usage record.Usage) error {
	bucket, key := tx.Bucket(usageBucket), []byte(name)
	// A route's usage is deleted with it, so only a first count needs the route looked up.
	stored := bucket.Get(key)
	if stored == nil && tx.Bucket(recordsBucket).Get([]byte(record.RoutePrefix+name)) == nil && !hasSourceRoute(tx, name) {
		return nil
	}
	return bucket.Put(key, sealUsage(key, readUsage(key, stored).Plus(usage)))
}

func clearUsage(tx *bbolt.Tx, name string) error {
	if readings := tx.Bucket(readingsBucket); readings != nil {
		prefix, cursor := readingKey(name, ""), readings.Cursor()
		for key, _ := cursor.Seek(prefix); bytes.HasPrefix(key, prefix); key, _ = cursor.Seek(prefix) {
			if err := cursor.Delete(); err != nil {
				return err
			}
		}
	}
	return tx.Bucket(usageBucket).Delete([]byte(name))
}

// Usage returns the stored traffic of each route.
func (db *DB) Usage(names []string) ([]record.Usage, error) {
	usage := make([]record.Usage, len(names))
	// Traffic counts are not worth failing a read of the routes for.
	if db == nil || db.file.isOverwritten.Load() {
		return usage, nil
	}
	return usage, db.view(func(tx *bbolt.Tx) error {
		bucket := tx.Bucket(usageBucket)
		for index, name := range names {
			usage[index] = readUsage([]byte(name), bucket.Get([]byte(name)))
		}
		return nil
	})
}

// Readings returns a gateway's last reading for each of the routes that has one.
func (db *DB) Readings(gateway string, names []string) ([]json.RawMessage, error) {
	found := []json.RawMessage{}
	err := db.view(func(tx *bbolt.Tx) error {
		readings := tx.Bucket(readingsBucket)
		if readings == nil {
			return nil
		}
		for _, name := range names {
			key := readingKey(name, gateway)
			if content, ok := unseal(key, readings.Get(key)); ok {
				found = append(found, bytes.Clone(content))
			}
		}
		return nil
	})
	return found, err
}

func readingKey(route, gateway string) []byte { return []byte(route + "/" + gateway) }

// A stored usage is three big-endian int64s. They are spelt out, since reflection is slow for
// thousands of routes every few seconds.
const usageSize = 3 * 8

func sealUsage(key []byte, usage record.Usage) []byte {
	content := make([]byte, 0, usageSize)
	for _, count := range []int64{usage.BytesIn, usage.BytesOut, usage.LastActivity} {
		content = binary.BigEndian.AppendUint64(content, uint64(count))
	}
	return seal(key, content)
}

func readUsage(key, sealed []byte) record.Usage {
	content, ok := unseal(key, sealed)
	if !ok || len(content) < usageSize {
		return record.Usage{}
	}
	count := func(index int) int64 { return int64(binary.BigEndian.Uint64(content[8*index:])) }
	return record.Usage{BytesIn: count(0), BytesOut: count(1), LastActivity: count(2)}
}
