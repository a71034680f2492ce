package tidepool

import (
	"cmp"
	"crypto/rand"
	"encoding/json"
	"errors"
	"path/filepath"
	"sync"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"

	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/fence"
	"tidepool.test/auth/goshim/internal/keysource"
	"tidepool.test/auth/goshim/internal/limiter"
	"tidepool.test/auth/goshim/internal/place"
	"tidepool.test/auth/goshim/internal/registry"
	"tidepool.test/auth/goshim/internal/sessions"
	"tidepool.test/auth/goshim/internal/state"
)

const (
	defaultMaxLimitKeys = 1_000_000
	defaultMaxPorts     = 5
)

// App holds what all of a config's Tidepool handlers share. All of it is optional.
type App struct {
	// The keys of every tidepool_auth that names none of its own. The first secret signs minted
	// tokens and sessions; if there is none, one is generated and kept in the state folder.
	KeyOptions
	Settings

	// The state folder. Default: tidepool/ in Caddy's data folder.
	StateDir string `json:"state_dir,omitempty"`

	// The most keys that one limit tracks apart. Default: 1000000.
	MaxLimitKeys int `json:"max_limit_keys,omitempty"`

	// The most forwarded ports that one route may have. Default: 5.
	MaxPorts *int `json:"max_ports,omitempty"`

	ctx       caddy.Context
	log       *zap.Logger
	throttled *zap.Logger
	keyring   keyringSpec
	links     []*bridge.Object
	generated *keysource.Generated
	sources   map[keysource.ID]*keysource.Source
	gates     []*gate
	servers   []*caddyhttp.Server
	limits    limitDefinitions

	// patterns are the config's routers, and routedServers the servers that have one.
	patterns      []*Router
	routedServers map[*caddyhttp.Server]bool
	claimHeaders  []string
	fence         fence.Fence

	// cookies are the session cookies of all the gates, as the core describes them.
	cookies         []json.RawMessage
	sessionServices map[string]*sessions.Service

	// needsSecret is set by a handler that is of no use until there is a secret.
	needsSecret bool

	// What follows is set by ready.
	opening  sync.Once
	openErr  error
	edge     *bridge.Object
	limiter  *limiter.Limiter
	registry *registry.Registry
	keyUse   *state.KeyUse
}

// Settings are the global options that the core reads.
type Settings struct {
	// The longest token that may be minted. Default: 24h.
	MaxTTL *caddy.Duration `json:"max_ttl,omitempty"`

	// Which RateLimit headers replies carry: draft-6 (the default), draft-10 or off.
	LimitHeaders string `json:"limit_headers,omitempty"`

	// Where routes may point: CIDR ranges, addresses, host names or *.suffix. Default: anywhere
	// but a link-local address. Never to this Caddy itself, or its Redis.
	AllowUpstream []string `json:"allow_upstream,omitempty"`

	// How the API says that a route is reached, such as wss://<name>.agents.example.com/.
	PublicURL string `json:"public_url,omitempty"`
}

// seed hashes limiter keys, so it lasts as long as the counters do.
var seed = sync.OnceValue(func() (random [16]byte) {
	_, _ = rand.Read(random[:])
	return random
})

// CaddyModule returns the Caddy module information.
func (*App) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "tidepool", New: func() caddy.Module { return new(App) }}
}

// Provision checks the options and reads the keys. It writes and locks nothing, because
// `caddy validate` runs it beside a live server.
func (a *App) Provision(ctx caddy.Context) (err error) {
	a.ctx, a.log = ctx, ctx.Logger()
	provisionedApps.Add(1)
	a.throttled = throttle(a.log)
	a.sources, a.limits = map[keysource.ID]*keysource.Source{}, limitDefinitions{}
	if a.MaxLimitKeys = cmp.Or(a.MaxLimitKeys, defaultMaxLimitKeys); a.MaxLimitKeys < 0 {
		return errors.New("max_limit_keys: give a number above 0")
	}
	a.patterns, a.routedServers, a.claimHeaders = []*Router{}, map[*caddyhttp.Server]bool{}, []string{}
	a.cookies, a.sessionServices = []json.RawMessage{}, map[string]*sessions.Service{}
	if a.MaxPorts = cmp.Or(a.MaxPorts, new(defaultMaxPorts)); *a.MaxPorts < 0 {
		return errors.New("max_ports: give a number of 0 or more")
	}
	if a.PublicURL, err = expand("public_url", a.PublicURL); err != nil {
		return err
	}
	if err := a.check(); err != nil {
		return err
	}
	if a.StateDir, err = expand("state_dir", cmp.Or(a.StateDir, filepath.Join(caddy.AppDataDir(), "tidepool"))); err != nil {
		return err
	}
	if a.StateDir, err = filepath.Abs(a.StateDir); err != nil {
		return err
	}
	a.keyring, err = a.resolveKeys(a.KeyOptions, &a.links)
	return err
}

