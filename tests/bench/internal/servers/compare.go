package servers

import (
	_ "embed"
	"errors"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"
)

// As many as reverse_proxy keeps open to one upstream, so that no side pays for dialling.
const connections = "32"

//go:embed wrk.lua
var wrkScript []byte

// A Load is the traffic of a comparison.
type Load struct {
	// Tokens are sent in turn, as bearers.
	Tokens []string
	Rounds int
	// Time is the length of a round, in whole seconds.
	Time time.Duration
}

// Compare returns, for each round, the subject's throughput as a multiple of the baseline's.
//
// Servers measured one after the other differ by the machine's noise. So both share one core and are
// loaded at once, and throughput is requests per second of CPU time.
func (r *Rig) Compare(subject, baseline Site, load Load) ([]float64, error) {
	if err := r.prepare(load); err != nil {
		return nil, err
	}
	var sides [2][]*Process
	for i, site := range []Site{subject, baseline} {
		caddy, err := r.StartCaddy(site)
		if err != nil {
			return nil, err
		}
		sides[i] = append([]*Process{caddy}, site.Sidecars...)
	}

	if _, err := r.round(sides, time.Second); err != nil {
		return nil, fmt.Errorf("warming up: %w", err)
	}
	var ratios []float64
	for range load.Rounds {
		cost, err := r.round(sides, load.Time)
		if err != nil {
			return nil, err
		}
		log.Printf("CPU time a request: %.1f µs against %.1f µs", cost[0]*1e6, cost[1]*1e6)
		ratios = append(ratios, cost[1]/cost[0])
	}
	return ratios, nil
}

// Capacity returns, for each round, the requests that caddy answered per second of service's CPU time.
func (r *Rig) Capacity(caddy, service *Process, load Load) (rounds []float64, err error) {
	if err := r.prepare(load); err != nil {
		return nil, err
	}
	for range load.Rounds {
		cost, err := r.cpuSecondsPerRequest(caddy.Address, []*Process{service}, load.Time)
		if err != nil {
			return nil, err
		}
		rounds = append(rounds, 1/cost)
	}
	return rounds, nil
}

func (r *Rig) prepare(load Load) error {
	return errors.Join(
		os.WriteFile(filepath.Join(r.Folder, "wrk.lua"), wrkScript, 0o600),
		os.WriteFile(filepath.Join(r.Folder, "tokens"), []byte(strings.Join(load.Tokens, "\n")), 0o600),
	)
}

func (r *Rig) round(sides [2][]*Process, length time.Duration) (cost [2]float64, err error) {
	var errs [2]error
	var loads sync.WaitGroup
	for i, processes := range sides {
		loads.Go(func() { cost[i], errs[i] = r.cpuSecondsPerRequest(processes[0].Address, processes, length) })
	}
	loads.Wait()
	return cost, errors.Join(errs[:]...)
}

// cpuSecondsPerRequest loads an address, and counts the time of the processes.
func (r *Rig) cpuSecondsPerRequest(address string, processes []*Process, length time.Duration) (float64, error) {
	before, err := cpuSeconds(processes)
	if err != nil {
		return 0, err
	}
	requests, err := r.wrk(address, length)
	if err != nil {
		return 0, err
	}
	after, err := cpuSeconds(processes)
	return (after - before) / float64(requests), err
}

func cpuSeconds(processes []*Process) (float64, error) {
	var total float64
	for _, p := range processes {
		stat, err := p.Stat()
		if err != nil {
			return 0, err
		}
		total += stat.CPUTime()
	}
	return total, nil
}

// wrk returns the number of requests answered, and fails unless each got 200.
func (r *Rig) wrk(address string, length time.Duration) (int, error) {
	cmd := r.pinned(r.LoadCore, "wrk", "--threads", "1", "--connections", connections, "--timeout", "10s",
		"--duration", fmt.Sprintf("%.0fs", length.Seconds()), "--script", "wrk.lua", "http://"+address+"/api/messages")
	cmd.Dir = r.Folder
	output, err := cmd.CombinedOutput()
	if err != nil {
		return 0, fmt.Errorf("wrk: %w\n%s", err, output)
	}
	var passed, failed int
	_, tally, _ := strings.Cut(string(output), "tally:")
	if _, err := fmt.Sscan(tally, &passed, &failed); err != nil || passed == 0 || failed > 0 {
		return 0, fmt.Errorf("%d requests got 200 and %d did not:\n%s", passed, failed, output)
	}
	return passed, nil
}
