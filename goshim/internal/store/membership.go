package store

import (
	"errors"
	"sync"
	"time"

	"go.uber.org/zap"

	"tidepool.test/auth/goshim/internal/store/redis"
)

// Requests wait this long at most for a load to end. Beyond that, the load may be waiting for them.
const longestLoad = 5 * time.Second

// Membership is one config's use of a Redis. A nil Membership is that of a config with none.
type Membership struct {
	// caughtUp is closed once requests need not wait for Redis's records any longer.
	caughtUp chan struct{}
	// settled is closed once the config has joined, or never will. The other fields are set by then.
	settled chan struct{}
	replica *replica
	err     error
}

// Join keeps the store in Redis until Leave. A load that fails must change nothing, so the merge
// with a new Redis waits for hasLoaded, which blocks until that is known.
func (s *Store) Join(client *redis.Client, hasLoaded func() bool) (*Membership, error) {
	isShared, err := s.prepareToJoin(client)
	if err != nil {
		return nil, err
	}
	m := &Membership{caughtUp: make(chan struct{}), settled: make(chan struct{})}
	letRequestsPass := sync.OnceFunc(func() { close(m.caughtUp) })
	if isShared {
		// The old config leaves as soon as this one is active, and there must be no gap.
		m.replica, m.err = s.share(client)
		letRequestsPass()
		close(m.settled)
		return m, m.err
	}
	if !client.Answers() {
		letRequestsPass()
	}
	go func() {
		defer close(m.settled)
		defer letRequestsPass()
		overdue := time.AfterFunc(longestLoad, letRequestsPass)
		succeeded := hasLoaded()
		overdue.Stop()
		if !succeeded {
			m.err = errors.New("the config is no longer in use")
			return
		}
		client.Start()
		m.replica, m.err = s.share(client)
		if m.err != nil {
			log().Error("this node cannot follow Redis; the API answers 503 until Caddy is restarted", zap.Error(m.err))
		}
	}()
	return m, nil
}

func (s *Store) prepareToJoin(client *redis.Client) (isShared bool, err error) {
	err = s.EnsureFile()
	s.writing.Lock()
	defer s.writing.Unlock()
	return s.replicaOf(client) != nil, err
}

// AwaitRecords is for requests. Before the first merge, a token that other nodes have revoked would pass.
func (m *Membership) AwaitRecords() {
	if m != nil {
		<-m.caughtUp
	}
}

// AwaitJoin is for the API. Before the join, a write would reach this node alone.
func (m *Membership) AwaitJoin() error {
	if m == nil {
		return nil
	}
	<-m.settled
	return m.err
}

// Leave is for a config that has ended.
func (m *Membership) Leave() {
	if m != nil && m.AwaitJoin() == nil {
		m.replica.leave()
	}
}
