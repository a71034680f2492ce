package redis

import (
	"context"
	_ "embed"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"strconv"
	"strings"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/store/record"
)

// Lease is how long a node's reservations stand unless it renews them.
const Lease = 40 * time.Second

// AnyVersion makes SetVersion unconditional.
const AnyVersion = "*"

var (
	//go:embed lua/reserve.lua
	reserveSource string
	reserveScript = newScript(reserveSource)

	//go:embed lua/totals.lua
	totalsSource string
	totalsScript = newScript(totalsSource)

	patternEscapes = strings.NewReplacer(`\`, `\\`, `*`, `\*`, `?`, `\?`, `[`, `\[`, `]`, `\]`)
)

// Update makes a node's changes to its quotas and reservations. The reply is for the ledger.
func (c *Client) Update(node string, updates bridge.Updates) (reply []int64, err error) {
	if err := c.Failure(); err != nil {
		return nil, err
	}
	err = c.call(updateCounters, chargeTimeout, func(ctx context.Context, server *connection) error {
		var keys []string
		for _, sheet := range updates.Sheets {
			keys = append(keys, server.layout.sheetPrefix+sheet)
		}
		// By the node's clock, since some services refuse TIME in a script.
		now := time.Now()
		result, err := server.run(ctx, reserveScript, keys, node, now.Unix(), now.Add(Lease).Unix(), updates.JSON).Result()
		reply = integers(result)
		return err
	})
	return reply, err
}

// RaiseTotals stores a node's counts in these rows of a sheet.
func (c *Client) RaiseTotals(node string, sheet record.Sheet) error {
	batch := map[string][]int64{}
	for row, counts := range sheet.Rows {
		if batch[row] = sheet.Own(counts); len(batch) == BatchSize {
			if err := c.runTotals(node, sheet, "", batch); err != nil {
				return err
			}
			clear(batch)
		}
	}
	if len(batch) == 0 {
		return nil
	}
	return c.runTotals(node, sheet, "", batch)
}

// SetVersion notes that Redis has all of a node's counts up to the sheet's version, if it had those up to another.
func (c *Client) SetVersion(node string, sheet record.Sheet, had string) error {
	return c.runTotals(node, sheet, had, map[string][]int64{})
}

func (c *Client) runTotals(node string, sheet record.Sheet, had string, rows map[string][]int64) error {
	encoded, err := json.Marshal(rows)
	if err := errors.Join(err, c.Failure()); err != nil {
		return err
	}
	return c.call(storeCounts, callTimeout, func(ctx context.Context, server *connection) error {
		return server.runOnOwner(ctx, totalsScript, []string{server.layout.sheetPrefix + sheet.Name}, node, sheet.Expires, had, sheet.Version, encoded)
	})
}

// Versions returns that of the node's counts in each sheet, or 0 for none.
func (c *Client) Versions(node string, sheets []record.Sheet) (found []uint64, err error) {
	if err := c.Failure(); err != nil || len(sheets) == 0 {
		return nil, err
	}
	versions := make([]*goredis.SliceCmd, len(sheets))
	if err := c.call(readCounts, callTimeout, func(ctx context.Context, server *connection) error {
		_, err := server.Pipelined(ctx, func(pipe goredis.Pipeliner) error {
			for index, sheet := range sheets {
				versions[index] = pipe.HMGet(ctx, server.layout.sheetPrefix+sheet.Name, "#"+node)
			}
			return nil
		})
		return err
	}); err != nil {
		return nil, err
	}
	for _, reply := range versions {
		text, _ := reply.Val()[0].(string)
		// One that cannot be read counts as none, and is replaced.
		version, _ := strconv.ParseUint(text, 10, 64)
		found = append(found, version)
	}
	return found, nil
}

// Counts adds up, over the nodes that it wants, a sheet's rows that start with prefix.
func (c *Client) Counts(sheet, prefix string, wants func(node string) bool) (map[string][]int64, error) {
	rows := map[string][]int64{}
	for cursor, isFirst := uint64(0), true; isFirst || cursor != 0; isFirst = false {
		var fields []string
		if err := c.Failure(); err != nil {
			return nil, err
		}
		if err := c.call(readCounts, callTimeout, func(ctx context.Context, server *connection) (err error) {
			fields, cursor, err = server.HScan(ctx, server.layout.sheetPrefix+sheet, cursor, patternEscapes.Replace(prefix)+"*", 4*BatchSize).Result()
			return err
		}); err != nil {
			return nil, err
		}
		for index := 0; index+1 < len(fields); index += 2 {
			if row := fields[index]; !strings.HasPrefix(row, "#") {
				// A scan may give a row twice, so it is set and not added to.
				counts, err := sumOf(wants, fields[index+1])
				if err != nil {
					return nil, fmt.Errorf("the counts of %s in Redis are damaged: %w", sheet, err)
				}
				rows[row] = counts
			}
		}
	}
	return rows, nil
}

func sumOf(wants func(node string) bool, encoded string) (sums []int64, err error) {
	// Lua's numbers are floating-point ones.
	var nodes map[string][]float64
	err = json.Unmarshal([]byte(encoded), &nodes)
	maps.DeleteFunc(nodes, func(node string, _ []float64) bool { return !wants(node) })
	for _, numbers := range nodes {
		counts := make([]int64, len(numbers))
		for index, number := range numbers {
			counts[index] = int64(number)
		}
		sums = record.AddCounts(sums, counts)
	}
	return sums, err
}
