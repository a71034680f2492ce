package main

import (
	"errors"
	"log"

	"tidepool.test/auth/tests/bench/internal/servers"
	"tidepool.test/auth/tests/bench/internal/tokens"
)

// Its buckets never refill during a round, and each charge moves their expiry.
const slowLimit = "1000000/100d"

var redisRows = []row{
	{"Share of a bare `reverse_proxy`'s throughput with the limit in Redis, whose time counts", share, noTarget, shareWithRedis},
	{"Limited requests for each second of Redis's CPU time", perSecond, noTarget, capacity(oneServer, oneLimit)},
	{"The same, with buckets that are always in debt", perSecond, noTarget, capacity(oneServer, slowLimit)},
	{"The same, with a new key for each request", perSecond, noTarget, capacity(oneServer, oneLimit+" by {http.request.uuid}")},
	{"The same as the first, on a Cluster of three shards", perSecond, noTarget, capacity(threeShards, oneLimit)},
}

// A deployment starts Redis servers on a core.
type deployment func(t trial, core uint64) (scheme string, processes []*servers.Process, err error)

func oneServer(t trial, core uint64) (string, []*servers.Process, error) {
	redis, err := t.StartRedis(core)
	return "redis", []*servers.Process{redis}, err
}

func threeShards(t trial, core uint64) (string, []*servers.Process, error) {
	shards, err := t.StartCluster(core)
	return "redis+cluster", shards, err
}

// node is a Caddy with a limit, and the Redis that it has to itself.
type node struct {
	*servers.Caddy
	redis []*servers.Process
}

func startNode(t trial, deploy deployment, redisCore uint64, directives string) (node, error) {
	scheme, redis, err := deploy(t, redisCore)
	if err != nil {
		return node{}, err
	}
	caddy, err := t.startGuarded(servers.Site{Global: "tidepool {\nredis " + scheme + "://" + redis[0].Address + "\n}", Directives: directives})
	return node{caddy, redis}, err
}

// A node that has given up on Redis would cost it nothing.
func (n node) checkUsedRedis() error {
	if n.HasLogged("limits are this node's own") {
		return errors.New("the node did not count every request in Redis")
	}
	return nil
}

func shareWithRedis(t trial) ([]float64, error) {
	var n node
	shares, err := shareOfBare(func(t trial, upstream string) (_ subject, err error) {
		if n, err = startNode(t, oneServer, t.ServerCore, tidepoolAuth(tokens.Audience, oneLimit)+"\nreverse_proxy "+upstream); err != nil {
			return subject{}, err
		}
		return subject{n.Side(n.redis...), everyUser(hs256), n.Caddy}, nil
	})(t)
	if err != nil {
		return nil, err
	}
	return shares, n.checkUsedRedis()
}

// capacity gives each round a new node and Redis, since keys pile up.
func capacity(deploy deployment, limit string) measure {
	return func(t trial) ([]float64, error) {
		return t.repeat(func() (float64, error) {
			defer t.StopAll()
			n, err := startNode(t, deploy, t.LoadCore, tidepoolAuth(tokens.Audience, limit)+respond)
			if err != nil {
				return 0, err
			}
			load := servers.Load{Requests: everyUser(hs256), Clients: 64, Time: t.loadTime}
			costs, err := t.Costs(load, servers.Side{Address: n.Address, Counted: n.redis})
			if err != nil {
				return 0, err
			}
			log.Printf("Redis's CPU time a request: %.1f µs", costs[0]*1e6)
			return 1 / costs[0], n.checkUsedRedis()
		})
	}
}
