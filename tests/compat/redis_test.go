//go:build slow

package compat

import (
	"net/http"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"tidepool.test/auth/tests/harness"
)

// redisFolders hold what a release wrote to a single Redis, and to a Cluster.
var redisFolders = []string{"redis", "cluster"}

func TestNewNodeJoinsReleasedRedis(t *testing.T) {
	eachReleasedRedis(t, "", func(t *testing.T, r release, redis deployment, c *harness.Caddy) {
		released := r.answers(t, redis.folder)
		require.NoError(t, os.RemoveAll(c.Path("state")))
		redis.load(t, r.commands(t, redis.folder), time.Now())
		start(t, c)
		redis.awaitFollower(t)

		released.checkRoutes(t, c)

		before := redis.buckets(t)
		require.NotEmpty(t, released.Charges)
		require.GreaterOrEqual(t, len(before), len(released.Charges))
		for _, each := range released.Charges {
			t.Run(each.Name, func(t *testing.T) {
				assert.Equal(t, each.Remaining-1, each.check(t, c).Number("RateLimit-Remaining"))
			})
		}
		after := redis.buckets(t)
		assert.Len(t, after, len(before), "the node made buckets of its own")
		for key, bucket := range before {
			assert.NotEqual(t, bucket, after[key], "%s was not charged", key)
		}

		released.checkProbes(t, c)
	})
}

// A node that lost its name in the upgrade would add its own traffic to itself.
func TestUpgradedNodeRejoinsReleasedRedis(t *testing.T) {
	eachReleasedRedis(t, "", func(t *testing.T, r release, redis deployment, c *harness.Caddy) {
		released := r.answers(t, redis.folder)
		redis.load(t, r.commands(t, redis.folder), time.Now())
		start(t, c)
		redis.awaitFollower(t)

		released.checkRoutes(t, c)
		released.checkProbes(t, c)
	})
}

// In a rolling upgrade, a node learns from the log what the released nodes write.
func TestNodeFollowsReleasedLog(t *testing.T) {
	eachReleasedRedis(t, "", func(t *testing.T, r release, redis deployment, c *harness.Caddy) {
		released := r.answers(t, redis.folder)
		require.NoError(t, os.RemoveAll(c.Path("state")))
		start(t, c)
		redis.awaitFollower(t)

		// With the records there, a node that could not read the log would fall back on them unseen.
		redis.load(t, slices.DeleteFunc(r.commands(t, redis.folder), func(command []string) bool {
			return slices.Contains([]string{"tidepool:records", "tidepool:{records}"}, command[1]) && strings.Contains(command[2], "/")
		}), time.Now())
		harness.Await(t, "the log's routes and revocations", func() bool {
			var status struct {
				Counts struct{ Routes, Revocations int }
			}
			c.API(t, http.MethodGet, "/status", "").Is(http.StatusOK).Decode(&status)
			return status.Counts.Routes == len(released.Routes) && status.Counts.Revocations > 0
		})

		released.checkRoutes(t, c)
		// Not upgraded: a released node's deletion gets its bound only when a node next starts.
		for _, p := range released.Probes {
			t.Run(p.Name, func(t *testing.T) { p.check(t, c) })
		}
		if r.has(redis.folder + "/gateways.json") {
			assert.Equal(t, r.gateways(t, redis.folder).gatewayList, listGateways(t, c))
		}
	})
}

func TestGatewaysGoOnInReleasedRedis(t *testing.T) {
	eachReleasedRedis(t, "gateways.json", func(t *testing.T, r release, redis deployment, c *harness.Caddy) {
		released, now := r.gateways(t, redis.folder), time.Now()
		redis.load(t, r.commands(t, redis.folder), now)
		redateStateFile(t, c, now)
		start(t, c)
		redis.awaitFollower(t)
		// Readings are the node's own.
		released.checkReadings(t, c)

		c.Stop(t)
		require.NoError(t, os.RemoveAll(c.Path("state")))
		c.Restart(t)
		harness.Await(t, "the new node to catch up", func() bool { return len(listGateways(t, c).Resting) > 0 })
		released.checkBlocks(t, c)
	})
}

// eachReleasedRedis is eachReleaseAndBridge for each of redisFolders, with servers that are still empty.
func eachReleasedRedis(t *testing.T, having string, test func(*testing.T, release, deployment, *harness.Caddy)) {
	t.Parallel()
	for _, folder := range redisFolders {
		t.Run(folder, func(t *testing.T) {
			eachReleaseAndBridge(t, folder+"/"+having, func(t *testing.T, r release, c *harness.Caddy) {
				test(t, r, deploy(t, folder, c), c)
			})
		})
	}
}

