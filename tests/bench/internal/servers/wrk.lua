-- Sends each line of the file "tokens" in turn as a bearer, and counts the replies that are 200:
-- wrk alone takes any status below 400 for a success. For one thread.
local requests, sent, worker = {}, 0, nil
passed = 0

function setup(thread)
	worker = thread
end

function init()
	for token in io.lines("tokens") do
		requests[#requests + 1] = wrk.format(nil, nil, { Authorization = "Bearer " .. token })
	end
end

function request()
	sent = sent + 1
	return requests[sent % #requests + 1]
end

function response(status)
	if status == 200 then
		passed = passed + 1
	end
end

function done(summary)
	local errors, ok = summary.errors, worker:get("passed")
	local failed = summary.requests - ok + errors.connect + errors.read + errors.write + errors.timeout
	print(string.format("tally: %d %d", ok, failed))
end
