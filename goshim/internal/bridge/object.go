// Package bridge is the only code that knows the core's ABI. The build tag tidepool_native links
// the core through cgo; without it, the committed .wasm runs under wazero.
package bridge

import (
	"encoding/json"
	"fmt"
	"runtime"
	"sync/atomic"
	"time"
)

// Object is one of the core's objects, with a copy in each instance of its Home. Its handles are
// freed once it is unreachable, because Caddy cleans a config up while its requests still run.
type Object struct {
	home   Home
	spec   []byte
	links  []*Object
	copies []objectCopy
	// restore brings a new copy up to date, as after a trap.
	restore atomic.Pointer[Restore]
}

// objectCopy is guarded by its cell, and good for as long as the cell holds that instance.
type objectCopy struct {
	instance *instance
	handle   uint64
}

// Restore replays, through run, the commands that gave an object its present state.
type Restore func(run func(Command) error) error

// Open makes an object of the given kind. Its links must live in the same Home.
func (h Home) Open(kind string, spec any, links ...*Object) (*Object, error) {
	encoded, err := json.Marshal(map[string]any{kind: spec})
	if err != nil {
		return nil, err
	}
	o := &Object{home: h, spec: encoded, links: links, copies: make([]objectCopy, len(h))}
	runtime.AddCleanup(o, h.closeCopies, o.copies)
	c := h[0]
	c.lock()
	defer c.unlock()
	if _, err := o.handleIn(c); err != nil {
		return nil, err
	}
	return o, nil
}

// SetRestore says how a new copy gets the state that commands have given this object.
func (o *Object) SetRestore(restore Restore) { o.restore.Store(&restore) }

// Ask puts one message of the request path to any copy, and appends the reply to reply. hint is
// the caller's memory of which copy was free.
func (o *Object) Ask(hint *int, now int64, message, reply []byte) ([]byte, error) {
	c := o.home.acquire(hint)
	defer c.unlock()
	return o.askIn(c, now, message, reply)
}

// Hold gives the caller sole use of an object that has one copy, until Release.
func (o *Object) Hold() { o.home[0].mutex.Lock() }

// Release ends a Hold.
func (o *Object) Release() { o.home[0].mutex.Unlock() }

// AskHeld is Ask, between Hold and Release.
func (o *Object) AskHeld(now int64, message, reply []byte) ([]byte, error) {
	return o.askIn(o.home[0], now, message, reply)
}

func (o *Object) askIn(c *cell, now int64, message, reply []byte) ([]byte, error) {
	handle, err := o.handleIn(c)
	if err != nil {
		return nil, err
	}
	reply, err = c.instance.ask(handle, now, message, reply)
	runtime.KeepAlive(o)
	return reply, c.survive(err)
}

// Run runs a command on any copy of the object and of the further links.
func (o *Object) Run(command Command, result any, links ...*Object) error {
	return o.home.run(command, result, append([]*Object{o}, links...))
}

// Change runs a command on every copy, and returns once all have it. If the first copy refuses
// it, no other is asked. accepted runs once the first has taken it.
func (o *Object) Change(command Command, result any, accepted func()) error {
	for _, c := range o.home {
		c.lock()
		var err error
		if c.index == 0 || o.hasCopyIn(c) {
			err = c.run(command, result, []*Object{o})
		}
		if c.index == 0 && err == nil && accepted != nil {
			accepted()
		} else if c.index > 0 && err != nil {
			// It must not answer from old state. Its replacement is restored on first use.
			c.discard()
			err = nil
		}
		c.unlock()
		if err != nil {
			return err
		}
	}
	return nil
}

// Load replaces the object's contents with a document, unless the core refuses it.
func (o *Object) Load(document []byte, result any) error {
	load := Command{Name: "load", Data: document}
	return o.Change(load, result, func() {
		o.SetRestore(func(run func(Command) error) error { return run(load) })
	})
}

// Warm makes every copy now, so that no request waits for one.
func (o *Object) Warm() error {
	for _, c := range o.home {
		c.lock()
		_, err := o.handleIn(c)
		c.unlock()
		if err != nil {
			return err
		}
	}
	return nil
}

func (o *Object) hasCopyIn(c *cell) bool {
	return c.instance != nil && o.copies[c.index].instance == c.instance
}

func (o *Object) handleIn(c *cell) (uint64, error) {
	if o.hasCopyIn(c) {
		return o.copies[c.index].handle, nil
	}
	links, err := c.handles(o.links)
	if err != nil {
		return 0, err
	}
	var handle uint64
	reply, err := c.instance.open(links, o.spec)
	if err := decodeReply(reply, c.survive(err), &handle); err != nil {
		return 0, err
	}
	if restore := o.restore.Load(); restore != nil {
		err := (*restore)(func(command Command) error { return c.send(command, nil, []uint64{handle}, time.Now()) })
		if err != nil {
			if c.instance != nil {
				_ = c.survive(c.instance.close(handle))
			}
			return 0, fmt.Errorf("restoring the core's state: %w", err)
		}
	}
	o.copies[c.index] = objectCopy{c.instance, handle}
	return handle, nil
}
