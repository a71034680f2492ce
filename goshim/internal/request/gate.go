package request

import (
	"sync/atomic"

	"github.com/caddyserver/caddy/v2"
	"go.uber.org/zap"

	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/inflight"
	"tidepool.test/auth/goshim/internal/metrics"
	"tidepool.test/auth/goshim/internal/position"
	"tidepool.test/auth/goshim/internal/redact"
	"tidepool.test/auth/goshim/internal/verify"
)

// The kinds of gate.
const (
	routerGate = "router" // tidepool_route
	authGate   = "auth"   // tidepool_auth
	meterGate  = "meter"  // tidepool_limit
	scrubGate  = "scrub"  // tidepool_proxy
)

var handlers = map[string]metrics.Handler{routerGate: metrics.Route, authGate: metrics.Auth, meterGate: metrics.Limit, scrubGate: metrics.Proxy}

// Gate is one directive's policy in the core.
type Gate struct {
	// Place tells a tidepool_auth from the others on its listeners, in this config and in later ones.
	Place      Place
	listeners  []string
	successors atomic.Pointer[successors]
	// onlyAnswers marks a gate that lets no request through to anything.
	onlyAnswers bool
	description bridge.Description
	edge        *Edge
	log         *zap.Logger
	kind        string
	handler     metrics.Handler
	spec        bridge.Spec
	links       bridge.Links

	// sessions is nil unless a tidepool_auth has the verify option.
	sessions *verify.Client

	// requestHeaders are those that the core reads, and cookieHeaders the reply's that it guards cookies by.
	requestHeaders, cookieHeaders headerFilter
	// object is set by Edge.Open.
	object *bridge.Object
}

// AuthConfig is a tidepool_auth, with its variables and files read.
type AuthConfig struct {
	Description bridge.Description
	// Spec is the core's. It refers to Links.
	Spec      bridge.AuthSpec
	Links     bridge.Links
	Audiences []string
	// OnlyAnswers is for /edge/verify, which tells another proxy its verdict.
	OnlyAnswers bool
	// GuardsSite says that its site's upstreams may trust the identity headers.
	GuardsSite bool
	// Sessions asks a control plane about its cookies.
	Sessions *verify.Client
}

// AddAuth adds the gate of a tidepool_auth.
func (e *Edge) AddAuth(ctx caddy.Context, config AuthConfig) (*Gate, error) {
	g, err := e.add(ctx, authGate, &config.Spec, config.Description)
	if err != nil {
		return nil, err
	}
	g.links, g.sessions, g.onlyAnswers = config.Links, config.Sessions, config.OnlyAnswers
	e.Audiences = append(e.Audiences, config.Audiences...)
	server := serverOf(ctx)
	if server == nil {
		return g, nil
	}
	g.listeners = server.Listen
	if config.Description.NeedsOwnOrigin {
		if err := e.sitesOf(server).addBlockWithCookies(ctx, config.Audiences); err != nil {
			return nil, err
		}
	}
	if !config.GuardsSite {
		return g, nil
	}
	// Now, since requests can arrive before Open.
	forgeable, err := bridge.DescribeEdge()
	if err != nil {
		return nil, err
	}
	e.entrance.requestHeaders.add(append(forgeable.Headers, config.Description.ClaimHeaders...)...)
	return g, e.guardSite(ctx, server)
}

// AddLimits adds the gate of a tidepool_limit.
func (e *Edge) AddLimits(ctx caddy.Context, limits any, d bridge.Description) (*Gate, error) {
	return e.add(ctx, meterGate, &bridge.MeterSpec{Limits: limits}, d)
}

// AddRouter adds the gate of a tidepool_route.
func (e *Edge) AddRouter(ctx caddy.Context, pattern bridge.Pattern, d bridge.Description) (*Gate, error) {
	g, err := e.add(ctx, routerGate, &bridge.RouterSpec{Pattern: pattern}, d)
	e.Patterns = append(e.Patterns, pattern)
	server := serverOf(ctx)
	e.hasRouter[server] = true
	if err == nil && server != nil && pattern.Path != "" {
		err = e.sitesOf(server).addRouterByPath(ctx)
	}
	return g, err
}

// AddProxy adds the gate of a tidepool_proxy.
func (e *Edge) AddProxy(ctx caddy.Context) (*Gate, error) {
	if err := e.requireRouter(ctx, "tidepool_proxy", "tidepool_proxy"); err != nil {
		return nil, err
	}
	return e.add(ctx, scrubGate, &bridge.ScrubSpec{}, bridge.Description{})
}

func (e *Edge) add(ctx caddy.Context, kind string, spec bridge.Spec, d bridge.Description) (*Gate, error) {
	if err := e.Limits.Add(d.Limits); err != nil {
		return nil, err
	}
	if d.ReadsRouteName {
		if err := e.requireRouter(ctx, "", "<name>"); err != nil {
			return nil, err
		}
	}
	if err := redact.Learn(d.Redact); err != nil {
		return nil, err
	}
	server := serverOf(ctx)
	if _, isKnown := e.hasRouter[server]; !isKnown && server != nil {
		server.RegisterConnContext(inflight.WithSocket)
		e.hasRouter[server] = false
	}
	e.warnings.check(d, server)
	e.claimHeaders = append(e.claimHeaders, d.ClaimHeaders...)
	e.cookies = append(e.cookies, d.Cookies...)

	g := &Gate{description: d, edge: e, log: ctx.Logger(), kind: kind, handler: handlers[kind], spec: spec}
	g.requestHeaders.add(d.Headers...)
	e.gates = append(e.gates, g)
	return g, nil
}

func (g *Gate) open() error {
	pool := bridge.SharedPool()
	switch spec := g.spec.(type) {
	case *bridge.RouterSpec:
		pool = g.edge.Store.Routes.Pool()
		spec.Routes, spec.ClaimHeaders = g.links.Add(g.edge.Store.Routes.Object), g.edge.claimHeaders
	case *bridge.AuthSpec:
		spec.Edge = g.links.Add(g.edge.Object)
	case *bridge.MeterSpec:
		spec.Edge = g.links.Add(g.edge.Object)
	case *bridge.ScrubSpec:
		spec.Edge = g.links.Add(g.edge.Object)
		for _, auth := range g.edge.AuthObjects() {
			spec.Auths = append(spec.Auths, g.links.Add(auth))
		}
	}
	if g.kind == routerGate || g.kind == authGate {
		g.requestHeaders.add(g.edge.claimHeaders...)
	}
	// Any block's session cookie is kept from every block's upstream.
	if len(g.edge.cookies) > 0 && (g.kind == authGate || g.kind == scrubGate) {
		forCookies, err := bridge.DescribeScrub()
		if err != nil {
			return err
		}
		g.requestHeaders.add(forCookies.Headers...)
		g.cookieHeaders.add(forCookies.ReplyHeaders...)
	}
	object, err := pool.Open(g.spec, g.links...)
	if err != nil {
		return position.AddToCoreError(err)
	}
	g.object = object
	return object.Warm()
}
