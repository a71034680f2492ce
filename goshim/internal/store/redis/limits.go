package redis

import (
	"cmp"
	"encoding/hex"
	"slices"
	"time"

	"tidepool.test/auth/goshim/internal/bridge"
)

// Receipt is what a request has been charged so far.
type Receipt struct {
	// Debts are what Redis found in the buckets, for the ledger.
	Debts []bridge.Debt

	client     *Client
	refundable []*job
}

// Charge makes a task's charges. The local ledger then gives the verdict by the debts, and is up to
// date should Redis go away. A limit whose server has gone gets no debt, and so is the ledger's own.
// If the verdict is a refusal, call Refund.
func (c *Client) Charge(task bridge.Task, maxKeys int) Receipt {
	if c == nil {
		return Receipt{}
	}
	jobs, isProbe := c.jobsIn(task, maxKeys)
	if isProbe {
		return Receipt{}
	}
	receipt := Receipt{Debts: c.refusals.debtsOf(jobs), client: c}
	if len(receipt.Debts) > 0 {
		return receipt
	}
	// One after the other, so that a caller who is over their own limit never touches a shared one.
	lacksAnswer := false
	for index, j := range jobs {
		j.isRefundable = lacksAnswer || index < len(jobs)-1 || task.NeedsAccounts()
		c.queues[j.partition].Load().submit(j)
		if j.answeredAt == 0 {
			lacksAnswer = true
			continue
		}
		receipt.Debts = j.appendDebts(receipt.Debts)
		if j.isRefused() {
			c.refusals.remember(j)
			break
		}
		if j.isRefundable {
			receipt.refundable = append(receipt.refundable, j)
		}
	}
	return receipt
}

// Refund takes back the charges in other partitions than the one that refused.
func (r Receipt) Refund() {
	for _, j := range r.refundable {
		j.isRefund = true
		r.client.queues[j.partition].Load().submit(j)
	}
}

// MayHaveRoom reports that the local ledger cannot judge a probe: the debts that it has from partitions
// may hold charges that were refunded since.
func (c *Client) MayHaveRoom(probe bridge.Task) bool {
	if c == nil || !c.server.Load().layout.isTagged {
		return false
	}
	jobs, _ := c.jobsIn(probe, 0)
	return len(jobs) > 0 && len(c.refusals.debtsOf(jobs)) == 0
}

// jobsIn finds none in a task that is for this node alone. The narrowest limits come first.
func (c *Client) jobsIn(task bridge.Task, maxKeys int) (jobs []*job, isProbe bool) {
	charges, isProbe := task.SharedCharges()
	layout := &c.server.Load().layout
	for position, one := range charges {
		partition := layout.partitionOf(one.Key)
		index := slices.IndexFunc(jobs, func(j *job) bool { return j.partition == partition })
		if index < 0 {
			index, jobs = len(jobs), append(jobs, &job{partition: partition, maxKeys: maxKeys})
		}
		bucket := one.Name + ":" + hex.EncodeToString([]byte(one.Key))
		// A refusal that is remembered must not keep the whole verdict alive, with its credential.
		one.Name = bucket[:len(one.Name)]
		jobs[index].charges = append(jobs[index].charges, charge{Limit: one.Limit, bucket: bucket, position: position})
	}
	slices.SortStableFunc(jobs, func(a, b *job) int { return cmp.Compare(a.smallestBurst(), b.smallestBurst()) })
	return jobs, isProbe
}

func (j *job) appendDebts(debts []bridge.Debt) []bridge.Debt {
	for _, one := range j.charges {
		debts = append(debts, bridge.Debt{Charge: one.position, Owed: time.Duration(one.debt)})
	}
	return debts
}
