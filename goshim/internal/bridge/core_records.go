package bridge

import (
	"encoding/json"

	"tidepool.test/auth/goshim/internal/store/record"
)

// Write is a change to the Table or the Revocations. To make it, with no other write in between:
// Plan it, store the plan's records, and only then apply them, so that nothing takes effect that a
// crash would lose. At a start, apply all stored records, in any order. Both objects need the bounds.
type Write struct {
	To      *Object
	command command
}

// Plan is a change that the core has checked.
type Plan struct {
	// Resolve lists host names to add to the Fence's Resolved before planning again.
	Resolve []string `json:"resolve"`
	// Undated lists the names whose LatestIssue an import needs before it can be planned.
	Undated  []string        `json:"undated"`
	Records  []record.Record `json:"records"`
	Status   int             `json:"status"`
	Name     string          `json:"name"`
	Imported int             `json:"imported"`
	Warnings []string        `json:"warnings"`
	// Answer is the API's, where the plan alone decides it.
	Answer json.RawMessage `json:"answer"`
	// IsUrgent says that it ends someone's access, so that a full Redis must take it too.
	IsUrgent bool `json:"is_urgent"`
}

// Plan changes nothing.
func (w Write) Plan() (plan Plan, err error) {
	if w.ReadsRecords() {
		if w.command.args, err = w.command.readArgs(); err != nil {
			return plan, err
		}
	}
	return run[Plan](w.command, w.To)
}

// ReadsRecords reports that it edits what is stored, and so must be planned again if another node writes first.
func (w Write) ReadsRecords() bool { return w.command.readArgs != nil }

// Apply gives stored records to a new copy of the Table or the Revocations.
func (f Fresh) Apply(records []record.Record) error { return f.run(withJSON("apply", records)) }

// StampOverDeletions returns the planned records, stamped later than the deletions of their keys.
func StampOverDeletions(planned, deleted []record.Record) ([]record.Record, error) {
	return run[[]record.Record](withJSON("stamp_over_deletions", members{"planned": planned, "deleted": deleted}))
}

// JoinPlan is what a node does when it is given a Redis.
type JoinPlan struct {
	ForgetDeletions bool `json:"forget_deletions"`
	IsFirstJoin     bool `json:"is_first_join"`
}

// PlanJoin goes by the node's past, and its number of records.
func PlanJoin(hasJoined, beganEmpty bool, records uint64) (JoinPlan, error) {
	return run[JoinPlan](command{name: "plan_join", args: members{"has_joined": hasJoined, "began_empty": beganEmpty, "records": records}})
}

// MergePlan has the records to store and apply, and the keys of this node's routes that they replace.
type MergePlan struct {
	Records       []record.Record `json:"records"`
	Replaced      []string        `json:"replaced"`
	IsStoreBehind bool            `json:"is_store_behind"`
}

// PlanMerge picks those of Redis's records that win over this node's own.
func PlanMerge(own, received []record.Record, isFirstJoin bool) (MergePlan, error) {
	return run[MergePlan](withJSON("plan_merge", members{"own": own, "received": received, "is_first_join": isFirstJoin}))
}

// MissingFromStore picks the records to give a Redis that has these stamps, by key.
func MissingFromStore(own []record.Record, stamps map[string]int64) ([]record.Record, error) {
	return run[[]record.Record](withJSON("missing_from_store", members{"own": own, "stored": stamps}))
}

// OldestDeletionToKeep is a stamp. Older deletions may be forgotten.
func OldestDeletionToKeep() (int64, error) {
	return run[int64](command{name: "oldest_deletion_to_keep"})
}

// PlanWatermark returns the watermark that Redis must have before it forgets these deletions, or nil.
func PlanWatermark(deletions []record.Record, watermark *record.Record) (*record.Record, error) {
	return run[*record.Record](withJSON("plan_watermark", members{"deletions": deletions, "watermark": watermark}))
}

// MissedDeletions returns those that the other nodes have made and forgotten.
func MissedDeletions(own []record.Record, stamps map[string]int64, ownWatermark *record.Record, storedWatermark record.Record) ([]record.Record, error) {
	absence := members{"own": own, "stored": stamps, "own_watermark": ownWatermark, "stored_watermark": storedWatermark}
	return run[[]record.Record](withJSON("missed_deletions", absence))
}
