// Package request is the request path. Each directive is a type: Login, Router, Auth, Limits and
// Proxy. Its ServeHTTP has the core judge the request, carries the verdict's charges to the ledger, and then
// refuses the request or hands it on.
//
// Start reading at Auth.ServeHTTP.
package request

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"sync/atomic"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/keysource"
	"tidepool.test/auth/goshim/internal/limiter"
	"tidepool.test/auth/goshim/internal/position"
	"tidepool.test/auth/goshim/internal/store"
	"tidepool.test/auth/goshim/internal/store/disk"
	"tidepool.test/auth/goshim/internal/store/redis"
	"tidepool.test/auth/goshim/internal/upstream"
)

// Edge is all of one config's gates, and what they share.
type Edge struct {
	Services

	// Log is throttled, since requests decide how often it is written to.
	Log *zap.Logger
	// Limits has the definition of each limit that the config names.
	Limits LimitDefinitions
	// OwnAmounts has those of the gates' descriptions, and StoresCounts says that one of them does.
	OwnAmounts   map[string]json.RawMessage
	StoresCounts bool
	// Patterns are those of the config's routers.
	Patterns []bridge.Pattern
	// Audiences are those of the config's tidepool_auth blocks.
	Audiences []string
	// LoginHost is tidepool_login's, in lower case and with no port. No route may take it.
	LoginHost string
	// Object is the core's edge, once Open has returned.
	Object *bridge.Object

	auths []*Auth
	// login is nil if the config has no tidepool_login. It stands among these sites.
	login      *Login
	loginSites []*sites
	// userClaims are those of the blocks that have login.
	userClaims []string
	// issuers are those of all blocks.
	issuers []string
	// openers make the gates' objects, and lastOpeners those that link to the auths'.
	openers, lastOpeners []func() error
	// entrance is the gate of each server's Entrance. It asks the core's edge itself.
	entrance *gate
	sites    map[*caddyhttp.Server]*sites
	// hasRouter has an entry for each server with any gate.
	hasRouter    map[*caddyhttp.Server]bool
	claimHeaders []string
	// cookies are the session cookies of all the gates, as the core describes them.
	cookies []json.RawMessage
	// forCookies has the headers that a gate must see if there are any.
	forCookies bridge.Description
	replies    bridge.ReplyHeaders
	ports      portVerdicts
	warnings   warnings
	// sequence is higher for a later config.
	sequence int64
	// holdsRequests says that some proxy has the wake option.
	holdsRequests bool

	awaitOpen func() error
	isOpen    atomic.Bool
	// isReplaced says that a later config is running.
	isReplaced atomic.Bool
}

// Services are the things outside the core that requests need.
type Services struct {
	Store        *store.Store
	Limiter      *limiter.Limiter
	MaxLimitKeys int
	// Redis is nil if the config has none.
	Redis      *redis.Client
	KeySources map[keysource.ID]*keysource.Source
	KeyUse     *disk.KeyUse
	Upstreams  *upstream.Rules
	Servers    map[string]*caddyhttp.Server
}

var lastSequence atomic.Int64

// NewEdge returns an edge with no gates yet. Requests can arrive before Caddy has started the
// config's apps, so the first ones call awaitOpen, which must see to it that Open has been called.
func NewEdge(log *zap.Logger, awaitOpen func() error) *Edge {
	e := &Edge{
		sites:  map[*caddyhttp.Server]*sites{},
		Log:    throttle(log),
		Limits: LimitDefinitions{}, OwnAmounts: map[string]json.RawMessage{}, Patterns: []bridge.Pattern{}, Audiences: []string{},
		hasRouter: map[*caddyhttp.Server]bool{}, claimHeaders: []string{}, cookies: []json.RawMessage{},
		warnings: warnings{log: log, logged: map[string]bool{}},
		sequence: lastSequence.Add(1), awaitOpen: awaitOpen,
	}
	e.entrance = &gate{edge: e}
	return e
}

