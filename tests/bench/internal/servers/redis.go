package servers

import (
	"bufio"
	"errors"
	"fmt"
	"net"
	"strings"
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

// CountCalls returns how many commands a Redis's clients send while work runs. A script is one, whatever it does.
func CountCalls(redis *Process, work func() error) (calls int, err error) {
	conn, err := net.Dial("tcp", redis.Address)
	if err != nil {
		return 0, err
	}
	defer func() { _ = conn.Close() }()
	lines := bufio.NewScanner(conn)
	lines.Buffer(nil, 64<<20)
	if _, err := fmt.Fprint(conn, "MONITOR\r\n"); err != nil || !lines.Scan() || lines.Text() != "+OK" {
		return 0, errors.Join(errors.New("MONITOR failed"), err)
	}
	if err := work(); err != nil {
		return 0, err
	}
	// Redis closes the connection once it has sent all that came before.
	if _, err := fmt.Fprint(conn, "QUIT\r\n"); err != nil {
		return 0, err
	}
	for lines.Scan() {
		if _, rest, isCommand := strings.Cut(lines.Text(), " [0 "); isCommand && !strings.HasPrefix(rest, "lua]") {
			calls++
		}
	}
	return calls, lines.Err()
}
