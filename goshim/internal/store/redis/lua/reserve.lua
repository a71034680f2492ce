-- Changes one node's part of some counters, all or none. `update.rs` in the core writes the request and reads
-- the reply, and a test holds this arithmetic to the core's.
-- KEYS: the sheets. ARGV: the node, its time, when a new lease ends, and the request.
-- A row has for each node: what it has used, its firm and its tentative reservations, and when those lapse.
local node, now, lease_ends, request = ARGV[1], tonumber(ARGV[2]), tonumber(ARGV[3]), cjson.decode(ARGV[4])
local reply, changed = { 1 }, {}

for n, row in ipairs(request.rows) do
	local nodes = cjson.decode(redis.call('HGET', KEYS[row.sheet], row.name) or '{}')
	local own = nodes[node] or { 0 }
	nodes[node], own[1] = own, math.max(own[1], row.own)
	local used, firm, tentative = 0, 0, 0
	for _, part in pairs(nodes) do
		if (part[4] or 0) <= now then
			part[2], part[3], part[4] = 0, 0, 0
		end
		used, firm, tentative = used + part[1], firm + part[2], tentative + part[3]
	end
	for _, number in ipairs({ own[1], used - own[1], firm, tentative }) do
		reply[#reply + 1] = number
	end

	local granted = row.tentative
	if row.ceiling then
		local left = row.ceiling - used - firm - (row.is_top_up and 0 or tentative)
		reply[1], granted = left > 0 and reply[1] or 0, math.min(granted, math.max(0, left - row.firm))
	end
	-- Only a renewal lengthens a lease, so a reservation whose release was lost lapses even on a busy node.
	if row.is_renewal or own[2] + own[3] == 0 then
		own[2], own[3], own[4] = 0, 0, lease_ends
	end
	own[1], own[2], own[3] = math.max(0, own[1] + row.used), math.max(0, own[2] + row.firm), math.max(0, own[3] + granted)
	changed[n] = nodes
end

for n, row in ipairs(reply[1] == 1 and request.rows or {}) do
	local nodes, key = changed[n], KEYS[row.sheet]
	for name, part in pairs(nodes) do
		if part[2] + part[3] == 0 then
			nodes[name] = part[1] > 0 and { part[1] } or nil
		end
	end
	if not next(nodes) then
		redis.call('HDEL', key, row.name)
	elseif redis.call('HSET', key, row.name, cjson.encode(nodes)) == 1 then
		redis.call('EXPIREAT', key, string.format('%.0f', request.expiries[row.sheet]))
	end
end
return reply
