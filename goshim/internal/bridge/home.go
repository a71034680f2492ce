package bridge

import (
	"errors"
	"runtime"
	"sync"
	"time"
)

// Home is a set of instances of the core, each with its own copy of the objects opened there.
type Home []*cell

// cell holds one instance, which is made on first use and again after a trap.
type cell struct {
	mutex         sync.Mutex
	instance      *instance
	index         int
	isInterpreted bool
	_             [104]byte // keeps neighbours' mutexes off this cache line
}

// errTrapped marks an instance whose memory can no longer be trusted.
var errTrapped = errors.New("the core trapped")

// Pool is the home of whatever can be copied freely: gates and their keys.
var Pool = sync.OnceValue(func() Home { return newHome(poolSize()) })

// NewHome makes a home with one instance, for state that must have one owner.
func NewHome() Home { return newHome(1) }

func newHome(size int) Home {
	home := make(Home, size)
	for index := range home {
		home[index] = &cell{index: index, instance: sharedInstance}
	}
	return home
}

// acquire locks a free cell if there is one, starting with the one that was free last time.
func (h Home) acquire(hint *int) *cell {
	if sharedInstance != nil {
		return h[0]
	}
	first := *hint % len(h)
	for offset := range h {
		if c := h[(first+offset)%len(h)]; c.mutex.TryLock() {
			if len(h) > 1 {
				*hint = c.index
			}
			return c
		}
	}
	h[first].mutex.Lock()
	return h[first]
}

func (h Home) run(command Command, result any, links []*Object) error {
	var hint int
	c := h.acquire(&hint)
	defer c.unlock()
	return c.run(command, result, links)
}

func (h Home) closeCopies(copies []objectCopy) {
	for _, c := range h {
		c.lock()
		if own := copies[c.index]; own.instance != nil && own.instance == c.instance {
			_ = c.survive(c.instance.close(own.handle))
		}
		c.unlock()
	}
}

// The native core does its own locking.
func (c *cell) lock() {
	if sharedInstance == nil {
		c.mutex.Lock()
	}
}

func (c *cell) unlock() {
	if sharedInstance == nil {
		c.mutex.Unlock()
	}
}

func (c *cell) run(command Command, result any, links []*Object) error {
	handles, err := c.handles(links)
	if err != nil {
		return err
	}
	defer runtime.KeepAlive(links)
	return c.send(command, result, handles, time.Now())
}

func (c *cell) send(command Command, result any, handles []uint64, now time.Time) error {
	encoded, err := command.encode()
	if err != nil {
		return err
	}
	reply, err := c.instance.command(handles, now.UnixNano(), encoded, command.Data)
	return decodeReply(reply, c.survive(err), result)
}

// handles makes sure that the cell has an instance, and a copy of each object.
func (c *cell) handles(objects []*Object) (handles []uint64, err error) {
	if c.instance == nil {
		if c.instance, err = newInstance(c.isInterpreted); err != nil {
			return nil, err
		}
	}
	handles = make([]uint64, len(objects))
	for index, o := range objects {
		if handles[index], err = o.handleIn(c); err != nil {
			return nil, err
		}
	}
	return handles, nil
}

// survive passes err on, and discards the instance if it trapped.
func (c *cell) survive(err error) error {
	if err != nil && errors.Is(err, errTrapped) {
		c.discard()
	}
	return err
}

func (c *cell) discard() {
	if c.instance != nil && c.instance != sharedInstance {
		c.instance.discard()
		c.instance = nil
	}
}
