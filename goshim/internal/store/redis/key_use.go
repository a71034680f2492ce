package redis

import (
	"context"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"tidepool.test/auth/goshim/internal/store/record"
)

// A key that has been deleted meanwhile must not get its time back.
// KEYS: the records, then each API key's time. ARGV: each one's record, and its time in seconds.
var keyUseScript = newScript(`
	for n = 2, #KEYS do
		local at = ARGV[2 * n - 2]
		if string.find(redis.call('HGET', KEYS[1], ARGV[2 * n - 3]) or '', '"value":{', 1, true)
			and tonumber(at) > (tonumber(redis.call('GET', KEYS[n]) or '') or 0) then
			redis.call('SET', KEYS[n], at)
		end
	end`)

// ReportKeyUse tells the other nodes when stored keys were last used, by id. The latest report counts.
func (c *Client) ReportKeyUse(lastUsed map[string]time.Time) error {
	return c.call(reportKeyUse, callTimeout, func(ctx context.Context, server *connection) error {
		keys, arguments := []string{server.layout.records}, []any{}
		for id, at := range lastUsed {
			keys = append(keys, server.layout.usagePrefix+record.APIKeyPrefix+id)
			arguments = append(arguments, record.APIKeyPrefix+id, at.Unix())
		}
		return server.runOnOwner(ctx, keyUseScript, keys, arguments...)
	})
}

// KeyUse returns what all nodes have reported of these keys.
func (c *Client) KeyUse(ids []string) (map[string]time.Time, error) {
	if err := c.Failure(); err != nil {
		return nil, err
	}
	replies := make([]*goredis.StringCmd, len(ids))
	if err := c.call(readKeyUse, callTimeout, func(ctx context.Context, server *connection) error {
		_, err := server.Pipelined(ctx, func(pipe goredis.Pipeliner) error {
			for index, id := range ids {
				replies[index] = pipe.Get(ctx, server.layout.usagePrefix+record.APIKeyPrefix+id)
			}
			return nil
		})
		return err
	}); err != nil {
		return nil, err
	}
	lastUsed := map[string]time.Time{}
	for index, reply := range replies {
		if seconds, err := reply.Int64(); err == nil {
			lastUsed[ids[index]] = time.Unix(seconds, 0).UTC()
		}
	}
	return lastUsed, nil
}
