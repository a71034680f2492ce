package servers

import (
	"fmt"
	"net"
	"os/exec"
	"strings"
)

// StartRedis runs a Redis that keeps nothing on disk, on the given core.
func (r *Rig) StartRedis(core uint64) (*Process, error) {
	address, err := freeAddress()
	if err != nil {
		return nil, err
	}
	host, port, _ := net.SplitHostPort(address)
	return r.start(r.pinned(core, "redis-server", "--bind", host, "--port", port, "--save", "", "--dir", r.Folder), address)
}

// RedisCalls counts the commands that a Redis has run, by name.
func (p *Process) RedisCalls() (map[string]int, error) {
	output, err := exec.Command("redis-cli", "-u", "redis://"+p.Address, "INFO", "commandstats").Output()
	calls := map[string]int{}
	for line := range strings.Lines(string(output)) {
		var count int
		name, rest, _ := strings.Cut(strings.TrimPrefix(line, "cmdstat_"), ":")
		if _, err := fmt.Sscanf(rest, "calls=%d", &count); err == nil {
			calls[name] = count
		}
	}
	return calls, err
}
