package upstream

import (
	"cmp"
	"net"
	"net/url"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"

	"tidepool.test/auth/goshim/internal/bridge"
)

// AddNeighbour takes one of Caddy's network addresses. One that varies with the request names no service.
func (r *Rules) AddNeighbour(what, address string) {
	address = caddy.NewReplacer().ReplaceKnown(address, "")
	parsed, err := caddy.ParseNetworkAddress(address)
	if err != nil || parsed.IsUnixNetwork() || strings.Contains(address, "{") {
		return
	}
	neighbour := bridge.Neighbour{What: what, Host: cmp.Or(parsed.Host, "localhost"), Ports: [2]uint{parsed.StartPort, parsed.EndPort}}
	r.mutex.Lock()
	defer r.mutex.Unlock()
	if !slices.Contains(r.neighbours, neighbour) {
		r.neighbours = append(r.neighbours, neighbour)
	}
}

// AddNeighbourURL takes an http or https URL.
func (r *Rules) AddNeighbourURL(what, address string) {
	if parsed, err := url.Parse(address); err == nil {
		port := cmp.Or(parsed.Port(), map[string]string{"http": "80", "https": "443"}[parsed.Scheme])
		r.AddNeighbour(what, net.JoinHostPort(parsed.Hostname(), port))
	}
}

// FenceForPorts is Fence, with what it takes to judge forwarded ports too.
func (r *Rules) FenceForPorts() (bridge.Fence, error) {
	fence, err := r.Fence()
	r.mutex.Lock()
	defer r.mutex.Unlock()
	fence.Neighbours = r.neighbours
	return fence, err
}
