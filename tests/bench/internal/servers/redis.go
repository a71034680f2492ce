package servers

import (
	"fmt"
	"net"
	"time"
)

// StartRedis runs a Redis that keeps nothing on disk, on the given core.
func (r *Rig) StartRedis(core uint64, options ...string) (*Process, error) {
	address := FreeAddress()
	host, port, _ := net.SplitHostPort(address)
	command := append([]string{"redis-server", "--bind", host, "--port", port, "--save", "", "--dir", r.Folder}, options...)
	return r.Start(r.Pinned(core, command...), address)
}

// StartCluster runs three primaries on the given core, with a third of the slots each.
func (r *Rig) StartCluster(core uint64) (shards []*Process, err error) {
	create := []string{"--cluster-yes", "--cluster", "create"}
	for range 3 {
		_, busPort, _ := net.SplitHostPort(FreeAddress())
		shard, err := r.StartRedis(core, "--cluster-enabled", "yes", "--cluster-port", busPort, "--cluster-config-file", busPort+".conf")
		if err != nil {
			return nil, err
		}
		shards, create = append(shards, shard), append(create, shard.Address)
	}
	if output, err := r.Command(append([]string{"redis-cli"}, create...)...).CombinedOutput(); err != nil {
		return nil, fmt.Errorf("creating the Cluster: %w\n%s", err, output)
	}
	// A new primary refuses all calls for its first two seconds.
	time.Sleep(3 * time.Second)
	return shards, nil
}
