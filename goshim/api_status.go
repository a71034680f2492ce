package tidepool

import (
	"net/http"
	"slices"
	"strings"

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
	for _, source := range a.sources {
		s.KeySources = append(s.KeySources, source.Health())
	}
	slices.SortFunc(s.KeySources, func(a, b keysource.Health) int { return strings.Compare(a.Kind+a.Source, b.Kind+b.Source) })
	var routes, revocations int
	if err := a.registry.Query("count", nil, &routes); err != nil {
		return 0, nil, err
	}
	if err := a.registry.Revocations.Run(bridge.Command{Name: "count_revocations"}, &revocations); err != nil {
		return 0, nil, err
	}
	s.Counts = map[string]int{"limits": len(a.limits), "limit_keys": 0, "routes": routes, "revocations": revocations, "connections": a.registry.Requests()}
	for _, keys := range a.limiter.Keys() {
		s.Counts["limit_keys"] += keys
	}
	err := bridge.Run(bridge.Command{Name: "version"}, &s.Version)
	return http.StatusOK, s, err
}

func (a *App) keyUsage(call) (int, any, error) {
	lastUsed, err := a.keyUse.All()
	return http.StatusOK, map[string]any{"last_used": lastUsed}, err
}
