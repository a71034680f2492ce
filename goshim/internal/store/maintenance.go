package store

import (
	"errors"
	"time"

	"go.uber.org/zap"

	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/store/redis"
)

func (s *Store) maintain() {
	usage, lapses := time.NewTicker(usageInterval), time.NewTicker(time.Minute)
	defer usage.Stop()
	defer lapses.Stop()
	for {
		select {
		case <-s.stop:
			return
		case <-usage.C:
			s.reportKeyUse()
			if err := s.storeUsage(); err != nil {
				log().Error("storing the routes' traffic", zap.Error(err))
			}
		case <-lapses.C:
			// These have no effect any more, so one that stays does no harm.
			_, err := s.Write(s.Revocations.DropLapsed(), nil)
			_, sharesErr := s.Write(s.Routes.DropEndedShares(), nil)
			_, namesErr := s.Write(s.Routes.ForgetNames(), nil)
			_, signInsErr := s.Write(s.Revocations.DropExpiredSignIns(), nil)
			if err := errors.Join(err, sharesErr, namesErr, signInsErr, s.dropOldDeletions()); err != nil {
				log().Debug("dropping lapsed records", zap.Error(err))
			}
		}
	}
}

func (s *Store) dropOldDeletions() error {
	if s.db.Load() == nil {
		return nil
	}
	oldest, err := bridge.OldestDeletionToKeep()
	if err != nil {
		return err
	}
	s.writing.Lock()
	defer s.writing.Unlock()
	old, err := s.db.Load().DeletionsBefore(oldest, redis.BatchSize)
	if err != nil || len(old) == 0 {
		return err
	}
	if replica := s.replica.Load(); replica != nil {
		if err := replica.forget(old); err != nil {
			return err
		}
	}
	return s.db.Load().DropDeletions(old)
}
