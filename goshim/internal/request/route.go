package request

import (
	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/store"
)

// routeMatch is what a router read.
type routeMatch struct {
	store.Destination
	prefix, outerPrefix        string
	isPublic, isBare, isAsleep bool
	// facts and limit go back to the core in later messages.
	facts, limit   string
	isLimitCharged bool
}

func (m *routeMatch) read(tag byte, value string) {
	switch tag {
	case bridge.OutRoutePort:
		m.Port = value
	case bridge.OutRouteFacts:
		m.facts = value
	case bridge.OutRouteUpstream:
		m.Upstream = value
	case bridge.OutRouteCreated:
		m.Created = bridge.Int64(value)
	case bridge.OutRouteAsleep:
		m.isAsleep = true
	case bridge.OutRouteProtocol:
		m.Protocol = value
	case bridge.OutRoutePublic:
		m.isPublic = true
	case bridge.OutRouteLimit:
		m.limit = value
	case bridge.OutRoutePrefix:
		m.prefix = value
	case bridge.OutRouteOuterPrefix:
		m.outerPrefix = value
	case bridge.OutRouteBare:
		m.isBare = true
	}
}

// refresh reads the route's target again. It returns nil if there is none any more, or the name has
// gone to another route.
func (m *routeMatch) refresh(table *store.Store) *bridge.Target {
	m.Version = table.Version()
	target := table.Routes.Target(m.Name, m.Port)
	if target == nil || target.Created != m.Created {
		return nil
	}
	m.Upstream, m.Protocol, m.isPublic, m.isAsleep = target.Upstream, target.Protocol, target.Public, target.Asleep
	if m.isAsleep {
		m.Upstream = ""
	}
	return target
}
