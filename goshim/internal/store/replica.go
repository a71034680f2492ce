package store

import (
	"errors"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/store/disk"
	"tidepool.test/auth/goshim/internal/store/record"
	"tidepool.test/auth/goshim/internal/store/redis"
)

const (
	// A Redis that was emptied sends no message, so it is looked at this often.
	checkInterval = 500 * time.Millisecond
	retryInterval = 100 * time.Millisecond
	// contentionLimit is how long a write keeps trying while other nodes get in first.
	contentionLimit = 10 * time.Second
)

// replica moves records between the state file and one Redis, to keep them alike. The core says which.
type replica struct {
	*Store
	redis *redis.Client
	node  string

	// These are guarded by Store.writing. head is how far the log has been read, if isInStep.
	users     int
	head      string
	isInStep  bool
	isJoining bool
	// replaced are this node's routes that others of the same name have replaced in the merge under way.
	replaced []record.Record

	// problem is why the last attempt to catch up failed.
	problem atomic.Pointer[error]
	// owesUsage says that Redis may lack some of this node's totals.
	owesUsage atomic.Bool
}

// share keeps the store in Redis until leave. If Redis answers, the store has caught up when it returns.
func (s *Store) share(client *redis.Client) (*replica, error) {
	s.writing.Lock()
	defer s.writing.Unlock()
	if running := s.replicaOf(client); running != nil {
		running.users++
		return running, nil
	}
	fresh := &replica{Store: s, redis: client, node: s.db.Load().Node(), users: 1}
	if err := fresh.planJoin(); err != nil {
		return nil, err
	}
	s.replicas = append(s.replicas, fresh)
	s.replica.Store(fresh)
	s.Accounts.ShareThrough(client)
	// A failure is logged, and follow tries again.
	_ = fresh.catchUp()
	go fresh.follow()
	return fresh, nil
}

func (s *Store) replicaOf(client *redis.Client) *replica {
	for _, running := range s.replicas {
		if running.redis == client {
			return running
		}
	}
	return nil
}

func (p *replica) planJoin() error {
	db := p.db.Load()
	hasJoined := db.Meta(disk.Joined) != ""
	records, err := db.CountRecords()
	if err != nil {
		return err
	}
	plan, err := bridge.PlanJoin(hasJoined, db.Meta(disk.BeganEmpty) != "", records)
	if err != nil {
		return err
	}
	if plan.ForgetDeletions {
		db.ForgetDeletions()
	}
	if !hasJoined && !plan.IsFirstJoin {
		db.SetMeta(disk.BeganEmpty, "1")
	}
	p.isJoining = plan.IsFirstJoin
	return nil
}

func (p *replica) leave() {
	p.Accounts.Finish()
	p.reportKeyUse()
	if err := p.storeUsage(); err != nil {
		log().Error("storing the routes' traffic", zap.Error(err))
	}
	p.writing.Lock()
	defer p.writing.Unlock()
	p.users--
	if p.users > 0 {
		return
	}
	p.replicas = slices.DeleteFunc(p.replicas, func(own *replica) bool { return own == p })
	var last *replica
	var client *redis.Client
	if len(p.replicas) > 0 {
		// It has missed what was written while this one was in use.
		last = p.replicas[len(p.replicas)-1]
		last.isInStep, client = false, last.redis
	}
	p.replica.Store(last)
	p.Accounts.ShareThrough(client)
}

// SharingFailure says why the store, or a limit, is not in step with Redis. With no Redis it is nil.
func (s *Store) SharingFailure() error {
	replica := s.replica.Load()
	if err := replica.failure(); err != nil || replica == nil {
		return err
	}
	if problem := replica.problem.Load(); problem != nil {
		return *problem
	}
	return replica.redis.PartialFailure()
}

func (p *replica) failure() error {
	if p == nil {
		return nil
	}
	return p.redis.Failure()
}

func (p *replica) follow() {
	for previous := ""; ; {
		p.writing.Lock()
		if p.users == 0 || p.isClosed.Load() {
			p.writing.Unlock()
			return
		}
		err := p.catchUp()
		head, start := p.head, time.Now()
		p.writing.Unlock()
		if err == nil {
			err = p.redis.Await(head, checkInterval)
		}
		if p.problem.Load() != nil {
			time.Sleep(time.Second)
		} else if err != nil || (head == "" && previous == "") {
			// A log whose records are gone would wake this at once, over and over.
			time.Sleep(retryInterval - time.Since(start))
		}
		previous = head
	}
}

// write plans a change on all that Redis has, and stores it unless another node has written since.
func (p *replica) write(write bridge.Write) (plan bridge.Plan, err error) {
	for start := time.Now(); ; time.Sleep(rand.N(2 * time.Millisecond)) {
		if err = p.catchUp(); err == nil {
			plan, err = p.writeOnce(write, redis.Routine)
		}
		if !errors.Is(err, redis.ErrMoved) || time.Since(start) > contentionLimit {
			return plan, err
		}
	}
}

func (p *replica) writeOnce(write bridge.Write, urgency redis.Urgency) (bridge.Plan, error) {
	plan, err := p.plan(write)
	if err != nil || len(plan.Records) == 0 {
		return plan, err
	}
	head := p.head
	if write.To == p.Revocations.Object && !write.ReadsRecords() {
		// They conflict with nothing, so they need not wait their turn.
		head = redis.AnyHead
	}
	before, after, err := p.redis.Store(head, plan.Records, urgency || redis.Urgency(plan.IsUrgent))
	if err == nil {
		err = p.keep(plan.Records)
	}
	if known := p.head; err == nil && before == known {
		p.head = after
	} else if err == nil && (p.readLog() != nil || p.head == known) {
		// A Redis that fell back to the known head would hide that it has lost this write.
		p.isInStep = false
	}
	return plan, err
}
