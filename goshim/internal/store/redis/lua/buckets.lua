-- The first of the charge script's three files. A layout follows, and then charge.lua.
-- A bucket is "SINCE DEBT INTERVAL": the microsecond at which it was written, and nanoseconds.
-- On a Cluster, the microsecond of its last refundable charge may follow.
local SINCE_DIGITS = 16
-- As in the core, which keeps it below 2^53.
local MAX_DEBT = 8640001000000000
-- A refund has come by then, or never will.
local REFUND_WINDOW = 2000000
local match, format, sub, call = string.match, string.format, string.sub, redis.call

local time = call('TIME')
local now = time[1] * 1000000 + time[2]
local now_text = time[1] .. sub('00000' .. time[2], -6)

-- See batch.go. Each job is the index of its kind.
local batch, jobs = cjson.decode(ARGV[1]), { string.byte(ARGV[2], 1, -1) }
local limits, kinds = batch.limits, batch.kinds
for _, limit in ipairs(limits) do
	local window = limit.interval * limit.burst
	limit.price = limit.interval * limit.amount
	limit.most_debt = limit.carries_debt and MAX_DEBT or window
	-- A charge fits up to this debt.
	limit.room = window - (limit.carries_debt and limit.interval or limit.price)
	limit.ending = format(' %.0f', limit.interval)
end

-- A bucket is known by the index of the first charge that names it, or by its name if it is an overflow
-- bucket. These columns hold its fields, since a table for each bucket would be much of a charge's cost.
local debt_of, limit_of, was_full_at, refundable_at, is_new = {}, {}, {}, {}, {}
-- For an overflow bucket, the index of a charge that uses it.
local overflow_user = {}

-- Reading and writing numbers is slow, and most buckets of a batch differ only in their SINCE. So the
-- rest of each text is parsed once, and each text is made once.
local tails = setmetatable({}, { __index = function(known, tail)
	local debt, interval, refundable = match(tail, '^ (%d+) ([1-9]%d*) ?(%d*)$')
	known[tail] = debt ~= nil and { debt = debt + 0, interval = interval + 0, refundable = tonumber(refundable) }
	return known[tail]
end })
local EMPTY = { interval = 0 }

-- Returns what a bucket still owes, its other fields, and when it has refilled.
local function parse(text)
	local tail = text and tails[sub(text, SINCE_DIGITS + 1)]
	if not tail then
		return 0, EMPTY, 0
	end
	local since, debt = sub(text, 1, SINCE_DIGITS) + 0, tail.debt
	local owed = now > since and debt - (now - since) * 1000 or debt
	return owed > 0 and owed or 0, tail, since + debt / 1000
end

local function encode(debt, limit, refundable)
	if debt ~= limit.last_debt then
		limit.last_debt, limit.last_text = debt, format('%s %.0f%s', now_text, debt, limit.ending)
	end
	return refundable and now - refundable < REFUND_WINDOW and format('%s %.0f', limit.last_text, refundable) or limit.last_text
end

-- In milliseconds: until it has refilled, and a second more.
local function life_of(debt)
	return math.floor(debt / 1000000) + 1000
end

-- So a bucket lasts to the end of the second in which it refills, whichever release wrote it. While
-- that second stays the same, so can the expiry.
local function needs_later_expiry(debt, earlier_full_at)
	local full_at = now + debt / 1000
	return full_at - full_at % 1000000 > earlier_full_at - 1000
end

local function keep_for(key, life)
	if call('PTTL', key) < life then
		call('PEXPIRE', key, format('%.0f', life + 1000))
	end
end

-- A layout fills these: each charge's bucket's name, its text or false, and true if another shard has it.
local layout, names, stored, is_elsewhere = {}, {}, {}, {}
