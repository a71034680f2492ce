package api

import (
	"net/http"
	"slices"
	"strings"

	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/keysource"
	"tidepool.test/auth/goshim/internal/routesource"
)

type status struct {
	Version      string               `json:"version"`
	Bridge       string               `json:"bridge"`
	KeySources   []keysource.Health   `json:"key_sources"`
	RouteSources []routesource.Status `json:"route_sources,omitempty"`
	Counts       map[string]int       `json:"counts"`
	StateError   string               `json:"state_error,omitempty"`
	Redis        *redisStatus         `json:"redis,omitempty"`
}

type redisStatus struct {
	Address string `json:"address"`
	Healthy bool   `json:"healthy"`
	Error   string `json:"error,omitempty"`
}

func (s *Server) status(call) (int, any, error) {
	now, err := s.readStatus()
	return http.StatusOK, now, err
}

func (s *Server) readStatus() (status, error) {
	now := status{Bridge: bridge.Name, KeySources: []keysource.Health{}}
	for _, source := range s.Edge.KeySources {
		now.KeySources = append(now.KeySources, source.Health())
	}
	slices.SortFunc(now.KeySources, func(a, b keysource.Health) int { return strings.Compare(a.Kind+a.Source, b.Kind+b.Source) })
	routes, err := s.Edge.Store.Routes.Count()
	if err != nil {
		return now, err
	}
	revocations, err := s.Edge.Store.Revocations.Count()
	if err != nil {
		return now, err
	}
	now.Counts = map[string]int{"limits": len(s.Edge.Limits), "limit_keys": 0, "routes": routes, "revocations": revocations, "connections": s.Edge.Store.Traffic.Requests()}
	for _, keys := range s.Edge.Limiter.Keys() {
		now.Counts["limit_keys"] += keys
	}
	if err := s.Edge.Store.DiskFailure(); err != nil {
		now.StateError = err.Error()
	}
	if s.Edge.Redis != nil {
		now.Redis = &redisStatus{Address: s.Edge.Redis.Address(), Healthy: true}
		if err := s.Edge.Store.SharingFailure(); err != nil {
			now.Redis.Healthy, now.Redis.Error = false, err.Error()
		}
	}
	if now.RouteSources, err = s.Sources.Status(); err != nil {
		return now, err
	}
	now.Version, err = bridge.Version()
	return now, err
}

func (s *Server) keyUsage(call) (int, any, error) {
	lastUsed, err := s.Edge.KeyUse.All()
	return http.StatusOK, map[string]any{"last_used": lastUsed}, err
}
