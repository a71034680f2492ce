package request

import (
	"net/http"
	"net/netip"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"tidepool.test/auth/goshim/internal/private"
)

// clientPlaceholder is what {client_ip} stands for.
const clientPlaceholder = "http.vars." + caddyhttp.ClientIPVarKey

// clientAddress is the nearest address that is not a trusted proxy's. Caddy's own is that only under
// trusted_proxies_strict, and otherwise the first in X-Forwarded-For, which the client can write.
func (s *state) clientAddress(r *http.Request) string {
	if s.client != "" {
		return s.client
	}
	s.client, _ = s.vars[caddyhttp.ClientIPVarKey].(string)
	if !s.isFromTrustedProxy {
		return s.client
	}
	server, _ := r.Context().Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server)
	if server == nil || server.TrustedProxiesStrict > 0 {
		return s.client
	}
	// If Caddy does not say which proxies it trusts, the last address counts.
	var proxies []netip.Prefix
	if source := private.Field[caddyhttp.IPRangeSource](server, "trustedProxies"); source != nil && *source != nil {
		proxies = (*source).GetIPRanges(r)
	}
	for _, name := range server.ClientIPHeaders {
		if hops := strings.Join(r.Header.Values(name), ","); hops != "" {
			s.client = nearestStranger(append(strings.Split(hops, ","), r.RemoteAddr), proxies)
			break
		}
	}
	return s.client
}

// nearestStranger takes the hops from the client's to our own peer, which is trusted. If all are
// proxies, the farthest counts.
func nearestStranger(hops []string, proxies []netip.Prefix) string {
	peer := len(hops) - 1
	nearest := parseHop(hops[peer])
	for _, hop := range slices.Backward(hops[:peer]) {
		address := parseHop(hop)
		// What stands before a proxy's "unknown" is the client's text.
		if !address.IsValid() {
			break
		}
		nearest = address
		if !slices.ContainsFunc(proxies, func(proxy netip.Prefix) bool { return proxy.Contains(address) }) {
			break
		}
	}
	if !nearest.IsValid() {
		// A Unix socket's.
		return hops[peer]
	}
	return nearest.String()
}

func parseHop(text string) netip.Addr {
	text = strings.TrimSpace(text)
	address, err := netip.ParseAddr(text)
	if err != nil {
		withPort, _ := netip.ParseAddrPort(text)
		address = withPort.Addr()
	}
	return address.WithZone("").Unmap()
}
