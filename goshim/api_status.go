package tidepool

import (
	"maps"
	"net/http"
	"slices"

	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/keysource"
)

type status struct {
	Version    string             `json:"version"`
	Bridge     string             `json:"bridge"`
	KeySources []keysource.Health `json:"key_sources"`
	Counts     map[string]int     `json:"counts"`
}

func (a *App) status(call) (int, any, error) {
	s := status{Bridge: bridge.Name, KeySources: []keysource.Health{}}
	for _, id := range slices.Sorted(maps.Keys(a.sources)) {
		s.KeySources = append(s.KeySources, a.sources[id].Health())
	}
	var routes int
	if err := a.registry.Query("count", nil, &routes); err != nil {
		return 0, nil, err
	}
	s.Counts = map[string]int{"limits": len(a.limits), "limit_keys": 0, "routes": routes, "connections": a.registry.Requests()}
	for _, keys := range a.limiter.Keys() {
		s.Counts["limit_keys"] += keys
	}
	err := bridge.Run(bridge.Command{Name: "version"}, &s.Version)
	return http.StatusOK, s, err
}
