package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"path/filepath"

	"tidepool.test/auth/tests/bench/internal/servers"
	"tidepool.test/auth/tests/bench/internal/tokens"
)

const countedRequests = 2000

var (
	callsEach = unit{format: "%.3f", scale: 1, lowerIsBetter: true}
	perSecond = unit{format: "%.0f", scale: 1}
)

func init() {
	register("redis",
		row{"Redis scripts run for a request that no limit applies to", callsEach, perBridge{0, 0}, once(redisCalls(""))},
		row{"The same for a request with two limits", callsEach, perBridge{1, 1},
			once(redisCalls("limit each 1000000/h\nlimit all 1000000/h by all"))},
		row{"Whole Caddy with one limit in Redis: share of in-process throughput, with Redis's time", share, noTarget,
			wholeCaddy(againstInProcessLimit)},
		row{"Limited requests for each second of Redis's CPU time", perSecond, noTarget, redisCapacity},
	)
}

func withRedis(rig *servers.Rig, redis *servers.Process, auth string) servers.Site {
	global := fmt.Sprintf("tidepool {\nredis redis://%s\nstate_dir %q\n}", redis.Address, filepath.Join(rig.Folder, "shared"))
	return servers.Site{Global: global, Directives: auth + "\n" + respond, Guarded: true, Sidecars: []*servers.Process{redis}}
}

func againstInProcessLimit(rig *servers.Rig, auth string) (subject, baseline servers.Site, err error) {
	redis, err := rig.StartRedis(rig.ServerCore)
	if err != nil {
		return subject, baseline, err
	}
	return withRedis(rig, redis, auth), servers.Site{Directives: auth + "\n" + respond, Guarded: true}, nil
}

// onRedis starts a Caddy with these limits, and a Redis for it.
func onRedis(limits string, run func(rig *servers.Rig, s settings, key tokens.Key, caddy, redis *servers.Process) ([]float64, error)) measure {
	return func(ctx context.Context, s settings, b bridge) ([]float64, error) {
		rig, err := servers.NewRig(ctx, filepath.Join(s.bin, b.caddy))
		if err != nil {
			return nil, err
		}
		defer rig.Close()
		key := tokens.NewKey("HS256")
		option, err := key.Option(rig.Folder)
		if err != nil {
			return nil, err
		}
		redis, err := rig.StartRedis(rig.LoadCore)
		if err != nil {
			return nil, err
		}
		caddy, err := rig.StartCaddy(withRedis(rig, redis, fmt.Sprintf("tidepool_auth {\naudience %s\n%s\n%s\n}", tokens.Audience, option, limits)))
		if err != nil {
			return nil, err
		}
		return run(rig, s, key, caddy, redis)
	}
}

// redisCalls logs all that Redis ran meanwhile: a node also polls it, at a rate that traffic does not change.
func redisCalls(limits string) measure {
	return onRedis(limits, func(_ *servers.Rig, _ settings, key tokens.Key, caddy, redis *servers.Process) ([]float64, error) {
		before, err := redis.RedisCalls()
		for n := 0; n < countedRequests && err == nil; n++ {
			err = getOK("http://"+caddy.Address, key.Fresh(n))
		}
		if err != nil {
			return nil, err
		}
		calls, err := redis.RedisCalls()
		for name := range calls {
			calls[name] -= before[name]
		}
		log.Printf("commands in %d requests, with those inside scripts: %v", countedRequests, calls)
		return []float64{float64(calls["eval"]+calls["evalsha"]) / countedRequests}, err
	})
}

var redisCapacity = onRedis("limit each 1000000/h", func(rig *servers.Rig, s settings, key tokens.Key, caddy, redis *servers.Process) ([]float64, error) {
	return rig.Capacity(caddy, redis, servers.Load{Tokens: key.OnePerUser(), Rounds: s.rounds, Time: s.loadTime})
})

func getOK(url, token string) error {
	request, err := http.NewRequest(http.MethodGet, url, nil)
	if err != nil {
		return err
	}
	bearer(request, token)
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return err
	}
	if _, _ = io.Copy(io.Discard, response.Body); response.StatusCode != http.StatusOK {
		err = fmt.Errorf("a request got %d", response.StatusCode)
	}
	return errors.Join(err, response.Body.Close())
}
