// Package upstream dials the routes' upstreams. It gathers the facts that the core's rule for them
// needs: what this Caddy listens on, which addresses are this machine's, and what names resolve to.
package upstream

import (
	"context"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"tidepool.test/auth/goshim/internal/bridge"
)

const (
	lookupTimeout   = 2 * time.Second
	parallelLookups = 16
)

// Rules says where one config's routes may not lead.
type Rules struct {
	Allow []string
	// Discovered, if set, lists more sockets, which change while the config runs.
	Discovered func() []bridge.Service

	mutex      sync.Mutex
	own        []bridge.Service
	neighbours []bridge.Neighbour
}

// Fence reads the machine as it is now.
func (r *Rules) Fence() (bridge.Fence, error) {
	local, err := localAddresses()
	var discovered []bridge.Service
	if r.Discovered != nil {
		discovered = r.Discovered()
	}
	r.mutex.Lock()
	defer r.mutex.Unlock()
	return bridge.Fence{Allow: r.Allow, Own: slices.Concat(r.own, loadedAdmins(), discovered), Local: local, Resolved: map[string][]netip.Addr{}}, err
}

// Refresh looks the services' names up again: Redis may have moved, or been absent at the start.
func (r *Rules) Refresh(ctx context.Context) {
	r.mutex.Lock()
	own := slices.Clone(r.own)
	r.mutex.Unlock()
	for index, service := range own {
		if service.Host == "" {
			continue
		}
		if addresses := Lookup(ctx, service.Host); len(addresses) > 0 {
			own[index].Addresses = addresses
		}
	}
	r.mutex.Lock()
	defer r.mutex.Unlock()
	r.own = own
}

// Resolve adds the names' addresses to resolved. One that does not resolve gets none.
func Resolve(ctx context.Context, names []string, resolved map[string][]netip.Addr) {
	var mutex sync.Mutex
	var group errgroup.Group
	group.SetLimit(parallelLookups)
	for _, name := range names {
		group.Go(func() error {
			addresses := Lookup(ctx, name)
			mutex.Lock()
			defer mutex.Unlock()
			resolved[name] = addresses
			return nil
		})
	}
	_ = group.Wait()
}

// Lookup returns a host's addresses, or none.
func Lookup(ctx context.Context, host string) []netip.Addr {
	ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	addresses, _ := lookup(ctx, net.DefaultResolver, host)
	return addresses
}

func lookup(ctx context.Context, resolver *net.Resolver, host string) ([]netip.Addr, error) {
	found, err := resolver.LookupNetIP(ctx, "ip", host)
	addresses := make([]netip.Addr, len(found))
	for index, address := range found {
		addresses[index] = address.WithZone("").Unmap()
	}
	return addresses, err
}

var local struct {
	mutex     sync.Mutex
	addresses []netip.Addr
	readAt    time.Time
}

// localAddresses is at most a second old: a host of many VMs has many interfaces to list.
func localAddresses() ([]netip.Addr, error) {
	local.mutex.Lock()
	defer local.mutex.Unlock()
	if time.Since(local.readAt) < time.Second {
		return local.addresses, nil
	}
	assigned, err := net.InterfaceAddrs()
	if err != nil {
		return nil, err
	}
	local.addresses, local.readAt = nil, time.Now()
	for _, address := range assigned {
		if prefix, err := netip.ParsePrefix(address.String()); err == nil {
			local.addresses = append(local.addresses, prefix.Addr())
		}
	}
	return local.addresses, nil
}
