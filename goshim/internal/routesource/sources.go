// Package routesource follows a config's routes_file and routes_docker. The core reads what they
// say into offers, and the store puts those in the route table.
package routesource

import (
	"context"
	"sync"
	"time"

	"go.uber.org/zap"

	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/store"
)

// engineHeadStart is how long requests wait for an engine's first answer after Caddy starts.
const engineHeadStart = time.Second

// Sources is one config's sources. Either may be nil.
type Sources struct {
	File   *File
	Docker *Docker

	store *store.Store
	// served is closed once requests need wait no longer, and synced once all has been read.
	served, synced chan struct{}
}

// Rules returns the config's rules for routes.
type Rules func() (bridge.RouteRules, error)

// Start follows the sources until ctx ends, if isInForce reports that the config has loaded. It is
// for a config with no source too, whose start ends the routes of an earlier one's.
func (s *Sources) Start(ctx context.Context, to *store.Store, log *zap.Logger, isInForce func() bool) {
	s.store, s.served, s.synced = to, make(chan struct{}), make(chan struct{})
	serve := sync.OnceFunc(func() { close(s.served) })
	// After a reload the earlier config's routes serve in the meantime.
	if (s.File == nil || to.HasRead(bridge.FileSource)) && (s.Docker == nil || to.HasRead(bridge.DockerSource)) {
		serve()
	}
	if s.File == nil && s.Docker == nil {
		close(s.synced)
	}
	go func() {
		defer serve()
		if !isInForce() {
			return
		}
		writer := to.NewSourceWriter()
		// The file first: a container that had one of its names for a moment would count as having lost it.
		if s.File != nil {
			s.File.start(ctx, writer, log)
		} else {
			withdraw(writer, bridge.FileSource, log)
		}
		if s.Docker == nil {
			withdraw(writer, bridge.DockerSource, log)
			if s.File != nil {
				close(s.synced)
			}
			return
		}
		time.AfterFunc(engineHeadStart, serve)
		s.Docker.follow(ctx, writer, log, serve, sync.OnceFunc(func() { close(s.synced) }))
	}()
}

func withdraw(writer *store.SourceWriter, source bridge.Source, log *zap.Logger) {
	if err := writer.Remove(source); err != nil {
		log.Error("removing the routes of a source that the config no longer has", zap.Error(err))
	}
}

// AwaitRoutes keeps the first requests from finding the table empty.
func (s *Sources) AwaitRoutes() {
	if s.served != nil {
		<-s.served
	}
}

// Synced is closed once every source has been read whole.
func (s *Sources) Synced() <-chan struct{} { return s.synced }

// Status is one source's entry in /status.
type Status struct {
	Kind    bridge.Source `json:"kind"`
	Source  string        `json:"source"`
	Healthy bool          `json:"healthy"`
	Error   string        `json:"error,omitempty"`
	bridge.SourceReport
}

// Status describes each source.
func (s *Sources) Status() (all []Status, err error) {
	if s.File != nil {
		all = append(all, s.File.health.status(bridge.FileSource, s.File.path))
	}
	if s.Docker != nil {
		all = append(all, s.Docker.health.status(bridge.DockerSource, s.Docker.engine.Endpoint))
	}
	for index := range all {
		if all[index].SourceReport, err = s.store.Routes.ReportSource(all[index].Kind); err != nil {
			return nil, err
		}
	}
	return all, nil
}

// health is how the last reading of a source went.
type health struct {
	mutex   sync.Mutex
	wasRead bool
	failure string
}

// note logs a failure once, and the recovery from it.
func (h *health) note(log *zap.Logger, err error) {
	h.mutex.Lock()
	defer h.mutex.Unlock()
	before := h.failure
	h.wasRead, h.failure = true, ""
	if err != nil {
		h.failure = err.Error()
	}
	switch {
	case err != nil && h.failure != before:
		log.Error("a route source cannot be read; its last good routes stay", zap.Error(err))
	case err == nil && before != "":
		log.Info("a route source can be read again")
	}
}

func (h *health) status(kind bridge.Source, source string) Status {
	h.mutex.Lock()
	defer h.mutex.Unlock()
	if !h.wasRead {
		return Status{Kind: kind, Source: source, Error: "it has not been read yet"}
	}
	return Status{Kind: kind, Source: source, Healthy: h.failure == "", Error: h.failure}
}
