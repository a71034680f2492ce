package store

import (
	"net/http"
	"sync"
	"time"

	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/connpool"
	"tidepool.test/auth/goshim/internal/inflight"
)

// traffic is what runs through the routes.
type traffic struct {
	routes activities
	// storing keeps a reader from counting bytes both in memory and on disk.
	storing sync.RWMutex
	// pools holds each running proxy's *connpool.Pools as a key.
	pools sync.Map
}

// Destination is where a router sent a request.
type Destination struct {
	Name, Port string
	// Upstream is empty if the table has no such route or port, or the route is asleep.
	Upstream string
	// Protocol is empty unless the route names one for the port.
	Protocol string
	// Created tells the route from a later one of the same name.
	Created int64
	// AsPublic says that it was let in without a credential because the route is public.
	AsPublic bool
	// Version is the table's, from before the router read it.
	Version uint64
}

// RoutedRequest is a request on its way through a route.
type RoutedRequest struct {
	*inflight.Request
	activity *activity
	isToPort bool
}

var healthy, unhealthy = true, false

// Version changes whenever the route table does.
func (s *Store) Version() uint64 { return s.version.Load() }

// Track counts a request in, and keeps it where a change to its route can close it. It reports
// false if the table has changed since the destination was read from it. Either way, defer End.
func (s *Store) Track(w http.ResponseWriter, request *http.Request, to Destination, isActivity bool) (RoutedRequest, *http.Request, bool) {
	a := s.traffic.routes.findOrAdd(to.Name)
	a.noteUpstream(to.Upstream)
	usage := &a.Usage
	if !isActivity {
		usage = nil
	}
	conn, request := inflight.Track(w, request, usage)
	conn.MayReach = func(isRetry bool) bool { return s.mayReach(to, isRetry) }
	a.requests.Add(conn, to)
	routed := RoutedRequest{conn, a, to.Port != ""}
	if !routed.isToPort && a.healthy.Load() != &healthy {
		conn.Answered = func() { a.healthy.Store(&healthy) }
	}
	return routed, request, to.Version == s.Version() || s.isUnchanged(to)
}

// End counts the request out.
func (r RoutedRequest) End() {
	r.activity.requests.Remove(r.Request)
	r.Done()
}

// DialFailed marks the route unhealthy. A forwarded port with nothing behind it is no such sign.
func (r RoutedRequest) DialFailed() {
	if !r.isToPort {
		r.activity.healthy.Store(&unhealthy)
	}
}

// Requests counts the requests and sockets that are open on all routes.
func (s *Store) Requests() (count int) {
	for _, a := range s.traffic.routes.snapshot() {
		count += a.requests.Len()
	}
	return count
}

// reviewRequests closes what changed routes no longer allow. A new upstream closes nothing, so
// that a workspace can be moved under its open terminals.
func (s *Store) reviewRequests(changes []bridge.RouteChange) {
	for _, change := range changes {
		a := s.traffic.routes.find(change.Name)
		if a == nil {
			continue
		}
		s.dropIdleConnections(a)
		if change.Kind == bridge.RouteDeleted {
			s.traffic.routes.remove(change.Name)
		}
		if change.Kind != bridge.RoutePut {
			// All of them, even if a later record has given the name to another route.
			a.requests.CloseUnless(func(Destination) bool { return false })
			continue
		}
		verdicts := map[Destination]bool{}
		a.requests.CloseUnless(func(to Destination) bool {
			to.Version = 0
			if _, isKnown := verdicts[to]; !isKnown {
				verdicts[to] = s.stillLeads(to)
			}
			return verdicts[to]
		})
	}
}

// ManagePools has a proxy's idle connections to a route closed whenever that route changes, until
// the returned function is called.
func (s *Store) ManagePools(pools *connpool.Pools) (stop func()) {
	s.traffic.pools.Store(pools, nil)
	return func() { s.traffic.pools.Delete(pools) }
}

// dropIdleConnections is for a route that has changed: another machine may take its address.
func (s *Store) dropIdleConnections(a *activity) {
	for _, address := range a.takeUpstreams() {
		for pools := range s.traffic.pools.Range {
			pools.(*connpool.Pools).Drop(address)
		}
	}
}

func (s *Store) closeRequests() {
	for _, a := range s.traffic.routes.snapshot() {
		a.requests.CloseUnless(func(Destination) bool { return false })
	}
}

func (s *Store) stillLeads(to Destination) bool {
	target := s.Routes.Target(to.Name, to.Port)
	return target != nil && (target.Public || !to.AsPublic)
}

func (s *Store) isUnchanged(to Destination) bool {
	target := s.Routes.Target(to.Name, to.Port)
	return target != nil && target.Created == to.Created && (target.Public || !to.AsPublic) && !target.Asleep &&
		target.Upstream == to.Upstream && target.Protocol == to.Protocol
}

// mayReach is asked around a dial. A first one may still go where a route has just moved from, as
// its open requests do. After a failure, the old address may be someone else's.
func (s *Store) mayReach(to Destination, isRetry bool) bool {
	if to.Version == s.Version() {
		return true
	} else if isRetry {
		return s.isUnchanged(to)
	}
	target := s.Routes.Target(to.Name, to.Port)
	return target != nil && !target.Asleep
}

// NoteVisit counts as activity a request that is not sent on yet, so that its route does not look idle.
func (s *Store) NoteVisit(name string) {
	s.traffic.routes.findOrAdd(name).LastActivity.Store(time.Now().UnixNano())
}
