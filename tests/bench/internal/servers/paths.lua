-- Follows wrk.lua, and has it ask for each line of the file "paths" in turn, with no token.
function init()
	for path in io.lines("paths") do
		requests[#requests + 1] = wrk.format(nil, path)
	end
end
