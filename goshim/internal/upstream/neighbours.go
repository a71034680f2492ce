package upstream

import (
	"cmp"
	"net"
	"net/url"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
)

// Neighbour is a service that the config calls or proxies to, and that no forwarded port may reach.
type Neighbour struct {
	What  string  `json:"what"`
	Host  string  `json:"host"`
	Ports [2]uint `json:"ports"`
}

// AddNeighbour takes one of Caddy's network addresses. One that varies with the request names no service.
func (r *Rules) AddNeighbour(what, address string) {
	address = caddy.NewReplacer().ReplaceKnown(address, "")
	parsed, err := caddy.ParseNetworkAddress(address)
	if err != nil || parsed.IsUnixNetwork() || strings.Contains(address, "{") {
		return
	}
	neighbour := Neighbour{what, cmp.Or(parsed.Host, "localhost"), [2]uint{parsed.StartPort, parsed.EndPort}}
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

// FactsForPorts is Facts, with what it takes to judge forwarded ports too.
func (r *Rules) FactsForPorts() (Facts, error) {
	facts, err := r.Facts()
	r.mutex.Lock()
	defer r.mutex.Unlock()
	facts.Neighbours = r.neighbours
	return facts, err
}
