package request

import (
	"slices"
	"sync/atomic"

	"github.com/caddyserver/caddy/v2"

	"tidepool.test/auth/goshim/internal/inflight"
)

// runningEdge is that of the config which has last replaced another. It is nil if that has no Tidepool.
var runningEdge atomic.Pointer[Edge]

// Place is where a block stands in its server.
type Place struct {
	// Matchers are those on the way to it.
	Matchers string
	// Position counts the blocks before it behind the same matchers.
	Position int
}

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
	// By matchers: how many blocks stand behind them.
	oldCounts := map[string]int{}
	for _, old := range g.edge.gatesBeside(g) {
		oldCounts[old.Place.Matchers] = max(oldCounts[old.Place.Matchers], old.Place.Position+1)
	}
	var inNewPlaces []*Gate
	count := 0
	for _, candidate := range next.gatesBeside(g) {
		if candidate.Place.Matchers == g.Place.Matchers {
			gates, count = append(gates, candidate), max(count, candidate.Place.Position+1)
		} else if oldCounts[candidate.Place.Matchers] == 0 {
			inNewPlaces = append(inNewPlaces, candidate)
		}
	}
	switch oldCount := oldCounts[g.Place.Matchers]; {
	case count == 0:
		return inNewPlaces
	case count > oldCount:
		// The further block has not seen the request, and may want another credential.
		return nil
	case count < oldCount:
		return gates
	}
	return slices.DeleteFunc(gates, func(candidate *Gate) bool { return candidate.Place != g.Place })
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
