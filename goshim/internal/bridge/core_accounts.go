package bridge

import (
	"encoding/json"

	"tidepool.test/auth/goshim/internal/store/record"
)

// Accounts are one state folder's quotas, running calls and usage, under a Number of the host's choice in the Ledger.
type Accounts struct {
	Ledger *Object
	Number uint32
}

func (a Accounts) command(action string) command {
	return command{name: "accounts", args: members{"number": a.Number, "action": action}}
}

func (a Accounts) do(c command) error {
	_, err := run[any](c, a.Ledger)
	return err
}

// Fill makes the accounts anew, with the stored quotas that each gives it. Unless fresh is nil, it fills that copy of the ledger.
func (a Accounts) Fill(fresh *Fresh, each func(load func(record.Sheet) error) error) error {
	do := a.do
	if fresh != nil {
		do = fresh.run
	}
	if err := do(a.command("open")); err != nil {
		return err
	}
	return each(func(quotas record.Sheet) error { return do(a.load(quotas)) })
}

// Load adds counts that have been stored to the quotas.
func (a Accounts) Load(quotas record.Sheet) error { return a.do(a.load(quotas)) }

func (a Accounts) load(quotas record.Sheet) command {
	c := a.command("load")
	c.data, c.err = json.Marshal(quotas)
	return c
}

// SheetsInUse lists all that count now or can be exported, whether or not any node has them.
func SheetsInUse() ([]record.Sheet, error) {
	return run[[]record.Sheet](command{name: "sheets_in_use"})
}

// Unsaved is to be stored in one transaction.
type Unsaved struct {
	Additions []record.Sheet `json:"additions"`
	// Running is what the running calls have used. It is nil if that has not changed.
	Running []record.Sheet `json:"running"`
}

// TakeUnsaved returns what has changed since it was last called.
func (a Accounts) TakeUnsaved() (Unsaved, error) {
	return run[Unsaved](a.command("take_unsaved"), a.Ledger)
}

// Renewals keep the running calls' reservations from lapsing in Redis. After an outage they also clear those that have ended.
func (a Accounts) Renewals(isAfterOutage bool) ([]Updates, error) {
	if isAfterOutage {
		return run[[]Updates](a.command("renew_after_outage"), a.Ledger)
	}
	return run[[]Updates](a.command("renew"), a.Ledger)
}

// EndCalls settles the running calls by what they last reported.
func (a Accounts) EndCalls() error { return a.do(a.command("end_calls")) }

// Close drops the accounts, and whatever is unsaved.
func (a Accounts) Close() error { return a.do(a.command("close")) }

// Export is what GET /usage is to read: the rows of these sheets that start with Prefix.
type Export struct {
	Sheets []string `json:"sheets"`
	Prefix string   `json:"prefix"`
	IsCSV  bool     `json:"is_csv"`
}

// PlanExport checks the query of GET /usage.
func PlanExport(query map[string]string) (Export, error) {
	return run[Export](withJSON("plan_export", query))
}

// OwnAmountRequest is a call below /callers/WHO/limits/NAME.
type OwnAmountRequest struct {
	// Action is put, delete or reset.
	Action string  `json:"action"`
	Who    string  `json:"who"`
	Name   string  `json:"name"`
	Issuer *string `json:"issuer"`
	// IsKnown says that the config has a limit or quota of that name. Amounts is from its gate's Description.
	IsKnown bool            `json:"is_known"`
	Amounts json.RawMessage `json:"amounts"`
}

// ChangeOwnAmount is its write. The edge knows the config's issuers.
func ChangeOwnAmount(edge *Object, request OwnAmountRequest, body []byte) Write {
	return Write{edge, command{name: "plan_own_amount", args: request, data: body}}
}
