package main

import (
	"errors"
	"log"
	"path/filepath"
	"strings"
	"time"

	"tidepool.test/auth/tests/bench/internal/chat"
	"tidepool.test/auth/tests/bench/internal/rivals"
	"tidepool.test/auth/tests/bench/internal/servers"
)

const shortPrompt, longPrompt = 500, 200_000

// The kernel reports CPU time in hundredths of a second, and fewer slow streams would use too little of it.
const slowStreams = 100

var (
	stream          = chat.Call{PromptBytes: shortPrompt, Chunks: 200}
	streamWithUsage = chat.Call{PromptBytes: shortPrompt, Chunks: 200, AsksForUsage: true}
	slowStream      = chat.Call{PromptBytes: shortPrompt, Chunks: 200, Pause: 10 * time.Millisecond}
	prompt          = chat.Call{PromptBytes: longPrompt}
	streamedPrompt  = chat.Call{PromptBytes: longPrompt, Chunks: 2}
)

var meteringRows = []row{
	{"CPU time against a bare `reverse_proxy`'s: a stream of 200 chunks that asks for usage", timesAtMost, perBridge{1.2, 1.4}, againstBare(streamWithUsage)},
	{"CPU time against a bare `reverse_proxy`'s: a stream of 200 chunks that does not", timesAtMost, perBridge{1.2, 1.4}, againstBare(stream)},
	{"CPU time against a bare `reverse_proxy`'s: such a stream at 100 chunks a second", timesAtMost, perBridge{1.2, 1.4}, againstBare(slowStream)},
	{"CPU time against a bare `reverse_proxy`'s: a 200 KB prompt with a whole reply", timesAtMost, perBridge{1.5, 2.5}, againstBare(prompt)},
	{"CPU time against a bare `reverse_proxy`'s: a 200 KB prompt with a stream of two chunks", timesAtMost, perBridge{1.5, 2.5}, againstBare(streamedPrompt)},
	{"LiteLLM's CPU time against Tidepool's: a stream of 200 chunks", times, perBridge{20, 20}, liteLLMAgainstMetered(streamWithUsage)},
	{"LiteLLM's CPU time against Tidepool's: a 200 KB prompt", times, perBridge{20, 20}, liteLLMAgainstMetered(prompt)},
	{"Calls to Redis for one stream of 200 chunks in two seconds", count, noTarget, once(redisCalls)},
}

func runsLiteLLM(r row) bool { return strings.HasPrefix(r.work, "LiteLLM") }

// A proxy is one side of a comparison.
type proxy struct {
	*servers.Process
	client *chat.Client
}

func againstBare(call chat.Call) measure {
	return func(t trial) ([]float64, error) {
		model := chat.StartModel(call)
		defer model.Close()
		metered, meteredErr := t.startMetered(model, "")
		bare, bareErr := t.startGateway(model, servers.Site{})
		if err := errors.Join(meteredErr, bareErr); err != nil {
			return nil, err
		}
		ratios, err := t.costAgainst(call, proxy{metered.Process, metered.client}, proxy{bare.Process, bare.client})
		if err == nil && t.profiles != "" {
			err = t.profileCalls(metered)
		}
		if err != nil {
			return nil, err
		}
		return ratios, metered.checkUsage()
	}
}

func liteLLMAgainstMetered(call chat.Call) measure {
	return func(t trial) ([]float64, error) {
		model := chat.StartModel(call)
		defer model.Close()
		metered, meteredErr := t.startMetered(model, "")
		liteLLM, liteLLMErr := rivals.LiteLLM(rivals.Setup{Rig: t.Rig, Programs: filepath.Join(t.bin, "rivals", "litellm", "bin"), Upstream: model.Address})
		if err := errors.Join(meteredErr, liteLLMErr); err != nil {
			return nil, err
		}
		rival := proxy{liteLLM, model.Through(liteLLM.Address, []string{rivals.LiteLLMKey})}
		if err := rival.client.CheckGuard(); err != nil {
			return nil, err
		}
		ratios, err := t.costAgainst(call, rival, proxy{metered.Process, metered.client})
		if err != nil {
			return nil, err
		}
		return ratios, metered.checkUsage()
	}
}

// costAgainst returns a proxy's CPU time for a call as a multiple of the baseline's, for each round.
func (t trial) costAgainst(call chat.Call, measured, baseline proxy) (ratios []float64, err error) {
	atOnce := proxyClients
	if call.Pause > 0 {
		atOnce = slowStreams
	}
	round := func(length time.Duration) ([]float64, error) {
		clients := []*chat.Client{measured.client, baseline.client}
		return servers.CostsUnder(func(side int) (int, error) { return clients[side].Load(atOnce, length) }, measured.Side(), baseline.Side())
	}
	err = t.OnLoadCore(func() error {
		if _, err := round(warmUpTime); err != nil {
			return err
		}
		ratios, err = t.repeat(func() (float64, error) {
			costs, err := round(t.loadTime)
			log.Printf("CPU time a call: %.0f µs against %.0f µs", costs[0]*1e6, costs[1]*1e6)
			return costs[0] / costs[1], err
		})
		return err
	})
	return ratios, err
}

func (t trial) profileCalls(g gateway) error {
	const seconds = 10
	profiled := make(chan error, 1)
	go func() { profiled <- g.Profile(filepath.Join(t.profiles, t.bridge.name), seconds) }()
	return t.OnLoadCore(func() error {
		_, err := g.client.Load(proxyClients, 2*seconds*time.Second)
		return errors.Join(err, <-profiled)
	})
}

// redisCalls runs one stream at a time, so that none shares a batch. It takes off what the node sends when idle for as long.
func redisCalls(t trial) ([]float64, error) {
	const streams = 5
	model := chat.StartModel(slowStream)
	defer model.Close()
	redis, err := t.StartRedis(t.LoadCore)
	if err != nil {
		return nil, err
	}
	metered, err := t.startMetered(model, "tidepool {\nredis redis://"+redis.Address+"\n}")
	if err != nil {
		return nil, err
	}
	// Here and below, for the node to report the last stream.
	time.Sleep(idleTime)

	began := time.Now()
	busy, busyErr := servers.CountCalls(redis, func() (err error) {
		for n := 0; n < streams && err == nil; n++ {
			err = metered.client.Call()
		}
		time.Sleep(idleTime)
		return err
	})
	length := time.Since(began)
	idle, idleErr := servers.CountCalls(redis, func() error {
		time.Sleep(length)
		return nil
	})
	log.Printf("calls to Redis in %.1f s: %d with %d streams, and %d with none", length.Seconds(), busy, streams, idle)
	return []float64{float64(busy-idle) / streams}, errors.Join(busyErr, idleErr, node{Caddy: metered.Caddy}.checkUsedRedis(), metered.checkUsage())
}