// Open compiles the gates, each of which depends on all the others. spec has the config's global
// options, as the core's edge takes them.
func (e *Edge) Open(services Services, spec bridge.EdgeSpec, links bridge.Links) (err error) {
	e.Services = services
	spec.Cookies, spec.Patterns, spec.ClaimHeaders = e.cookies, e.Patterns, e.claimHeaders
	spec.RouterPorts, spec.Issuers = e.routerPorts(), e.issuers
	if e.login != nil {
		spec.Login, spec.UserClaims = e.login.options, e.userClaims
	}
	if err := e.checkLoginOrigin(); err != nil {
		return err
	}
	spec.Revocations = new(links.Add(e.Store.Revocations.Object))
	if e.Object, err = bridge.SharedPool().Open(spec, links...); err != nil {
		return position.AddToCoreError(err)
	}
	if e.replies, err = bridge.DescribeReplies(); err != nil {
		return err
	}
	if e.forCookies, err = bridge.DescribeScrub(); err != nil {
		return err
	}
	e.entrance.object = e.Object
	for _, open := range slices.Concat(e.openers, e.lastOpeners) {
		if err := open(); err != nil {
			return err
		}
	}
	return nil
}

// routerPorts are where a browser may find other pages of a workspace.
func (e *Edge) routerPorts() []uint {
	ports := []uint{}
	for server, hasRouter := range e.hasRouter {
		if !hasRouter || server == nil {
			continue
		}
		for _, listen := range server.Listen {
			if address, err := caddy.ParseNetworkAddress(listen); err == nil && address.StartPort != 0 {
				ports = append(ports, address.StartPort)
			}
		}
	}
	slices.Sort(ports)
	return ports
}

// enter is each gate's first step. It fails if the config's state cannot be opened.
func (e *Edge) enter(r *http.Request) (*state, error) {
	s := stateOf(r)
	e.keepAsArrived(r, s)
	return s, e.ready()
}

func (e *Edge) ready() error {
	if e.isOpen.Load() {
		return nil
	}
	err := e.awaitOpen()
	e.isOpen.Store(err == nil)
	return err
}

// AuthObjects returns the core's object for each tidepool_auth.
func (e *Edge) AuthObjects() (objects []*bridge.Object) {
	for _, g := range e.auths {
		if g.object != nil {
			objects = append(objects, g.object)
		}
	}
	return objects
}

// FreeCaches is for a config that has ended. Open sockets may keep its gates alive for long.
func (e *Edge) FreeCaches() {
	for _, object := range e.AuthObjects() {
		if err := bridge.Retire(object); err != nil {
			e.Log.Error("freeing the token cache", zap.Error(err))
		}
	}
}

// requireRouter fails the load unless a tidepool_route can run before the handler that is being
// provisioned. Handlers are provisioned in the order in which they run, except named routes, which
// come last and are still JSON by then.
func (e *Edge) requireRouter(ctx caddy.Context, directive, what string) error {
	server := serverOf(ctx)
	if e.hasRouter[server] {
		return nil
	}
	if server != nil {
		if named, err := json.Marshal(server.NamedRoutes); err == nil && bytes.Contains(named, []byte(`"tidepool_route"`)) {
			return nil
		}
	}
	return position.Add(directive, what, fmt.Errorf(
		"%s needs a tidepool_route that runs before it; add one to the same block, such as: tidepool_route host <name>.ws.example.com", what))
}

func serverOf(ctx caddy.Context) *caddyhttp.Server {
	server, _ := ctx.Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server)
	return server
}

// throttle keeps a flood of requests from becoming a flood of log lines: a few of each message,
// every ten seconds.
func throttle(log *zap.Logger) *zap.Logger {
	return log.WithOptions(zap.WrapCore(func(core zapcore.Core) zapcore.Core {
		return zapcore.NewSamplerWithOptions(core, 10*time.Second, 5, 0)
	}))
}
