package main

var tokenRows = []row{
	{"The time of `tidepool_auth` alone, for a token seen before", nanosAsMicros, noTarget, goBenchmark("Seen", "ns/op")},
	firstUse("HS256"), firstUse("RS256"), firstUse("ES256"), firstUse("EdDSA"),
}

// A whole Caddy on two cores would need a third for its load.
var coreRows = []row{
	{"The throughput of `tidepool_auth` alone, on two cores against one", times, perBridge{1.6, 1.6}, goBenchmark("TwoThreads", "speedup")},
}

func firstUse(algorithm string) row {
	return row{"The first use of an " + algorithm + " token", nanosAsMicros, noTarget, goBenchmark("FirstUse/"+algorithm, "ns/op")}
}
