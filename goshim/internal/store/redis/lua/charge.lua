-- Charges a batch of requests, each to all of its limits or to none. The core turns the debts into
-- verdicts; a test holds this arithmetic to `Ledger::charge`. `distribute` in batch.go reads the reply.
local LOOKS_PER_NEW_KEY, LOOKS_WHEN_FULL, LOOKS_PER_SWEEP = 4, 32, 256

-- If the rate has changed, the requests that were used stay used.
local function adopt(bucket, limit)
	local owed, interval = debt_of[bucket], limit_of[bucket].interval
	local rest = math.fmod(owed, interval)
	local used = (owed - rest) / interval + (rest > 0 and 1 or 0)
	local debt = math.min(interval == limit.interval and owed or used * limit.interval, limit.most_debt)
	if overflow_user[bucket] then
		-- Keys with different rates share it, and a fast key must not shorten what a slow one owes.
		return math.min(math.max(debt, owed), limit.most_debt)
	elseif debt ~= owed then
		debt_of[bucket], limit_of[bucket] = debt, limit
	end
	return debt
end

-- Returns a charge's bucket, and its debt under the limit.
local bucket_named = {}
local function find(index, limit)
	local name, text = names[index], stored[index]
	local bucket = bucket_named[name]
	if not bucket and text then
		bucket, bucket_named[name] = index, index
	elseif not bucket then
		-- A key with no bucket of its own may have spent from its overflow bucket, so that is what it owes.
		bucket = layout.overflow_of(limit, index)
		overflow_user[bucket] = index
		text = not debt_of[bucket] and layout.read_overflow(limit, index, bucket)
	end
	local debt, fields = debt_of[bucket], limit_of[bucket]
	if not debt then
		debt, fields, was_full_at[bucket] = parse(text)
		debt_of[bucket], limit_of[bucket] = debt, fields
		if fields.refundable then
			refundable_at[bucket] = fields.refundable
		end
	end
	if debt > 0 and (debt > limit.most_debt or fields.interval ~= limit.interval) then
		debt = adopt(bucket, limit)
	end
	return bucket, debt
end

-- How long a refusal is sure to stand. A charge that may yet be refunded makes that uncertain.
local function refusal_lasts(bucket, debt, limit)
	local wait, undisturbed = debt - limit.room, now - (refundable_at[bucket] or 0)
	return undisturbed < REFUND_WINDOW and math.min(wait, math.max(0, undisturbed) * 1000) or wait
end

local groups, full_limit = {}, ''
local function own_bucket_if_room(overflow, index, limit)
	local name = layout.group_of(limit, index)
	local group = groups[name] or { limit = limit, index = index, count = layout.count(limit, index), looks = 0 }
	groups[name] = group
	if group.count >= batch.max_keys then
		full_limit, group.looks = limit.name, math.max(group.looks, LOOKS_WHEN_FULL)
		return overflow
	end
	group.count, group.looks = group.count + 1, group.looks + LOOKS_PER_NEW_KEY
	bucket_named[names[index]], is_new[index] = index, true
	was_full_at[index], refundable_at[index] = 0, refundable_at[overflow]
	return index
end

local debts, refusals, found = {}, {}, {}

-- The request's charges follow the index `before`.
local function charge(before, kind)
	local own_limits, passes = kind.limits, true
	for n = 1, #own_limits do
		local limit = limits[own_limits[n]]
		local bucket, debt = find(before + n, limit)
		found[n], debts[before + n] = bucket, debt
		if debt > limit.room and not limit.soft then
			passes = false
			table.insert(refusals, before + n - 1)
			table.insert(refusals, refusal_lasts(bucket, debt, limit))
		end
	end
	for n = 1, passes and #own_limits or 0 do
		local limit, bucket, debt = limits[own_limits[n]], found[n], debts[before + n]
		if debt <= limit.room or limit.carries_debt then
			if overflow_user[bucket] then
				bucket = own_bucket_if_room(bucket, before + n, limit)
			end
			debt = debt + limit.price
			debt_of[bucket], limit_of[bucket] = debt < limit.most_debt and debt or limit.most_debt, limit
			if kind.is_refundable then
				refundable_at[bucket] = now
			end
		end
	end
end

-- Only the part of a charge that time has not yet paid off is given back: the rest of the debt is others'.
-- The debt before it may have been refunded too, so once its whole price has passed none is sure to be left.
local function refund(before, kind)
	for n, earlier_debt in ipairs(kind.earlier_debts) do
		local limit = limits[kind.limits[n]]
		local bucket = find(before + n, limit)
		local elapsed = (now - kind.charged_at) * 1000
		debts[before + n] = debt_of[bucket]
		if elapsed < limit.price and (earlier_debt <= limit.room or limit.carries_debt) and debt_of[bucket] > 0 then
			local unpaid = limit.price - math.max(0, elapsed - earlier_debt)
			debt_of[bucket], limit_of[bucket] = math.max(0, debt_of[bucket] - unpaid), limit
		end
	end
end

local before = 0
for job = 1, #jobs do
	local kind = kinds[jobs[job]]
	if is_elsewhere[before + 1] then
		for n = 1, #kind.limits do
			debts[before + n] = -1
		end
	elseif kind.charged_at then
		refund(before, kind)
	else
		charge(before, kind)
	end
	before = before + #kind.limits
end

for bucket, limit in pairs(limit_of) do
	-- An unchanged bucket has the fields that `parse` gave, which have no name.
	if limit.name then
		local debt = debt_of[bucket]
		layout.write(bucket, limit, encode(debt, limit, refundable_at[bucket]), debt, was_full_at[bucket])
	end
end
layout.finish_writing()
for _, group in pairs(groups) do
	layout.drop_refilled(group.limit, group.index, group.looks)
end
if #jobs == 0 then
	layout.drop_refilled({ name = '' }, 1, LOOKS_PER_SWEEP)
end
return { now, debts, refusals, full_limit }
