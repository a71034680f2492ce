package request

import (
	"slices"
	"sync/atomic"

	"github.com/caddyserver/caddy/v2"

	"tidepool.test/auth/goshim/internal/inflight"
)

// runningEdge is that of the config which has last replaced another. It is nil if that has no Tidepool.
var runningEdge atomic.Pointer[Edge]

// Position is where a block stands in its server.
type Position struct {
	// Matchers are those on the way to it.
	Matchers string
	// Index counts the blocks before it behind the same matchers.
	Index int
}

// successors are the gates of a later config that stand in for one of an earlier config's.
type successors struct {
	edge  *Edge
	gates []*Auth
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
func (g *Auth) judges() []*Auth {
	if !g.edge.isReplaced.Load() || g.onlyAnswers {
		return []*Auth{g}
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
// no block stands where this one did, it has been removed, or it is among those in new positions.
func (g *Auth) successorsIn(next *Edge) (gates []*Auth) {
	// By matchers: how many blocks stand behind them.
	oldCounts := map[string]int{}
	for _, old := range g.edge.gatesBeside(g) {
		oldCounts[old.Position.Matchers] = max(oldCounts[old.Position.Matchers], old.Position.Index+1)
	}
	var inNewPositions []*Auth
	count := 0
	for _, candidate := range next.gatesBeside(g) {
		if candidate.Position.Matchers == g.Position.Matchers {
			gates, count = append(gates, candidate), max(count, candidate.Position.Index+1)
		} else if oldCounts[candidate.Position.Matchers] == 0 {
			inNewPositions = append(inNewPositions, candidate)
		}
	}
	switch oldCount := oldCounts[g.Position.Matchers]; {
	case count == 0:
		return inNewPositions
	case count > oldCount:
		// The further block has not seen the request, and may want another credential.
		return nil
	case count < oldCount:
		return gates
	}
	return slices.DeleteFunc(gates, func(candidate *Auth) bool { return candidate.Position != g.Position })
}

// gatesBeside returns the edge's tidepool_auth gates that have a listener in common with g.
func (e *Edge) gatesBeside(g *Auth) (gates []*Auth) {
	isCommon := func(address string) bool { return slices.Contains(g.listeners, address) }
	for _, own := range e.auths {
		if !own.onlyAnswers && own.object != nil && slices.ContainsFunc(own.listeners, isCommon) {
			gates = append(gates, own)
		}
	}
	return gates
}
