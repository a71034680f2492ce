package store

import (
	"bytes"

	"go.uber.org/zap"

	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/store/disk"
	"tidepool.test/auth/goshim/internal/store/record"
	"tidepool.test/auth/goshim/internal/store/redis"
)

// forget drops old deletions from Redis, once its watermark says so. The caller holds p.writing.
func (p *replica) forget(deletions []record.Record) error {
	if err := p.catchUp(); err != nil {
		return err
	}
	own, err := p.ownWatermark()
	if err != nil {
		return err
	}
	raised, err := bridge.PlanWatermark(deletions, own)
	if err != nil {
		return err
	}
	if raised != nil {
		// This node hears of it as the others do.
		if _, _, err := p.redis.Store(redis.AnyHead, []record.Record{*raised}, redis.Urgent); err != nil {
			return err
		}
	}
	return p.redis.Forget(deletions)
}

// dropMissed deletes the routes whose deletions Redis has forgotten while this node was away.
// stamps are those of all that Redis has.
func (p *replica) dropMissed(stamps map[string]int64, watermark record.Record) error {
	db := p.db.Load()
	// What another Redis lacks, it may never have had.
	if followed := db.Meta(disk.Followed); p.isJoining || (followed != "" && followed != p.redis.Address()) {
		return nil
	}
	own, err := p.ownWatermark()
	if err != nil || (own != nil && bytes.Equal(own.Value, watermark.Value)) {
		return err
	}
	var missed []record.Record
	err = db.Each("", func(records []record.Record) error {
		more, err := bridge.MissedDeletions(records, stampsOf(records, stamps), own, watermark)
		missed = append(missed, more...)
		return err
	})
	if err != nil || len(missed) == 0 {
		return err
	}
	for _, deletion := range missed {
		log().Info("the other nodes have deleted a record while this one was away", zap.String("record", deletion.Key))
	}
	return p.keep(missed)
}

func (p *replica) ownWatermark() (*record.Record, error) {
	own, err := p.db.Load().Latest([]record.Record{{Key: record.WatermarkKey}})
	if len(own) == 0 {
		return nil, err
	}
	return &own[0], err
}
