package main

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"path/filepath"
	"slices"

	"tidepool.test/auth/tests/bench/internal/servers"
	"tidepool.test/auth/tests/bench/internal/tokens"
)

const (
	countedRequests = 2000
	oneLimit        = "limit each 1000000/h"
	// Its buckets never refill during a round, and each charge moves their expiry.
	slowLimit = "limit each 1000000/100d"
	newKeys   = oneLimit + " by {http.request.uuid}"
	twoLimits = oneLimit + "\nlimit all 1000000000/h by all"
)

var (
	callsEach   = unit{format: "%.3f", scale: 1, lowerIsBetter: true}
	shareAtMost = unit{format: "%.1f%%", scale: 100, lowerIsBetter: true}
	perSecond   = unit{format: "%.0f", scale: 1}
)

func init() {
	register("redis",
		row{"Redis scripts run for a request that no limit applies to", callsEach, perBridge{0, 0}, once(redisCalls(""))},
		row{"The same for a request with two limits", callsEach, perBridge{1, 1}, once(redisCalls(twoLimits))},
		row{"Whole Caddy with one limit in Redis: share of in-process throughput, with Redis's time", share, noTarget,
			wholeCaddy(againstInProcessLimit)},
		row{"Limited requests for each second of Redis's CPU time", perSecond, noTarget, eachRound(capacity(oneServer, oneLimit))},
		row{"The same, against one call a request", times, perBridge{4, 4}, eachRound(againstOneCallARequest(oneLimit))},
		row{"The same, with buckets that are always in debt", times, noTarget, eachRound(againstOneCallARequest(slowLimit))},
		row{"The same, with a new key for each request", times, noTarget, eachRound(againstOneCallARequest(newKeys))},
		row{"Limited requests for each second of CPU time on a Cluster of three shards", perSecond, noTarget, eachRound(capacity(threeShards, oneLimit))},
		row{"The same with a second limit, `by all`", perSecond, noTarget, eachRound(capacity(threeShards, twoLimits))},
		row{"The busiest of three shards' share of the work", shareAtMost, perBridge{0.5, 0.5}, once(eachRound(busiestShard))},
	)
}

func withRedis(rig *servers.Rig, url, auth string) servers.Site {
	global := fmt.Sprintf("tidepool {\nredis %s\nstate_dir %q\n}", url, filepath.Join(rig.Folder, rand.Text()))
	return servers.Site{Global: global, Directives: auth + "\n" + respond, Guarded: true}
}

func againstInProcessLimit(rig *servers.Rig, auth string) (subject, baseline servers.Site, err error) {
	redis, err := rig.StartRedis(rig.ServerCore)
	if err != nil {
		return subject, baseline, err
	}
	subject = withRedis(rig, "redis://"+redis.Address, auth)
	subject.Sidecars = []*servers.Process{redis}
	return subject, servers.Site{Directives: auth + "\n" + respond, Guarded: true}, nil
}

// A deployment starts Redis servers on the core that Caddy is not on.
type deployment func(*servers.Rig) (url string, processes []*servers.Process, err error)

func oneServer(rig *servers.Rig) (string, []*servers.Process, error) {
	redis, err := rig.StartRedis(rig.LoadCore)
	if err != nil {
		return "", nil, err
	}
	return "redis://" + redis.Address, []*servers.Process{redis}, nil
}

func threeShards(rig *servers.Rig) (string, []*servers.Process, error) {
	shards, err := rig.StartCluster(rig.LoadCore)
	if err != nil {
		return "", nil, err
	}
	return "redis+cluster://" + shards[0].Address, shards, nil
}

// node is a Caddy with limits, and the Redis that it has to itself.
type node struct {
	caddy *servers.Process
	redis []*servers.Process
	key   tokens.Key
}

// startNode runs binary, or the rig's own if that is empty.
func startNode(rig *servers.Rig, deploy deployment, limits, binary string) (n node, err error) {
	n.key = tokens.NewKey("HS256")
	option, err := n.key.Option(rig.Folder)
	if err != nil {
		return n, err
	}
	var url string
	if url, n.redis, err = deploy(rig); err != nil {
		return n, err
	}
	site := withRedis(rig, url, fmt.Sprintf("tidepool_auth {\naudience %s\n%s\n%s\n}", tokens.Audience, option, limits))
	site.Binary = binary
	n.caddy, err = rig.StartCaddy(site)
	return n, err
}

// redisCalls logs all that Redis ran meanwhile: a node also polls it, at a rate that traffic does not change.
func redisCalls(limits string) measure {
	return eachRound(func(rig *servers.Rig, _ settings, _ bridge) (float64, error) {
		n, err := startNode(rig, oneServer, limits, "")
		if err != nil {
			return 0, err
		}
		before, err := n.redis[0].RedisCalls()
		for request := 0; request < countedRequests && err == nil; request++ {
			err = getOK("http://"+n.caddy.Address, n.key.Fresh(request))
		}
		if err != nil {
			return 0, err
		}
		calls, err := n.redis[0].RedisCalls()
		for name := range calls {
			calls[name] -= before[name]
		}
		log.Printf("commands in %d requests, with those inside scripts: %v", countedRequests, calls)
		return float64(calls["eval"]+calls["evalsha"]) / countedRequests, err
	})
}

// redisCosts is each server's CPU time for a request, with 64 clients.
func redisCosts(rig *servers.Rig, s settings, deploy deployment, limits, binary string) ([]float64, error) {
	n, err := startNode(rig, deploy, limits, binary)
	if err != nil {
		return nil, err
	}
	costs, err := rig.Costs(n.caddy, n.redis, servers.Load{Tokens: n.key.OnePerUser(), Clients: 64, Time: s.loadTime})
	if err != nil {
		return nil, err
	}
	log.Printf("Redis's CPU time a request: %.1f µs", servers.Sum(costs)*1e6)
	// A node that has given up on Redis would cost it nothing.
	if n.caddy.HasLogged("limits are this node's own") {
		return nil, errors.New("the node did not count every request in Redis")
	}
	return costs, nil
}

func capacity(deploy deployment, limits string) func(*servers.Rig, settings, bridge) (float64, error) {
	return func(rig *servers.Rig, s settings, _ bridge) (float64, error) {
		costs, err := redisCosts(rig, s, deploy, limits, "")
		return 1 / servers.Sum(costs), err
	}
}

// againstOneCallARequest compares with the first release, which made one.
func againstOneCallARequest(limits string) func(*servers.Rig, settings, bridge) (float64, error) {
	return func(rig *servers.Rig, s settings, _ bridge) (float64, error) {
		released, err := redisCosts(rig, s, oneServer, limits, filepath.Join(s.bin, "released", "first"))
		if err != nil {
			return 0, err
		}
		own, err := redisCosts(rig, s, oneServer, limits, "")
		return servers.Sum(released) / servers.Sum(own), err
	}
}

func busiestShard(rig *servers.Rig, s settings, _ bridge) (float64, error) {
	costs, err := redisCosts(rig, s, threeShards, oneLimit, "")
	if err != nil {
		return 0, err
	}
	return slices.Max(costs) / servers.Sum(costs), nil
}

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
