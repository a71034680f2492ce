-- A busy caller who is within their rate finds their bucket as one charge left it, and refilled since.
-- Such a request needs no arithmetic and no new expiry, and a batch with no other kind ends here.
local debts = {}
do
	local index, charged, rewrite = 1, 0, layout.rewrite
	for job = 1, #jobs do
		local shape, text = shapes[jobs[job]], stored[index]
		local limit = shape.is_alone and limits[shape.limits[1]]
		if limit and text and sub(text, SINCE_DIGITS + 1) == limit.after_one then
			local since, interval = sub(text, 1, SINCE_DIGITS) + 0, limit.interval
			if (now - since) * 1000 >= interval and not needs_later_expiry(interval, since + interval / 1000) then
				rewrite(index, limit.charged_once)
				debts[index], charged = 0, charged + 1
			end
		end
		index = index + #shape.limits
	end
	if charged > 0 and charged == #jobs then
		return { now, debts, {}, '' }
	end
end
