package upstream

import (
	"context"
	"errors"
	"math/rand/v2"
	"net"
	"net/netip"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"

	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/traffic"
)

// DialError says that an upstream could not be reached, or may not be.
type DialError struct{ error }

func (e DialError) Unwrap() error { return e.error }

type dialFunc = func(ctx context.Context, network, address string) (net.Conn, error)

// guard makes a transport resolve each upstream itself, and dial only an address that the core
// has passed. A name that changes its address in between gains nothing.
func (r *Rules) guard(transport *reverseproxy.HTTPTransport) {
	resolver := resolverOf(transport)
	guarded := func(dial dialFunc) dialFunc {
		return func(ctx context.Context, network, address string) (net.Conn, error) {
			conn, err := traffic.Dial(ctx, func() (net.Conn, error) { return r.dial(ctx, resolver, dial, network, address) })
			if err != nil {
				return nil, DialError{err}
			}
			return conn, nil
		}
	}
	transport.Transport.DialContext = guarded(transport.Transport.DialContext)
	if transport.Transport.DialTLSContext != nil {
		transport.Transport.DialTLSContext = guarded(transport.Transport.DialTLSContext)
	}
}

func (r *Rules) dial(ctx context.Context, resolver *net.Resolver, dial dialFunc, network, address string) (net.Conn, error) {
	upstream, ok := reverseproxy.GetDialInfo(ctx)
	if !ok {
		return nil, errors.New("the dial is not for a route")
	}
	allowed, err := r.allowedAddresses(ctx, resolver, upstream.Host, upstream.Address)
	for _, ip := range allowed {
		pinned := upstream
		pinned.Host, pinned.Address = ip.String(), net.JoinHostPort(ip.String(), upstream.Port)
		var conn net.Conn
		if conn, err = dial(withDialInfo{ctx, pinned}, network, address); err == nil {
			return conn, nil
		}
	}
	return nil, err
}

// allowedAddresses returns at least one address, or else an error.
func (r *Rules) allowedAddresses(ctx context.Context, resolver *net.Resolver, host, address string) (allowed []netip.Addr, err error) {
	fence, err := r.Fence()
	if err != nil {
		return nil, err
	}
	var unresolved error
	fence.Resolved[strings.ToLower(host)], unresolved = lookup(ctx, resolver, host)
	if allowed, err = bridge.CheckDial(address, fence); err != nil {
		return nil, errors.Join(err, unresolved)
	}
	if len(allowed) == 0 {
		return nil, errors.Join(errors.New("no address to dial"), unresolved)
	}
	return allowed, nil
}

// withDialInfo changes the address that Caddy's dialer takes from the context, whose key is private.
type withDialInfo struct {
	context.Context
	info reverseproxy.DialInfo
}

func (c withDialInfo) Value(key any) any {
	value := c.Context.Value(key)
	if _, ok := value.(reverseproxy.DialInfo); ok {
		return c.info
	}
	return value
}

// resolverOf honours the transport's resolvers option.
func resolverOf(transport *reverseproxy.HTTPTransport) *net.Resolver {
	if transport.Resolver == nil || len(transport.Resolver.Addresses) == 0 {
		return net.DefaultResolver
	}
	servers := transport.Resolver.Addresses
	return &net.Resolver{PreferGo: true, Dial: func(ctx context.Context, _, _ string) (net.Conn, error) {
		server, err := caddy.ParseNetworkAddressWithDefaults(servers[rand.IntN(len(servers))], "udp", 53)
		if err != nil {
			return nil, err
		}
		return new(net.Dialer).DialContext(ctx, server.Network, server.JoinHostPort(0))
	}}
}
