package request

import (
	"slices"
	"sync/atomic"

	"github.com/caddyserver/caddy/v2"

	"tidepool.test/auth/goshim/internal/inflight"
)

// runningEdge is that of the config which has last replaced another. It is nil if that has no Tidepool.
var runningEdge atomic.Pointer[Edge]

// successors are the gates of a later config that stand in for one of an earlier config's.
type successors struct {
	edge  *Edge
	gates []*Gate
}

// HandOver is for a config that has ended. next, if any, judges its running requests from now on.
func (e *Edge) HandOver(next *Edge) {
	isFailedLoad := next != nil && next.sequence < e.sequence
	if isFailedLoad || caddy.Exiting() {
		return
	}
	runningEdge.Store(next)
	e.isReplaced.Store(true)
	inflight.CredentialsChanged()
}

// judges returns the gates of the running config, any of which may let this gate's requests go on.
func (g *Gate) judges() []*Gate {
	if !g.edge.isReplaced.Load() || g.onlyAnswers {
		return []*Gate{g}
	}
	edge := runningEdge.Load()
	if edge == nil {
		return nil
	}
	known := g.successors.Load()
	if known == nil || known.edge != edge {
		known = &successors{edge, g.successorsIn(edge)}
		g.successors.Store(known)
	}
	return known.gates
}

// successorsIn goes by listener and matchers, since a block has no name that outlasts a reload. If
// no block stands where this one did, it has been removed, or it is among those in new places.
func (g *Gate) successorsIn(next *Edge) (gates []*Gate) {
	oldPlaces := map[string]bool{}
	for _, old := range g.edge.gatesBeside(g) {
		oldPlaces[old.Place] = true
	}
	var inNewPlaces []*Gate
	for _, candidate := range next.gatesBeside(g) {
		if candidate.Place == g.Place {
			gates = append(gates, candidate)
		} else if !oldPlaces[candidate.Place] {
			inNewPlaces = append(inNewPlaces, candidate)
		}
	}
	if len(gates) == 0 {
		return inNewPlaces
	}
	return gates
}

// gatesBeside returns the edge's tidepool_auth gates that have a listener in common with g.
func (e *Edge) gatesBeside(g *Gate) (gates []*Gate) {
	isCommon := func(address string) bool { return slices.Contains(g.listeners, address) }
	for _, own := range e.gates {
		if own.kind == authGate && !own.onlyAnswers && own.object != nil && slices.ContainsFunc(own.listeners, isCommon) {
			gates = append(gates, own)
		}
	}
	return gates
}
