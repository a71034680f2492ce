package main

import (
	"path/filepath"

	"tidepool.test/auth/tests/bench/internal/rivals"
	"tidepool.test/auth/tests/bench/internal/servers"
	"tidepool.test/auth/tests/bench/internal/tokens"
)

// A bare reverse_proxy is the same on both bridges, so one is enough.
var rivalRows = []row{
	{"The same share for Traefik with oauth2-proxy (RS256, as it takes no HS256)", share, perBridge{none, skip}, rival(rivals.Traefik, "RS256")},
	{"The same share for HAProxy with `jwt_verify`", share, perBridge{none, skip}, rival(rivals.HAProxy, "HS256")},
}

// start returns the proxy, and then its sidecars.
func rival(start func(rivals.Setup) ([]*servers.Process, error), algorithm string) measure {
	return shareOfBare(func(t trial, upstream string) (subject, error) {
		key := tokens.NewKey(algorithm)
		processes, err := start(rivals.Setup{
			Rig: t.Rig, Programs: filepath.Join(t.bin, "rivals", "bin"), Upstream: upstream, Key: key, PerHour: requestsPerHour,
		})
		if err != nil {
			return subject{}, err
		}
		proxy, requests := processes[0], everyUser(key)
		return subject{Side: proxy.Side(processes[1:]...), requests: requests}, proxy.CheckGuard(requests[0], key.Bad())
	})
}
