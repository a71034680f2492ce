package tidepool

import (
	"context"
	"encoding/json"
	"errors"
	"time"

	"go.uber.org/zap"

	"tidepool.test/auth/goshim/internal/api"
	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/keysource"
	"tidepool.test/auth/goshim/internal/limiter"
	"tidepool.test/auth/goshim/internal/reload"
	"tidepool.test/auth/goshim/internal/request"
	"tidepool.test/auth/goshim/internal/store"
	"tidepool.test/auth/goshim/internal/store/disk"
	"tidepool.test/auth/goshim/internal/upstream"
)

// Start implements caddy.App.
func (a *App) Start() error {
	if err := a.openOnce(); err != nil {
		return err
	}
	for _, source := range a.sources {
		source.Start()
	}
	go a.maintain()
	if err := bridge.CacheFailure(); err != nil {
		a.log.Info("the core's machine code is not cached, so each start compiles it", zap.Error(err))
	}
	return nil
}

// Stop implements caddy.App. Requests may still be running, so the state is let go in Cleanup.
func (*App) Stop() error { return nil }

// Cleanup implements caddy.CleanerUpper.
func (a *App) Cleanup() (err error) {
	provisionedApps.Add(-1)
	// Waits for a request that is opening the app, and keeps a later one from doing so.
	a.opening.Do(func() { a.openErr = errors.New("the config is no longer in use") })
	var next *request.Edge
	if active := activeApp(); active != nil {
		next = active.edge
	}
	a.edge.HandOver(next)
	for _, source := range a.sources {
		source.Release()
	}
	a.membership.Leave()
	if a.redis != nil {
		err = a.redis.Release()
	}
	if a.store == nil {
		return err
	}
	a.storeKeyUse()
	return errors.Join(err, a.store.Release())
}

// openOnce is called by Start, and by any request that arrives just before Start.
func (a *App) openOnce() error {
	a.opening.Do(func() { a.openErr = a.open() })
	return a.openErr
}

// awaitServing returns once requests can be judged.
func (a *App) awaitServing() error {
	err := a.openOnce()
	a.membership.AwaitRecords()
	a.routeSources.AwaitRoutes()
	return err
}

// apiServer returns once the API can answer.
func (a *App) apiServer() (*api.Server, error) {
	if err := a.openOnce(); err != nil {
		return nil, err
	}
	a.routeSources.AwaitRoutes()
	return a.api, a.membership.AwaitJoin()
}

// open does all that locks, writes or dials, which Provision must not.
func (a *App) open() (err error) {
	if a.store, err = store.Acquire(a.StateDir); err != nil {
		return err
	}
	if a.edge.StoresCounts {
		if err := a.store.EnsureFile(); err != nil {
			return err
		}
		a.store.Accounts.BeginCounting()
	}
	for _, step := range []func() error{a.openUpstreams, a.openSecret, a.openEdge, a.openAPI, a.openSources} {
		if err := step(); err != nil {
			return err
		}
	}
	if a.redis != nil {
		a.membership, err = a.store.Join(a.redis, func() bool { return reload.Succeeds(a.ctx) })
	}
	return err
}

// openUpstreams keeps routes from this Caddy itself.
func (a *App) openUpstreams() error {
	for _, proxy := range a.proxies {
		for _, pools := range proxy.Pools() {
			context.AfterFunc(a.ctx, a.store.Traffic.ManagePools(pools))
		}
	}
	a.upstreams.Allow = a.AllowUpstream
	a.surveyHandlers(httpServers(a.ctx))
	if err := a.keepRoutesFromRedis(); err != nil {
		return err
	}
	return a.upstreams.AddOwn(a.ctx, httpServers(a.ctx))
}

