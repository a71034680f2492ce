package request

import (
	"context"
	"errors"
	"maps"
	"net/netip"
	"sync"
	"time"

	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/upstream"
)

// portFactsLast is how long a verdict on a forwarded port, and the DNS answers behind it, are used.
const portFactsLast = 5 * time.Second

// takenPortError says that a forwarded port leads to someone else's service.
type takenPortError struct{ error }

// portVerdicts spares most requests the question. A check at the dial would not do, since a kept
// connection to the same address needs none.
type portVerdicts struct {
	mutex    sync.Mutex
	since    time.Time
	resolved map[string][]netip.Addr
	// problems is by name and port, for this version of the table. It has "" for a port that may be dialled.
	problems map[[2]string]string
	version  uint64
}

// checkPort fails unless a route's port may be dialled. An empty port is the route's own upstream.
func (e *Edge) checkPort(ctx context.Context, name, port string) error {
	if port == "" {
		return nil
	}
	key, version := [2]string{name, port}, e.Store.Traffic.Version()
	problem, isKnown := e.ports.recall(key, version)
	if !isKnown {
		var err error
		if problem, err = e.judgePort(ctx, name, port); err != nil {
			return takenPortError{err}
		}
		e.ports.remember(key, version, problem)
	}
	if problem != "" {
		return takenPortError{errors.New(problem)}
	}
	return nil
}

func (e *Edge) judgePort(ctx context.Context, name, port string) (problem string, err error) {
	facts, err := e.Upstreams.FenceForPorts()
	for err == nil {
		var verdict bridge.PortVerdict
		verdict, err = e.Store.Routes.ForwardedPort(name, port, facts)
		if len(verdict.Resolve) == 0 {
			return verdict.Problem, err
		}
		// A client that leaves must not have a name remembered as one that does not resolve.
		upstream.Resolve(context.WithoutCancel(ctx), e.ports.recallNames(verdict.Resolve, facts.Resolved), facts.Resolved)
		e.ports.rememberNames(facts.Resolved)
	}
	return "", err
}

func (v *portVerdicts) recall(key [2]string, version uint64) (problem string, isKnown bool) {
	v.mutex.Lock()
	defer v.mutex.Unlock()
	if time.Since(v.since) > portFactsLast {
		v.since, v.resolved, v.problems = time.Now(), map[string][]netip.Addr{}, map[[2]string]string{}
	}
	if version > v.version {
		v.version, v.problems = version, map[[2]string]string{}
	}
	problem, isKnown = v.problems[key]
	return problem, isKnown
}

func (v *portVerdicts) remember(key [2]string, version uint64, problem string) {
	v.mutex.Lock()
	defer v.mutex.Unlock()
	if version == v.version {
		v.problems[key] = problem
	}
}

// recallNames adds the known names' addresses to resolved, and returns the other names.
func (v *portVerdicts) recallNames(names []string, resolved map[string][]netip.Addr) (unknown []string) {
	v.mutex.Lock()
	defer v.mutex.Unlock()
	for _, name := range names {
		if addresses, isKnown := v.resolved[name]; isKnown {
			resolved[name] = addresses
		} else {
			unknown = append(unknown, name)
		}
	}
	return unknown
}

func (v *portVerdicts) rememberNames(resolved map[string][]netip.Addr) {
	v.mutex.Lock()
	defer v.mutex.Unlock()
	maps.Copy(v.resolved, resolved)
}
