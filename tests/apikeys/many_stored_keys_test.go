//go:build slow

package apikeys

import (
	"crypto/sha256"
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

func nthKey(index int) storedKey {
	key := fmt.Sprintf("tpk_%048x", index)
	hash := sha256.Sum256([]byte(key))
	again := sha256.Sum256(hash[:])
	return storedKey{Key: key, ID: fmt.Sprintf("%x", again[:8])}
}

// The records are written as docs/state.md and docs/redis.md describe them.
func TestManyStoredKeysAreListedWholeAndInOrder(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		const count = 1200
		redis, command := h.StartRedis(t), []string{"HSET", "tidepool:records"}
		for index := range count {
			key := nthKey(index)
			value := fmt.Sprintf(`{"hash":"%x","name":"user%04d","audience":["svc:chat"],"created":1}`, sha256.Sum256([]byte(key.Key)), index)
			command = append(command, "api_key/"+key.ID, fmt.Sprintf(`1 {"key":"api_key/%s","stamp":1,"value":%s}`, key.ID, value))
		}
		redis.Do(t, command...)
		redis.Do(t, "SET", "tidepool:usage:api_key/"+nthKey(700).ID, "1700000000")

		node := startNode(t, c, redis.URL())
		assert.Equal(t, "user0600", node.Site().Get(t, "/", nthKey(600).bearer()).Passes().User())
		listed := storedKeys(t, node)
		require.Len(t, listed, count)
		for index, key := range listed {
			require.Equal(t, nthKey(index).ID, key.ID)
			require.Equal(t, index == 600 || index == 700, !key.LastUsed.IsZero(), index)
		}
	})
}
