package store

import (
	"errors"
	"slices"

	"go.uber.org/zap"

	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/store/disk"
	"tidepool.test/auth/goshim/internal/store/record"
	"tidepool.test/auth/goshim/internal/store/redis"
)

// catchUp applies what other nodes have written. The caller holds p.writing.
func (p *replica) catchUp() error {
	if err := p.failure(); err != nil {
		return err
	}
	err := p.readLog()
	if errors.Is(err, redis.ErrGap) {
		p.isInStep = false
		err = p.mergeAll()
	}
	if err == nil {
		err = p.boundReplaced()
	}
	if err == nil || errors.Is(err, redis.ErrMoved) || p.failure() != nil {
		p.problem.Store(nil)
	} else if before := p.problem.Swap(&err); before == nil || (*before).Error() != err.Error() {
		log().Error("this node cannot follow Redis; it keeps the routes and revocations that it has", zap.Error(err))
	}
	return err
}

func (p *replica) readLog() error {
	if !p.isInStep {
		return redis.ErrGap
	}
	// Bounded, since busy writers elsewhere may never let it reach the end.
	for range 20 {
		records, next, err := p.redis.Changes(p.head)
		if err != nil || next == p.head {
			return err
		}
		isRedisBehind, err := p.merge(records)
		if err != nil {
			return err
		}
		if isRedisBehind {
			return redis.ErrGap
		}
		p.head = next
	}
	return nil
}

// mergeAll takes from Redis all that is newer there, and gives it all that is newer here.
func (p *replica) mergeAll() error {
	remote, head, err := p.takeAll()
	if err != nil {
		return err
	}
	p.hasMerged.Store(true)
	head, given, err := p.giveMissing(remote, head)
	if err != nil {
		return err
	}
	p.head = head
	p.owesUsage.Store(true)
	if given > 0 {
		log().Info("gave Redis the records that it lacked", zap.Int("records", given))
		if head == "" {
			// Another node got in first. An empty Redis would look just like this head.
			return redis.ErrMoved
		}
	}
	p.db.Load().SetMeta(disk.Joined, "1")
	p.db.Load().SetMeta(disk.Followed, p.redis.Address())
	p.isJoining = false
	if err := p.keep(nil); err != nil {
		return err
	}
	plan, err := p.writeOnce(p.Routes.Reconcile(), redis.Urgent)
	p.isInStep = err == nil
	if p.isInStep && len(plan.Warnings) > 0 {
		log().Error("this node's routes and Redis's were in conflict", zap.Strings("changes", plan.Warnings))
	}
	return err
}

// takeAll merges every record of Redis's, and returns their stamps and the head from before the first.
func (p *replica) takeAll() (stamps map[string]int64, head string, err error) {
	stamps = map[string]int64{}
	var watermark []record.Record
	head, err = p.redis.Each(func(records []record.Record) error {
		var others []record.Record
		for _, one := range records {
			stamps[one.Key] = one.Stamp
			if one.Key == record.WatermarkKey {
				watermark = []record.Record{one}
			} else {
				others = append(others, one)
			}
		}
		// What Redis is then behind on goes to it afterwards.
		_, err := p.merge(others)
		return err
	})
	if err == nil && watermark != nil {
		err = p.dropMissed(stamps, watermark[0])
	}
	// Last, since a node that has the watermark counts as never having been away.
	if err == nil {
		_, err = p.merge(watermark)
	}
	if err == nil {
		err = p.boundOldDeletions()
	}
	return stamps, head, err
}

// stampsOf picks those that are about these records.
func stampsOf(records []record.Record, stamps map[string]int64) map[string]int64 {
	picked := map[string]int64{}
	for _, one := range records {
		if stamp, ok := stamps[one.Key]; ok {
			picked[one.Key] = stamp
		}
	}
	return picked
}

// giveMissing sends Redis the records that it lacks, by the stamps that it has. It returns the head
// up to which this node knows the log, which its own writes extend unless another node's come between.
func (p *replica) giveMissing(stamps map[string]int64, head string) (_ string, given int, err error) {
	err = p.db.Load().EachWithDeletions(func(own []record.Record) error {
		missing, err := bridge.MissingFromStore(own, stampsOf(own, stamps))
		if err != nil || len(missing) == 0 {
			return err
		}
		given += len(missing)
		before, after, err := p.redis.Store(redis.AnyHead, missing, redis.Urgent)
		if err == nil && before == head {
			head = after
		}
		return err
	})
	return head, given, err
}

// merge keeps those of Redis's records that win over this node's own.
func (p *replica) merge(received []record.Record) (isRedisBehind bool, err error) {
	if len(received) == 0 {
		return false, nil
	}
	own, err := p.db.Load().Latest(received)
	if err != nil {
		return false, err
	}
	plan, err := bridge.PlanMerge(own, received, p.isJoining)
	if err != nil {
		return false, err
	}
	for _, one := range own {
		if slices.Contains(plan.Replaced, one.Key) {
			log().Warn("Redis has another route of this name, which replaces this node's", zap.String("record", one.Key))
			p.replaced = append(p.replaced, one)
		}
	}
	if len(plan.Records) == 0 {
		return false, nil
	}
	return plan.IsStoreBehind, p.keep(plan.Records)
}
