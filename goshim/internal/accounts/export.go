package accounts

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/store/record"
)

// Row is one of GET /usage.
type Row struct {
	Day             string `json:"day"`
	Caller          string `json:"caller"`
	Issuer          string `json:"issuer"`
	Model           string `json:"model"`
	Requests        int64  `json:"requests"`
	InputTokens     int64  `json:"input_tokens"`
	CachedTokens    int64  `json:"cached_tokens"`
	OutputTokens    int64  `json:"output_tokens"`
	EstimatedTokens int64  `json:"estimated_tokens"`
}

// EachRow adds up all nodes' usage, a day at a time. It fails if Redis or the disk cannot give their part.
func (a *Accounts) EachRow(export bridge.Export, visit func(Row) error) error {
	if err := a.save(); err != nil {
		return err
	}
	for _, sheet := range export.Sheets {
		rows, err := a.rowsOf(sheet, export.Prefix)
		if err != nil {
			return err
		}
		for _, name := range slices.Sorted(maps.Keys(rows)) {
			who, counts := strings.Split(name, "\x00"), rows[name]
			if len(counts) == 0 {
				continue
			} else if len(who) != 3 || len(counts) < 5 {
				return fmt.Errorf("a row of %s is damaged", sheet)
			}
			day := strings.TrimPrefix(sheet, record.UsageSheets)
			if err := visit(Row{day, who[0], who[1], who[2], counts[0], counts[1], counts[2], counts[3], counts[4]}); err != nil {
				return err
			}
		}
	}
	return nil
}

func (a *Accounts) rowsOf(sheet, prefix string) (rows map[string][]int64, err error) {
	rows, db := map[string][]int64{}, a.db.Load()
	if client := a.redis.Load(); client != nil {
		if rows, err = client.Counts(sheet, prefix, func(node string) bool { return node != db.Node() }); err != nil {
			return nil, err
		}
	}
	return rows, db.EachRows(sheet, prefix, func(own map[string][]int64) error {
		for name, counts := range own {
			rows[name] = record.AddCounts(rows[name], counts)
		}
		return nil
	})
}
