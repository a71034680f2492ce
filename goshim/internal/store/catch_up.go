package store

import (
	"sync"
	"time"
)

const (
	// catchUpPause bounds the calls to Redis that requests with made-up keys can cause.
	catchUpPause   = 20 * time.Millisecond
	longestCatchUp = 5 * time.Second
)

// sharedCatchUps lets any number of callers wait for one catch-up.
type sharedCatchUps struct {
	running sync.Mutex

	mutex sync.Mutex
	// next is closed at the end of the catch-up that has yet to start. It is nil if nobody waits for one.
	next chan struct{}
}

// AwaitNews returns once this node has what others had stored before the call, or cannot get it soon.
// Unlike catchUp, it is safe for anyone to cause.
func (s *Store) AwaitNews() {
	replica := s.replica.Load()
	if replica == nil || replica.failure() != nil || replica.problem.Load() != nil {
		return
	}
	select {
	case <-s.nextCatchUp():
	case <-time.After(longestCatchUp):
	}
}

func (s *Store) nextCatchUp() <-chan struct{} {
	c := &s.catchUps
	c.mutex.Lock()
	defer c.mutex.Unlock()
	if c.next == nil {
		c.next = make(chan struct{})
		go s.runNextCatchUp()
	}
	return c.next
}

func (s *Store) runNextCatchUp() {
	c := &s.catchUps
	c.running.Lock()
	defer c.running.Unlock()
	c.mutex.Lock()
	done := c.next
	c.next = nil
	c.mutex.Unlock()
	// A failure is logged, and the callers go on with what this node has.
	_ = s.catchUp()
	close(done)
	time.Sleep(catchUpPause)
}
