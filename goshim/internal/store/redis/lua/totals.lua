-- Raises one node's counts in a sheet to its totals. Sending them twice changes nothing.
-- KEYS: the sheet. ARGV: the node; the sheet's expiry; the version that the node's counts must have had, or "*",
-- for them to have the next argument's now; then the rows, as JSON.
local node, had, has = ARGV[1], ARGV[3], ARGV[4]
for row, totals in pairs(cjson.decode(ARGV[5])) do
	local nodes = cjson.decode(redis.call('HGET', KEYS[1], row) or '{}')
	local own = nodes[node] or {}
	for n, total in ipairs(totals) do
		own[n] = math.max(own[n] or 0, total)
	end
	nodes[node] = own
	redis.call('HSET', KEYS[1], row, cjson.encode(nodes))
end
if had == '*' or had == (redis.call('HGET', KEYS[1], '#' .. node) or '0') then
	redis.call('HSET', KEYS[1], '#' .. node, has)
end
return redis.call('EXPIREAT', KEYS[1], ARGV[2])
