package servers

import (
	_ "embed"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"time"
)

//go:embed wrk.lua
var wrkScript []byte

// A Load is the traffic of one round.
type Load struct {
	// Requests are sent in turn, to each side that has none of its own.
	Requests []Request
	// Clients is the number of connections to each side.
	Clients int
	// Time is in whole seconds.
	Time time.Duration
}

// A Side is an address to load, and the processes whose CPU time counts for it.
type Side struct {
	Address string
	Counted []*Process
	// Requests replace the load's, for a side that takes other credentials.
	Requests []Request
}

// Side counts the process's own time, and that of its sidecars.
func (p *Process) Side(sidecars ...*Process) Side {
	return Side{Address: p.Address, Counted: append([]*Process{p}, sidecars...)}
}

// Costs returns each side's CPU time for a request, in seconds. Servers measured one after the
// other differ by the machine's noise, so all are loaded at once.
func (r *Rig) Costs(load Load, sides ...Side) ([]float64, error) {
	err := os.WriteFile(filepath.Join(r.Folder, "wrk.lua"), wrkScript, 0o600)
	for _, side := range sides {
		err = errors.Join(err, r.writeRequests(side, load))
	}
	if err != nil {
		return nil, err
	}
	return CostsUnder(func(i int) (int, error) { return r.wrk(sides[i].Address, load) }, sides...)
}

// CostsUnder is Costs for any load, which is given a side's index and returns its number of requests.
func CostsUnder(load func(side int) (int, error), sides ...Side) ([]float64, error) {
	costs, errs := make([]float64, len(sides)), make([]error, len(sides))
	var loads sync.WaitGroup
	for i, side := range sides {
		loads.Go(func() {
			before, beforeErr := side.cpuSeconds()
			requests, err := load(i)
			after, afterErr := side.cpuSeconds()
			costs[i], errs[i] = (after-before)/float64(requests), errors.Join(beforeErr, err, afterErr)
		})
	}
	loads.Wait()
	return costs, errors.Join(errs...)
}

// writeRequests makes the file that wrk.lua reads, which has the side's address for its name.
func (r *Rig) writeRequests(side Side, load Load) error {
	requests := side.Requests
	if requests == nil {
		requests = load.Requests
	}
	var lines []byte
	for _, request := range requests {
		header, value := request.credential()
		lines = fmt.Appendln(lines, request.Host, request.Prefix+Path, header, value)
	}
	return os.WriteFile(filepath.Join(r.Folder, side.Address), lines, 0o600)
}

func (s Side) cpuSeconds() (seconds float64, err error) {
	for _, p := range s.Counted {
		stat, err := p.Stat()
		if err != nil {
			return 0, err
		}
		seconds += stat.CPUTime()
	}
	return seconds, nil
}

// wrk returns the number of requests answered, and fails unless each got 200.
func (r *Rig) wrk(address string, load Load) (int, error) {
	cmd := r.Pinned(r.LoadCore, "wrk", "--threads", "1", "--connections", strconv.Itoa(load.Clients), "--timeout", "10s",
		"--duration", fmt.Sprintf("%.0fs", load.Time.Seconds()), "--script", "wrk.lua", "http://"+address, "--", address)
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
