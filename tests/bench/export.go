package main

import (
	"bytes"
	"encoding/binary"
	"encoding/csv"
	"errors"
	"fmt"
	"hash/crc32"
	"log"
	"net/http"
	"path/filepath"
	"slices"
	"strconv"
	"time"

	"go.etcd.io/bbolt"

	"tidepool.test/auth/tests/bench/internal/chat"
	"tidepool.test/auth/tests/bench/internal/servers"
)

const (
	day                  = 24 * time.Hour
	daysInMonth, callers = 31, 10_000
)

// exportPeak is how far a new Caddy's resident memory rises above what it had in use, while it exports a month.
func exportPeak(format string, sumOf func([]byte) (int, usage, error)) measure {
	return func(t trial) ([]float64, error) {
		lastDay := time.Now().UTC().Truncate(day)
		firstDay := lastDay.Add((1 - daysInMonth) * day)
		site, want, err := t.siteWithUsage(firstDay)
		if err != nil {
			return nil, err
		}
		return t.repeat(func() (float64, error) {
			defer t.StopAll()
			caddy, err := t.StartCaddy(site)
			if err != nil {
				return 0, err
			}
			// Reading the config waits for the load to end.
			_, loadErr := caddy.Get("/config/admin")
			before, beforeErr := caddy.Memory()
			if err := errors.Join(loadErr, beforeErr, caddy.ResetPeak()); err != nil {
				return 0, err
			}
			began := time.Now()
			answer, err := caddy.Get(usagePath(firstDay, lastDay) + "&format=" + format)
			if err != nil {
				return 0, err
			}
			peak := caddy.PeakBytes()
			log.Printf("%.0f MB in %.1f s, with a peak of %.1f MB; before it, %v", float64(len(answer))/1e6, time.Since(began).Seconds(), float64(peak)/1e6, before)
			rows, got, err := sumOf(answer)
			if err == nil && (rows != daysInMonth*callers || got != want) {
				err = fmt.Errorf("the export has %+v in %d rows, want %+v", got, rows, want)
			}
			return float64(peak - before.InUse()), err
		})
	}
}

// siteWithUsage returns a metered site whose state has a month of usage, and the sum of that.
func (t trial) siteWithUsage(firstDay time.Time) (site servers.Site, sum usage, err error) {
	block, err := t.meteringBlock()
	if err != nil {
		return site, sum, err
	}
	site = servers.Site{Directives: block + respond, Home: t.NewFolder()}
	caddy, err := t.StartCaddy(site)
	if err != nil {
		return site, sum, err
	}
	// Any write makes the file.
	err = caddy.Call(http.MethodPost, "/tidepool/revocations", `{"sub":"nobody"}`, http.StatusNoContent)
	if caddy.Stop(); err != nil {
		return site, sum, err
	}
	db, err := bbolt.Open(filepath.Join(site.Home, "caddy", "tidepool", "state.db"), 0o600, nil)
	if err != nil {
		return site, sum, err
	}
	for n := 0; n < daysInMonth && err == nil; n++ {
		err = db.Update(func(tx *bbolt.Tx) error { return putDay(tx, firstDay.AddDate(0, 0, n), &sum) })
	}
	return site, sum, errors.Join(err, db.Close())
}

// putDay writes a row for each caller, in the format of docs/state.md, since no request can be dated in the past.
func putDay(tx *bbolt.Tx, date time.Time, sum *usage) error {
	name := []byte("usage/" + date.Format(time.DateOnly))
	sheets, sheetsErr := tx.CreateBucketIfNotExists([]byte("sheets"))
	notes, notesErr := tx.CreateBucketIfNotExists([]byte("sheet_notes"))
	if err := errors.Join(sheetsErr, notesErr); err != nil {
		return err
	}
	sheet, err := sheets.CreateBucket(name)
	if err != nil {
		return err
	}
	err = errors.Join(sheet.SetSequence(1), putCounts(notes, name, int(date.AddDate(0, 0, 401).Unix())))
	for n := 0; n < callers && err == nil; n++ {
		requests := 1 + (n+date.Day())%500
		row := usage{Requests: requests, Input: 1234 * requests, Output: 321 * requests, Estimated: n % 100}
		sum.add(row)
		key := fmt.Appendf(nil, "key:customer-%05d\x00\x00%s", n, chat.ModelName)
		err = putCounts(sheet, key, row.Requests, row.Input, row.Input/3, row.Output, row.Estimated)
	}
	return err
}

func putCounts(bucket *bbolt.Bucket, key []byte, counts ...int) error {
	var content []byte
	for _, count := range counts {
		content = binary.BigEndian.AppendUint64(content, uint64(count))
	}
	checksum := binary.BigEndian.AppendUint32(nil, crc32.ChecksumIEEE(slices.Concat(key, content)))
	return bucket.Put(key, append(checksum, content...))
}

func sumOfCSV(answer []byte) (rows int, sum usage, err error) {
	lines, err := csv.NewReader(bytes.NewReader(answer)).ReadAll()
	if err != nil || len(lines) == 0 {
		return 0, sum, err
	}
	for _, line := range lines[1:] {
		// A cell that is missing or no number spoils the sum.
		cell := func(name string) int {
			number, _ := strconv.Atoi(line[max(0, slices.Index(lines[0], name))])
			return number
		}
		sum.add(usage{cell("requests"), cell("input_tokens"), cell("output_tokens"), cell("estimated_tokens")})
	}
	return len(lines) - 1, sum, nil
}
