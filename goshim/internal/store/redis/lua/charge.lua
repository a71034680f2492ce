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
local first_namer, overflow_named, last_bucket = batch.first_namer or {}, {}, #names
local function find(index, limit)
	local bucket = first_namer[index] or index
	local text = stored[bucket]
	if not text and not is_new[bucket] then
		-- A key with no bucket of its own may have spent from its overflow bucket, so that is what it owes.
		local name = layout.overflow_of(limit, index)
		if not overflow_named[name] then
			last_bucket = last_bucket + 1
			overflow_named[name], overflow_user[last_bucket], names[last_bucket] = last_bucket, index, name
			text = layout.read_overflow(limit, index, name)
		end
		bucket = overflow_named[name]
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
	local bucket = first_namer[index] or index
	is_new[bucket], was_full_at[bucket], refundable_at[bucket] = true, 0, refundable_at[overflow]
	return bucket
end

local debts, refusals, found = column(), {}, {}

-- Only the part of a charge that time has not yet paid off is given back: the rest of the debt is others'.
-- The debt before it may have been refunded too, so once its whole price has passed none is sure to be left.
local function refund(before, kind)
	for n, earlier_debt in ipairs(kind.earlier_debts) do
		local limit = kind.limits[n]
		local bucket = find(before + n, limit)
		local elapsed = (now - kind.charged_at) * 1000
		debts[before + n] = debt_of[bucket]
		if elapsed < limit.price and (earlier_debt <= limit.room or limit.carries_debt) and debt_of[bucket] > 0 then
			local unpaid = limit.price - math.max(0, elapsed - earlier_debt)
			debt_of[bucket], limit_of[bucket] = math.max(0, debt_of[bucket] - unpaid), limit
		end
	end
end

-- Each job's charges follow the index `before`.
local before = 0
for job = 1, #jobs do
	local kind = kinds[jobs[job]]
	local own_limits = kind.limits
	local count = #own_limits
	if is_elsewhere[before + 1] then
		for n = 1, count do
			debts[before + n] = -1
		end
	elseif kind.charged_at then
		refund(before, kind)
	else
		local passes = true
		for n = 1, count do
			local limit = own_limits[n]
			local bucket, debt = find(before + n, limit)
			found[n], debts[before + n] = bucket, debt
			if debt > limit.room and not limit.soft then
				passes = false
				table.insert(refusals, before + n - 1)
				table.insert(refusals, refusal_lasts(bucket, debt, limit))
			end
		end
		for n = 1, passes and count or 0 do
			local limit, bucket, debt = own_limits[n], found[n], debts[before + n]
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
	before = before + count
end

-- Writing numbers is slow too, so a run of buckets that are alike shares its text.
local write, last_debt, last_limit, text, full_second = layout.write
for bucket = 1, last_bucket do
	local limit = limit_of[bucket]
	-- An unchanged bucket has the fields that `parse` gave, which have no name.
	if limit and limit.name then
		local debt, refundable = debt_of[bucket], refundable_at[bucket]
		if debt ~= last_debt or limit ~= last_limit then
			local full_at = now + debt / 1000
			last_debt, last_limit, full_second = debt, limit, full_at - full_at % 1000000
			text = format('%s %.0f%s', now_text, debt, limit.ending)
		end
		local whole = refundable and now - refundable < REFUND_WINDOW and format('%s %.0f', text, refundable) or text
		-- While the second in which it refills stays the same, so can its expiry.
		write(bucket, limit, whole, debt, full_second > was_full_at[bucket] - 1000)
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
