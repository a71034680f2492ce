package main

import (
	"errors"
	"time"

	"tidepool.test/auth/tests/bench/internal/servers"
	"tidepool.test/auth/tests/bench/internal/tables"
	"tidepool.test/auth/tests/bench/internal/tokens"
)

const idleTime = 3 * time.Second

var memoryRows = []row{
	{"Resident memory when idle, after a first start", megabytes, noTarget, idleMemory},
	{"Memory per idle route at 100,000 routes", bytesEach, perBridge{1024, 1024}, routeMemory},
	{"Memory per limiter key at 1,000,000 keys", bytesEach, perBridge{64, 64}, once(goBenchmark("LimiterKey", "B/key"))},
}

func idleMemory(t trial) ([]float64, error) {
	caddy, err := t.startGuarded(servers.Site{Directives: tidepoolAuth(tokens.Audience, oneLimit) + respond, Home: t.NewFolder(), Unpinned: true})
	if err != nil {
		return nil, err
	}
	time.Sleep(idleTime)
	stat, err := caddy.Stat()
	return []float64{float64(stat.ResidentMemory())}, err
}

// routeMemory is how much a Caddy's resident memory grows from a small table to a large one.
func routeMemory(t trial) ([]float64, error) {
	table, err := tables.Tidepool.Start(t.Rig, fewRoutes)
	if err != nil {
		return nil, err
	}
	before, beforeErr := table.ResidentBytes()
	growErr := table.Grow(mostRoutes)
	after, afterErr := table.ResidentBytes()
	return []float64{float64(after-before) / (mostRoutes - fewRoutes)}, errors.Join(beforeErr, growErr, afterErr)
}