func (s Settings) check() error {
	return place.Locate(bridge.Run(bridge.Command{Name: "check_settings", Args: s}, nil))
}

// Start implements caddy.App.
func (a *App) Start() error {
	if err := a.ready(); err != nil {
		return err
	}
	for _, source := range a.sources {
		source.Start()
	}
	warnOfPlainAccessLogs(a.ctx, a.log)
	go a.sweep()
	return nil
}

// Stop implements caddy.App. Requests may still be running, so the state is let go in Cleanup.
func (*App) Stop() error { return nil }

// Cleanup implements caddy.CleanerUpper.
func (a *App) Cleanup() error {
	provisionedApps.Add(-1)
	// Waits for a request that is opening the app, and keeps a later one from doing so.
	a.opening.Do(func() { a.openErr = errors.New("the config is no longer in use") })
	for _, source := range a.sources {
		source.Release()
	}
	if a.registry == nil {
		return nil
	}
	a.storeKeyUse()
	return a.registry.Release()
}

// ready opens the state and compiles the gates. Start calls it, and so does any request that
// arrives just before Start.
func (a *App) ready() error {
	a.opening.Do(func() { a.openErr = a.open() })
	return a.openErr
}

func (a *App) open() (err error) {
	a.keyUse = state.KeyUseIn(a.StateDir)
	if a.registry, err = registry.Acquire(a.StateDir); err != nil {
		return err
	}
	if err := a.raiseFence(); err != nil {
		return err
	}
	if !a.namesSecret() {
		if a.generated, err = keysource.OpenGenerated(a.StateDir); err != nil {
			return err
		}
		a.keyring.General.Sets = append(a.keyring.General.Sets, link(&a.links, a.generated.Keys))
	}
	if a.needsSecret {
		if err := a.ensureSecret(); err != nil {
			return err
		}
	}
	spec := map[string]any{
		"seed": seed(), "keys": a.keyring, "settings": a.Settings, "cookies": a.cookies, "patterns": a.patterns,
		"revocations": link(&a.links, a.registry.Revocations),
	}
	if a.edge, err = bridge.Pool().Open("edge", spec, a.links...); err != nil {
		return place.Locate(err)
	}
	if a.limiter, err = limiter.Shared(); err != nil {
		return err
	}
	for _, g := range a.gates {
		if err := g.open(); err != nil {
			return err
		}
	}
	return nil
}

// raiseFence keeps routes from this Caddy itself.
func (a *App) raiseFence() error {
	a.fence.Allow = a.AllowUpstream
	for _, server := range httpServers(a.ctx) {
		for _, address := range server.Listen {
			if err := a.fence.Add(a.ctx, "one of this Caddy's listeners", address, false); err != nil {
				return err
			}
		}
	}
	return a.fence.AddAdmin(a.ctx)
}

func (a *App) ensureSecret() error {
	if a.generated == nil {
		return nil
	}
	return a.generated.Ensure()
}

func (a *App) sweep() {
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	slowTicker := time.NewTicker(30 * time.Second)
	defer slowTicker.Stop()
	for {
		select {
		case <-slowTicker.C:
			a.storeKeyUse()
		case <-a.ctx.Done():
			for _, g := range a.gates {
				g.retire()
			}
			return
		case <-ticker.C:
			if err := a.limiter.Sweep(a.MaxLimitKeys); err != nil {
				a.throttled.Error("sweeping the limiter", zap.Error(err))
			}
		}
	}
}

func (a *App) storeKeyUse() {
	if err := a.keyUse.Store(); err != nil {
		a.log.Warn("the API keys' last use will not outlive a restart", zap.Error(err))
	}
}

// appOf returns the config's app, which Caddy makes if there is no global option.
func appOf(ctx caddy.Context) (*App, error) {
	app, err := ctx.App("tidepool")
	if err != nil {
		return nil, err
	}
	return app.(*App), nil
}

var (
	_ caddy.App          = (*App)(nil)
	_ caddy.CleanerUpper = (*App)(nil)
	_ caddy.Provisioner  = (*App)(nil)
)