// openSecret reads the generated secret, if the config is one that uses it.
func (a *App) openSecret() (err error) {
	if a.namesSecret() || a.redis != nil {
		return nil
	}
	if a.generated, err = keysource.OpenGenerated(a.StateDir); err != nil {
		return err
	}
	a.keyring.General.Sets = append(a.keyring.General.Sets, a.links.Add(a.generated.Keys.Object))
	if a.needsSecret {
		return a.generated.Ensure()
	}
	return nil
}

func (a *App) openEdge() error {
	counters, err := limiter.Shared()
	if err != nil {
		return err
	}
	services := request.Services{
		Store: a.store, Limiter: counters, MaxLimitKeys: a.MaxLimitKeys, Redis: a.redis,
		KeySources: a.sources, KeyUse: disk.KeyUseIn(a.StateDir), Upstreams: &a.upstreams, Servers: httpServers(a.ctx),
	}
	spec := bridge.EdgeSpec{Seed: seed(), IsShared: a.redis != nil, Keys: a.keyring, Settings: a.Settings}
	return a.edge.Open(services, spec, a.links)
}

func (a *App) openAPI() (err error) {
	a.api = &api.Server{
		Edge: a.edge, Sources: &a.routeSources, Upstreams: &a.upstreams, EnsureSecret: a.generated.Ensure,
		MaxPorts: *a.MaxPorts, PublicURL: a.PublicURL, Stopped: a.ctx.Done(),
	}
	if a.PortRange != nil {
		a.api.PortRange, err = json.Marshal(a.PortRange)
	}
	return err
}

// maintain runs for as long as the config does.
func (a *App) maintain() {
	defer a.edge.FreeCaches()
	if reload.Succeeds(a.ctx) {
		upstream.ForgetEarlierAdmins(a.ctx)
		a.reportTakenNames()
		go a.endRefusedSignIns()
		if a.ProbeEvery != 0 {
			go a.store.Traffic.Probe(a.ctx, time.Duration(a.ProbeEvery), a.upstreams.AnswersAny(a.proxies))
		}
	}
	often, seldom := time.NewTicker(time.Second), time.NewTicker(30*time.Second)
	defer often.Stop()
	defer seldom.Stop()
	for {
		select {
		case <-a.ctx.Done():
			return
		case <-often.C:
			if err := a.edge.Limiter.Do(bridge.Sweep, a.MaxLimitKeys); err != nil {
				a.edge.Log.Error("sweeping the limiter", zap.Error(err))
			}
		case <-seldom.C:
			a.storeKeyUse()
			a.upstreams.Refresh(a.ctx)
		}
	}
}

// reportTakenNames names the stored routes that the API would refuse under this config. The load
// cannot fail for them, since only a running Caddy can delete one.
func (a *App) reportTakenNames() {
	a.membership.AwaitRecords()
	problems, err := a.store.Routes.TakenNames(a.edge.Audiences)
	onLogin, loginErr := a.store.Routes.OnLoginHost(a.edge.LoginHost, a.edge.Patterns)
	if err := errors.Join(err, loginErr); err != nil {
		a.log.Error("checking the routes' names", zap.Error(err))
	}
	for _, problem := range problems {
		a.log.Error("a route must be deleted, and its audience revoked", zap.String("problem", problem))
	}
	for _, problem := range onLogin {
		a.log.Error("a route must be deleted or changed", zap.String("problem", problem))
	}
}

// endRefusedSignIns tries for as long as the config runs, which refuses them meanwhile.
func (a *App) endRefusedSignIns() {
	for a.membership.AwaitJoin() == nil && a.ctx.Err() == nil {
		err := a.edge.EndRefusedSignIns()
		if err == nil {
			return
		}
		a.log.Debug("ending the sign-ins that this config refuses", zap.Error(err))
		time.Sleep(5 * time.Second)
	}
}

func (a *App) storeKeyUse() {
	if err := disk.KeyUseIn(a.StateDir).Store(); err != nil {
		a.log.Warn("the API keys' last use will not outlive a restart", zap.Error(err))
	}
}
