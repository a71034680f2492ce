package request

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"

	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/inflight"
	"tidepool.test/auth/goshim/internal/metrics"
	"tidepool.test/auth/goshim/internal/position"
	"tidepool.test/auth/goshim/internal/redact"
	"tidepool.test/auth/goshim/internal/verify"
)

// AuthConfig is a tidepool_auth, with its variables and files read.
type AuthConfig struct {
	Description bridge.Description
	// Spec is the core's. It refers to Links.
	Spec               bridge.AuthSpec
	Links              bridge.Links
	Audiences, Issuers []string
	UserClaim          string
	// OnlyAnswers is for /edge/verify, which tells another proxy its verdict.
	OnlyAnswers bool
	// GuardsSite says that its site's upstreams may trust the identity headers.
	GuardsSite bool
	// Sessions asks a control plane about its cookies.
	Sessions *verify.Client
}

// AddAuth adds the gate of a tidepool_auth.
func (e *Edge) AddAuth(ctx caddy.Context, config AuthConfig) (*Auth, error) {
	g := &Auth{gate: gate{handler: metrics.Auth, description: config.Description, sessions: config.Sessions}, onlyAnswers: config.OnlyAnswers}
	if err := e.add(ctx, &g.gate); err != nil {
		return nil, err
	}
	e.issuers = append(e.issuers, config.Issuers...)
	e.auths, e.Audiences = append(e.auths, g), append(e.Audiences, config.Audiences...)
	e.openers = append(e.openers, func() error {
		g.requestHeaders.Add(e.claimHeaders...)
		g.watchCookies()
		config.Spec.Edge, config.Spec.Name = config.Links.Add(e.Object), fmt.Sprint(g.listeners, g.Position)
		return g.open(config.Spec, config.Links...)
	})
	server := serverOf(ctx)
	if server == nil {
		return g, nil
	}
	g.listeners = server.Listen
	if config.Description.HasLogin {
		config.Spec.Site, e.userClaims = e.siteOf(ctx, server), append(e.userClaims, cmp.Or(config.UserClaim, "sub"))
	}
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
	e.entrance.requestHeaders.Add(slices.Concat(forgeable.Headers, config.Description.ClaimHeaders)...)
	return g, e.guardSite(ctx, server)
}

// AddLimits adds the gate of a tidepool_limit.
func (e *Edge) AddLimits(ctx caddy.Context, limits any, d bridge.Description) (*Limits, error) {
	g := &Limits{gate{handler: metrics.Limit, description: d}}
	e.openers = append(e.openers, func() error { return g.open(bridge.MeterSpec{Limits: limits}, e.Object) })
	return g, e.add(ctx, &g.gate)
}

// AddRouter adds the gate of a tidepool_route.
func (e *Edge) AddRouter(ctx caddy.Context, pattern bridge.Pattern, d bridge.Description) (*Router, error) {
	g := &Router{gate{handler: metrics.Route, description: d}}
	err := e.add(ctx, &g.gate)
	e.openers = append(e.openers, func() error {
		g.requestHeaders.Add(e.claimHeaders...)
		return g.open(bridge.RouterSpec{Pattern: pattern, ClaimHeaders: e.claimHeaders}, e.Store.Routes.Object)
	})
	e.Patterns = append(e.Patterns, pattern)
	server := serverOf(ctx)
	e.hasRouter[server] = true
	if err == nil && server != nil && pattern.Path != "" {
		err = e.sitesOf(server).addRouterByPath(ctx)
	}
	return g, err
}

// AddProxy adds the gate of a tidepool_proxy, which needs a ForwardBy.
func (e *Edge) AddProxy(ctx caddy.Context) (*Proxy, error) {
	if err := e.requireRouter(ctx, "tidepool_proxy", "tidepool_proxy"); err != nil {
		return nil, err
	}
	g := &Proxy{gate: gate{handler: metrics.Proxy}}
	if server := serverOf(ctx); server != nil {
		g.sites = e.sitesOf(server)
		g.site = provisioning(g.sites.routes)
	}
	e.lastOpeners = append(e.lastOpeners, g.openAfterAuths)
	return g, e.add(ctx, &g.gate)
}

// openAfterAuths is apart from the other openers, since a proxy's gate links to every Auth.
func (g *Proxy) openAfterAuths() error {
	g.watchCookies()
	spec, links := bridge.ScrubSpec{IsInGuardedSite: g.sites.isGuarded(g.site)}, bridge.Links{g.edge.Object}
	for _, auth := range g.edge.AuthObjects() {
		spec.Auths = append(spec.Auths, links.Add(auth))
	}
	return g.open(spec, links...)
}

func (e *Edge) add(ctx caddy.Context, g *gate) error {
	d := g.description
	g.edge, g.log = e, ctx.Logger()
	g.requestHeaders.Add(d.Headers...)
	if err := e.Limits.Add(d.Limits); err != nil {
		return err
	}
	maps.Copy(e.OwnAmounts, d.OwnAmounts)
	e.StoresCounts = e.StoresCounts || d.StoresCounts
	if d.ReadsRouteName {
		if err := e.requireRouter(ctx, "", "<name>"); err != nil {
			return err
		}
	}
	server := serverOf(ctx)
	if _, isKnown := e.hasRouter[server]; !isKnown && server != nil {
		server.RegisterConnContext(inflight.WithSocket)
		e.hasRouter[server] = false
	}
	e.warnings.check(d, server)
	e.claimHeaders = append(e.claimHeaders, d.ClaimHeaders...)
	e.cookies = append(e.cookies, d.Cookies...)
	return redact.Learn(d.Redact)
}

// watchCookies keeps any block's session cookie from this gate's upstream.
func (g *gate) watchCookies() {
	if len(g.edge.cookies) > 0 {
		g.requestHeaders.Add(g.edge.forCookies.Headers...)
		g.cookieHeaders.Add(g.edge.forCookies.ReplyHeaders...)
	}
}

// open makes the gate's object, in the pool of its links.
func (g *gate) open(spec bridge.Spec, links ...*bridge.Object) (err error) {
	if g.object, err = links[0].Pool().Open(spec, links...); err != nil {
		return position.AddToCoreError(err)
	}
	return g.object.Warm()
}

// LimitDefinitions holds each name in a config to one definition, which starts with its option.
type LimitDefinitions map[string]string

// Add fails if a name has another definition already.
func (known LimitDefinitions) Add(more LimitDefinitions) error {
	for name, definition := range more {
		if earlier, ok := known[name]; ok && earlier != definition {
			option := "limit"
			if strings.HasPrefix(definition, "quota") {
				option = "quota"
			}
			return position.Add(option, name, fmt.Errorf(
				"%s %s has two different definitions; one name is one set of counters, so make them the same or rename one", option, name))
		}
		known[name] = definition
	}
	return nil
}
