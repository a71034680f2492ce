package main

import (
	"fmt"
	"time"

	"tidepool.test/auth/tests/bench/internal/baseline"
	"tidepool.test/auth/tests/bench/internal/tokens"
)

// One policy, written once for each side. No user reaches the limit, yet its buckets stay in use.
const requestsPerHour = 1_000_000

func tidepoolAuth(options string) string {
	return fmt.Sprintf("tidepool_auth {\naudience %s\n%s\nlimit bench %d/h\n}", tokens.Audience, options, requestsPerHour)
}

func baselineAuth(key tokens.Key) *baseline.Auth {
	return baseline.New(key.Algorithm(), key.Verifying(), tokens.Audience, requestsPerHour, time.Hour)
}
