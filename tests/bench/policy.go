package main

import (
	"fmt"

	"tidepool.test/auth/tests/bench/internal/servers"
	"tidepool.test/auth/tests/bench/internal/tokens"
)

// No user reaches the limit, yet its buckets stay in use.
const requestsPerHour = 1_000_000

var (
	oneLimit = fmt.Sprintf("%d/h", requestsPerHour)
	hs256    = tokens.NewKey("HS256")
)

const respond = "\nrespond ok"

func tidepoolAuth(audience, limit string) string {
	return fmt.Sprintf("tidepool_auth {\naudience %s\nsecret %s\nlimit bench %s\n}", audience, tokens.Secret, limit)
}

// everyUser returns a request of each user, all for one service.
func everyUser(key tokens.Key) []servers.Request {
	requests := make([]servers.Request, tokens.Users)
	for n := range requests {
		requests[n] = servers.Request{Host: "chat.test", Token: key.Fresh(n)}
	}
	return requests
}

// startGuarded returns a Caddy that has passed a good token, and refused bad ones.
func (t trial) startGuarded(site servers.Site) (*servers.Caddy, error) {
	caddy, err := t.StartCaddy(site)
	if err != nil {
		return nil, err
	}
	return caddy, caddy.CheckGuard(servers.Request{Token: hs256.Fresh(0)}, hs256.Bad())
}
