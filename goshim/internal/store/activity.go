package store

import (
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"tidepool.test/auth/goshim/internal/inflight"
	"tidepool.test/auth/goshim/internal/store/record"
)

// activities has an entry for each route that has been used. The garbage collector walks them all,
// many times a second under load, so each is few objects: a sync.Map would add two.
type activities struct {
	// changing is taken before mutex. A writer that waited for a snapshot on mutex would block every reader.
	changing sync.Mutex
	mutex    sync.RWMutex
	byName   map[string]*activity
}

// find returns nil for a route that has not been used.
func (all *activities) find(name string) *activity {
	all.mutex.RLock()
	defer all.mutex.RUnlock()
	return all.byName[name]
}

func (all *activities) findOrAdd(name string) *activity {
	if a := all.find(name); a != nil {
		return a
	}
	all.changing.Lock()
	defer all.changing.Unlock()
	all.mutex.Lock()
	defer all.mutex.Unlock()
	if all.byName == nil {
		all.byName = map[string]*activity{}
	}
	if all.byName[name] == nil {
		all.byName[strings.Clone(name)] = new(activity)
	}
	return all.byName[name]
}

func (all *activities) remove(name string) {
	all.changing.Lock()
	defer all.changing.Unlock()
	all.mutex.Lock()
	defer all.mutex.Unlock()
	delete(all.byName, name)
}

// snapshot is for walking them. Only a route's first request may wait for the copy.
func (all *activities) snapshot() map[string]*activity {
	all.changing.Lock()
	defer all.changing.Unlock()
	return maps.Clone(all.byName)
}

// activity is what runs through one route.
type activity struct {
	inflight.Usage
	requests inflight.Set[Destination]
	healthy  atomic.Pointer[bool]
	// upstreams has each address that the route has led to since it last changed. That is usually one.
	upstreams      []string
	firstUpstream  [1]string
	upstreamsMutex sync.Mutex
	// What the disk and Redis last got.
	storedActivity    int64
	storedConnections int
}

func (a *activity) noteUpstream(address string) {
	a.upstreamsMutex.Lock()
	defer a.upstreamsMutex.Unlock()
	if a.upstreams == nil {
		a.upstreams = a.firstUpstream[:0]
	}
	if !slices.Contains(a.upstreams, address) {
		a.upstreams = append(a.upstreams, strings.Clone(address))
	}
}

func (a *activity) takeUpstreams() (addresses []string) {
	a.upstreamsMutex.Lock()
	defer a.upstreamsMutex.Unlock()
	addresses, a.upstreams = slices.Clone(a.upstreams), nil
	return addresses
}

func (a *activity) unstored() record.Usage {
	return record.Usage{BytesIn: a.BytesIn.Load(), BytesOut: a.BytesOut.Load(), LastActivity: a.LastActivity.Load()}
}
