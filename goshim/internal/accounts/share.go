package accounts

import (
	"strconv"
	"time"

	"go.uber.org/zap"

	"tidepool.test/auth/goshim/internal/store/record"
	"tidepool.test/auth/goshim/internal/store/redis"
)

const (
	shareInterval = 250 * time.Millisecond
	// A Redis that has lost some counts says nothing, so its versions are compared this often.
	checkInterval   = 2 * time.Second
	renewalInterval = redis.Lease / 4
	maxUnshared     = 100
)

func (a *Accounts) keepShared() {
	checkedAt := time.Now()
	a.every(shareInterval, func() {
		checks := a.owesCheck.Swap(false) || time.Since(checkedAt) >= checkInterval
		if checks {
			checkedAt = time.Now()
		}
		// An outage is logged elsewhere, and the next check finds what it has held back.
		if err := a.share(checks); err != nil {
			log().Debug("giving Redis this node's usage", zap.Error(err))
		}
	})
}

// share sends Redis the saved changes. If it checks, it also sends whole any sheet of which Redis has another version.
func (a *Accounts) share(checks bool) error {
	a.sharing.Lock()
	defer a.sharing.Unlock()
	client, db := a.redis.Load(), a.db.Load()
	if err := a.recoverFrom(client); err != nil {
		return err
	}
	changes, sheets, err := a.takeUnshared(checks && client != nil)
	if client == nil || db == nil || err != nil {
		return err
	}
	for _, changed := range changes {
		if err := client.RaiseTotals(db.Node(), changed); err != nil {
			return err
		}
		if err := client.SetVersion(db.Node(), changed, strconv.FormatUint(changed.Version-1, 10)); err != nil {
			return err
		}
	}
	versions, err := client.Versions(db.Node(), sheets)
	for index, version := range versions {
		sheet := sheets[index]
		if version == sheet.Version {
			continue
		}
		a.owesRenewal.Store(true)
		if err := db.EachRows(sheet.Name, "", func(rows map[string][]int64) error {
			return client.RaiseTotals(db.Node(), record.Sheet{Name: sheet.Name, Expires: sheet.Expires, Rows: rows})
		}); err != nil {
			return err
		}
		if err := client.SetVersion(db.Node(), sheet, redis.AnyVersion); err != nil {
			return err
		}
	}
	return err
}

// takeUnshared returns the changes and, if asked, the versions that Redis should have after them.
func (a *Accounts) takeUnshared(withVersions bool) (changes, sheets []record.Sheet, err error) {
	a.saving.Lock()
	defer a.saving.Unlock()
	changes, a.unshared = a.unshared, nil
	if !withVersions || a.isClosed {
		return changes, nil, nil
	}
	all, err := a.db.Load().Sheets()
	for _, sheet := range all {
		// Redis drops the others by itself, and its clock may be ahead.
		if time.Until(time.Unix(sheet.Expires, 0)) > time.Hour {
			sheets = append(sheets, sheet)
		}
	}
	return changes, sheets, err
}

func (a *Accounts) keepReservations() {
	renewedAt := time.Now()
	a.every(shareInterval, func() {
		client := a.redis.Load()
		isAfterOutage := client != nil && client.Failure() == nil && a.owesRenewal.Swap(false)
		if !isAfterOutage && time.Since(renewedAt) < renewalInterval {
			return
		}
		renewedAt = time.Now()
		if err := a.renew(isAfterOutage); err != nil {
			a.owesRenewal.Store(true)
		}
	})
}

// renew also runs with no Redis, since the ledger then forgets the reservations that have ended.
func (a *Accounts) renew(isAfterOutage bool) error {
	a.renewing.Lock()
	defer a.renewing.Unlock()
	batches, err := a.core.Renewals(isAfterOutage)
	client := a.redis.Load()
	for _, updates := range batches {
		if client != nil && err == nil {
			_, err = client.Update(a.db.Load().Node(), updates)
		}
	}
	return err
}
