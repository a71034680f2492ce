package accounts

import (
	"maps"
	"slices"
	"strings"

	"go.uber.org/zap"

	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/store/record"
	"tidepool.test/auth/goshim/internal/store/redis"
)

// BeginCounting is for a config that has a quota or a meter, before it lets a request pass.
func (a *Accounts) BeginCounting() {
	if a.isCounting.Swap(true) {
		return
	}
	a.sharing.Lock()
	defer a.sharing.Unlock()
	// If it fails, share tries again.
	_ = a.recoverFrom(a.redis.Load())
}

// recoverFrom takes back the counts that a state folder from an older backup lacks. Redis keeps a node's
// highest totals, so new usage would otherwise be free until it had reached them again.
// It runs once for each Redis, before that is sent any version. The caller holds a.sharing.
func (a *Accounts) recoverFrom(client *redis.Client) error {
	db := a.db.Load()
	if client == nil || db == nil || client == a.recoveredFrom {
		return nil
	}
	stored, err := db.Sheets()
	// Asking takes a command for each day that is kept, which a node that counts nothing is spared.
	if err != nil || len(stored) == 0 && !a.isCounting.Load() {
		return err
	}
	if err := client.Failure(); err != nil {
		return err
	}
	inUse, err := bridge.SheetsInUse()
	if err != nil {
		return err
	}
	shared, err := client.Versions(db.Node(), inUse)
	if err != nil {
		return err
	}
	versions := map[string]uint64{}
	for _, sheet := range stored {
		versions[sheet.Name] = sheet.Version
	}
	for index, sheet := range inUse {
		if shared[index] <= versions[sheet.Name] {
			continue
		}
		log().Warn("the state folder is older than this node's counts in Redis, so it takes those", zap.String("sheet", sheet.Name))
		if sheet.Rows, err = client.Counts(sheet.Name, "", func(node string) bool { return node == db.Node() }); err != nil {
			return err
		}
		if err := a.raiseTo(sheet); err != nil {
			return err
		}
	}
	a.recoveredFrom = client
	return nil
}

// raiseTo adds to the disk and the ledger whatever the sheet has more than they do.
func (a *Accounts) raiseTo(sheet record.Sheet) error {
	if err := a.save(); err != nil {
		return err
	}
	a.saving.Lock()
	defer a.saving.Unlock()
	if a.isClosed {
		return nil
	}
	maps.DeleteFunc(sheet.Rows, func(_ string, counts []int64) bool { return len(counts) == 0 })
	for row, counts := range sheet.Rows {
		sheet.Rows[row] = sheet.Own(counts)
	}
	err := a.db.Load().EachRows(sheet.Name, "", func(stored map[string][]int64) error {
		for row, has := range stored {
			lacks := sheet.Rows[row]
			for index := range min(len(has), len(lacks)) {
				lacks[index] = max(0, lacks[index]-has[index])
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	maps.DeleteFunc(sheet.Rows, func(_ string, lacks []int64) bool { return slices.Max(lacks) == 0 })
	if _, err := a.db.Load().AddCounts([]record.Sheet{sheet}, nil); err != nil || !strings.HasPrefix(sheet.Name, record.QuotaSheets) {
		return err
	}
	return a.core.Load(sheet)
}
