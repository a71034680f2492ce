package accounts

import (
	"time"

	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/store/redis"
)

// Ask has Redis, if there is one, and the ledger do a task that NeedsAccounts.
func (a *Accounts) Ask(c *bridge.Call, q bridge.LedgerQuestion, now time.Time, maxKeys int) (*bridge.LedgerAnswer, error) {
	defer a.hasNews.Store(true)
	q.Accounts, q.MaxKeys = a.core.Number, maxKeys
	client := a.redis.Load()
	if client == nil {
		return a.limiter.Ask(c, q, now, maxKeys)
	}
	a.renewing.RLock()
	defer a.renewing.RUnlock()

	// 1. A caller whom this node knows to be over a quota costs Redis nothing, and touches no shared rate.
	q.IsPlanning = true
	answer, err := a.limiter.Ask(c, q, now, maxKeys)

	// 2. The rates. Those in tokens tell how much can be reserved.
	var receipt redis.Receipt
	if err == nil && answer.IsPlan {
		if receipt = client.Charge(q.Task, maxKeys); len(receipt.Debts) > 0 {
			q.SharedDebts = receipt.Debts
			answer, err = a.limiter.Ask(c, q, now, maxKeys)
		}
	}

	// 3. The quotas and reservations, and then the verdict.
	if err == nil && answer.IsPlan {
		q.IsPlanning, q.StoreReply = false, a.update(client, answer.Updates)
		answer, err = a.limiter.Ask(c, q, now, maxKeys)
	}
	if err != nil || answer.Refusal != nil {
		receipt.Refund()
	}
	if err != nil {
		return nil, err
	}

	// 4. What a call has spent, before it gives back its reservations.
	client.Charge(answer.Spent, maxKeys)
	a.update(client, answer.Updates)
	return answer, nil
}

// update returns nothing if Redis has not answered. The ledger then counts on by itself.
func (a *Accounts) update(client *redis.Client, updates bridge.Updates) []int64 {
	if updates.JSON == "" {
		return nil
	}
	reply, err := client.Update(a.db.Load().Node(), updates)
	if err != nil {
		a.noteMissedUpdate()
		return nil
	}
	return reply
}

func (a *Accounts) noteMissedUpdate() {
	a.owesRenewal.Store(true)
	a.owesCheck.Store(true)
}
