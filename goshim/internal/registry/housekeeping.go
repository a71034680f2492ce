package registry

import (
	"errors"
	"time"

	"go.uber.org/zap"

	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/shared"
)

func (r *Registry) keepHouse() {
	usage, lapses := time.NewTicker(usageInterval), time.NewTicker(time.Minute)
	defer usage.Stop()
	defer lapses.Stop()
	for {
		select {
		case <-r.stop:
			return
		case <-usage.C:
			if err := r.storeUsage(); err != nil {
				log().Error("storing the routes' traffic", zap.Error(err))
			}
		case <-lapses.C:
			// These have no effect any more, so one that stays does no harm.
			_, err := r.Write(r.Revocations, bridge.Command{Name: "plan_lapsed_revocations"}, nil)
			if err := errors.Join(err, r.dropOldDeletions()); err != nil {
				log().Debug("dropping lapsed records", zap.Error(err))
			}
		}
	}
}

func (r *Registry) dropOldDeletions() error {
	r.writing.Lock()
	defer r.writing.Unlock()
	dropped, err := r.db.Load().DropOldDeletions(shared.BatchSize)
	if replica := r.replica.Load(); replica != nil && len(dropped) > 0 && err == nil {
		return replica.redis.Forget(dropped)
	}
	return err
}
