-- The first of the charge script's four files. A layout follows, then at_once.lua and charge.lua.
-- A bucket is "SINCE DEBT INTERVAL": the microsecond at which it was written, and nanoseconds.
-- On a Cluster, the microsecond of its last refundable charge may follow.
local SINCE_DIGITS = 16
-- A refund has come by then, or never will.
local REFUND_WINDOW = 2000000
local match, format, sub, call = string.match, string.format, string.sub, redis.call

local time = call('TIME')
local now = time[1] * 1000000 + time[2]
local now_text = time[1] .. sub('00000' .. time[2], -6)

-- See batch.go. Each job is the index of its shape.
local batch, jobs = cjson.decode(ARGV[1]), { string.byte(ARGV[2], 1, -1) }
local limits, shapes = batch.limits, batch.shapes
for _, limit in ipairs(limits) do
	limit.window = limit.interval * limit.burst
	-- A bucket has room up to this debt.
	limit.room = limit.window - limit.interval
	-- Formatting a number is slow, so the texts that many buckets share are made once.
	limit.ending = format(' %.0f', limit.interval)
	limit.after_one = limit.ending .. limit.ending
	limit.charged_once = now_text .. limit.after_one
end

-- A bucket is known by the index of the first charge that names it, or by its name if it is an overflow
-- bucket. These columns hold its fields, since a table for each bucket would be much of a charge's cost.
local debt_of, interval_of, was_full_at, refundable_at, changed_by, is_new = {}, {}, {}, {}, {}, {}
-- For an overflow bucket, the index of a charge that uses it.
local overflow_user = {}

-- Returns what a bucket still owes, and when it has refilled.
local function age(since, debt)
	since, debt = since + 0, debt + 0
	local owed = now > since and debt - (now - since) * 1000 or debt
	return owed > 0 and owed or 0, since + debt / 1000
end

local function parse(text)
	local since, debt, interval, refundable = match(text or '', '^(%d+) (%d+) ([1-9]%d*) ?(%d*)$')
	if not since then
		return 0, 0, 0
	end
	local owed, full_at = age(since, debt)
	return owed, interval + 0, full_at, refundable ~= '' and refundable + 0 or nil
end

local function encode(debt, limit, refundable)
	local text = debt == limit.interval and limit.charged_once or format('%s %.0f%s', now_text, debt, limit.ending)
	return refundable and now - refundable < REFUND_WINDOW and format('%s %.0f', text, refundable) or text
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