func (r release) commands(t *testing.T, folder string) (commands [][]string) {
	t.Helper()
	r.decode(t, folder+"/commands.json", &commands)
	return commands
}

// deployment is the servers for one of redisFolders.
type deployment struct {
	folder string
	shards []*harness.Redis
}

func deploy(t *testing.T, folder string, c *harness.Caddy) deployment {
	if folder == "cluster" {
		cluster := harness.StartCluster(t, nil)
		c.Setenv("REDIS_URL", cluster.URL())
		return deployment{folder, cluster.Shards}
	}
	redis := harness.StartRedis(t)
	c.Setenv("REDIS_URL", redis.URL())
	return deployment{folder, []*harness.Redis{redis}}
}

// awaitFollower returns once the node has caught up, and waits for the log's next entry.
func (d deployment) awaitFollower(t *testing.T) {
	t.Helper()
	harness.Await(t, "the node to follow the log", func() bool {
		return slices.ContainsFunc(d.shards, func(shard *harness.Redis) bool {
			return strings.Contains(shard.Do(t, "INFO", "clients"), "blocked_clients:1")
		})
	})
}

// A bucket starts with the microsecond at which it was written.
var bucketText = regexp.MustCompile(`^\d+( \d+ \d+( \d+)?)$`)

// load dates the buckets and the gateways' reports now, since they would have lapsed since the recording.
func (d deployment) load(t *testing.T, commands [][]string, now time.Time) {
	t.Helper()
	owners := map[string]*harness.Redis{}
	for _, command := range commands {
		key, value := command[1], &command[len(command)-1]
		*value = bucketText.ReplaceAllString(redateReports(*value, now), strconv.FormatInt(now.UnixMicro(), 10)+"$1")
		if owners[key] == nil {
			owners[key] = d.ownerOf(t, key)
		}
		owners[key].Do(t, command...)
	}
}

// ownerOf relies on the shards having equal ranges of slots, in order.
func (d deployment) ownerOf(t *testing.T, key string) *harness.Redis {
	t.Helper()
	if len(d.shards) == 1 {
		return d.shards[0]
	}
	const slots = 16384
	slot, err := strconv.Atoi(d.shards[0].Do(t, "CLUSTER", "KEYSLOT", key))
	require.NoError(t, err)
	index := 0
	for slot >= (index+1)*slots/len(d.shards) {
		index++
	}
	return d.shards[index]
}

// buckets gives each one's text, by its key and any field.
func (d deployment) buckets(t *testing.T) map[string]string {
	t.Helper()
	texts := map[string]string{}
	for _, command := range d.dump(t, "tidepool:limit*") {
		if last := len(command) - 1; bucketText.MatchString(command[last]) {
			texts[strings.Join(command[1:last], " ")] = command[last]
		}
	}
	return texts
}

// dump gives the commands that make the matching keys again, less their expiry. The log comes
// before the records, whose head must never be ahead of it.
func (d deployment) dump(t *testing.T, pattern string) [][]string {
	t.Helper()
	var log, others [][]string
	for _, shard := range d.shards {
		lines := func(command ...string) []string { return strings.Split(shard.Do(t, command...), "\n") }
		for _, key := range slices.Sorted(slices.Values(shard.Keys(t, pattern))) {
			// A node tests with this key that Redis takes writes. It lasts a second.
			if strings.Contains(key, ":probe") {
				continue
			}
			switch kind := shard.Do(t, "TYPE", key); kind {
			case "string":
				others = append(others, []string{"SET", key, shard.Do(t, "GET", key)})
			case "hash":
				fields := slices.Collect(slices.Chunk(lines("HGETALL", key), 2))
				for _, field := range slices.SortedFunc(slices.Values(fields), slices.Compare) {
					others = append(others, []string{"HSET", key, field[0], field[1]})
				}
			case "zset":
				for member := range slices.Chunk(lines("ZRANGE", key, "0", "-1", "WITHSCORES"), 2) {
					others = append(others, []string{"ZADD", key, member[1], member[0]})
				}
			case "stream":
				for from := "-"; ; {
					entry := lines("XRANGE", key, from, "+", "COUNT", "1")
					if entry[0] == "" {
						break
					}
					log, from = append(log, append([]string{"XADD", key}, entry...)), "("+entry[0]
				}
			default:
				t.Fatalf("%s is a %s, which dump cannot write yet", key, kind)
			}
		}
	}
	return append(log, others...)
}
