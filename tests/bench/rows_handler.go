package main

import (
	"net/http"
	"strconv"
	"testing"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"tidepool.test/auth/tests/bench/internal/inprocess"
	"tidepool.test/auth/tests/bench/internal/tokens"
)

// About twice what a gate's cache holds. After these, every instance has met every user's token;
// or, with new tokens, the cache is full and each one evicts another.
const warmUpRequests = 64_000

func init() {
	rows := []row{
		{"The handler alone against golang-jwt's: a token seen before", times, perBridge{7, 3.5},
			goBenchmark("seen", inprocess.Speedup, seenToken)},
		{"The same under a scope map, with a new path each time", times, noTarget,
			goBenchmark("new-path", inprocess.Speedup, newPathUnderScopeMap)},
		{"A new HS256 token", times, perBridge{2.5, 1.1},
			goBenchmark("new-HS256", inprocess.Speedup, newToken("HS256", warmUpRequests))},
	}
	for _, algorithm := range []string{"RS256", "ES256", "EdDSA"} {
		targets, forgedTargets := perBridge{1.3, 0.85}, perBridge{1.3, 0.85}
		if algorithm == "RS256" {
			targets = perBridge{1.8, 1}
		}
		rows = append(rows,
			// Filling the cache would take minutes of signing, and eviction is nothing beside the arithmetic.
			row{"A new " + algorithm + " token", times, targets,
				goBenchmark("new-"+algorithm, inprocess.Speedup, newToken(algorithm, 0))},
			row{"A forged " + algorithm + " token", times, forgedTargets,
				goBenchmark("forged-"+algorithm, inprocess.Speedup, forgedToken(algorithm))},
		)
	}
	register("handler", rows...)
	register("threads", row{"The handler on two threads against one", times, perBridge{1.6, 1.6},
		goBenchmark("threads", inprocess.Speedup, twoThreads)})
}

func seenToken(b *testing.B) {
	key := tokens.NewKey("HS256")
	againstGolangJWT(b, key, seenTokens(key))
}

// The baseline has no map to check.
func newPathUnderScopeMap(b *testing.B) {
	key := tokens.NewKey("HS256")
	ours := seenTokens(key)
	authorize := ours.Prepare
	ours.Prepare = func(n int, r *http.Request) {
		authorize(n, r)
		r.URL.Path += "/" + strconv.Itoa(n)
	}
	theirs := ours
	ours.Handler = inprocess.Load(b, tidepoolAuth(keyOption(b, key)+"\nallow GET /api/*"))
	theirs.Handler, theirs.WarmUp = baselineAuth(key), tokens.Users
	inprocess.Compare(b, ours, theirs)
}

// No token is sent twice, so none can be in a cache, whatever its size.
func newToken(algorithm string, warmUp int) func(*testing.B) {
	return func(b *testing.B) {
		key := tokens.NewKey(algorithm)
		againstGolangJWT(b, key, inprocess.Side{Prepare: withTokens(key.Fresh), Status: http.StatusOK, WarmUp: warmUp})
	}
}

func forgedToken(algorithm string) func(*testing.B) {
	return func(b *testing.B) {
		key := tokens.NewKey(algorithm)
		againstGolangJWT(b, key, inprocess.Side{Prepare: withTokens(key.Forged), Status: http.StatusUnauthorized})
	}
}

func twoThreads(b *testing.B) {
	key := tokens.NewKey("HS256")
	one := seenTokens(key)
	one.Handler = loadAuth(b, key)
	two := one
	two.Threads = 2
	inprocess.Compare(b, two, one)
}

func againstGolangJWT(b *testing.B, key tokens.Key, traffic inprocess.Side) {
	ours, theirs := traffic, traffic
	ours.Handler = loadAuth(b, key)
	// Its only state is a limiter for each user.
	theirs.Handler, theirs.WarmUp = baselineAuth(key), min(traffic.WarmUp, tokens.Users)
	inprocess.Compare(b, ours, theirs)
}

func seenTokens(key tokens.Key) inprocess.Side {
	seen := key.OnePerUser()
	next := func(n int) string { return seen[n%len(seen)] }
	return inprocess.Side{Prepare: withTokens(next), Status: http.StatusOK, WarmUp: warmUpRequests}
}

func loadAuth(tb testing.TB, key tokens.Key) caddyhttp.MiddlewareHandler {
	return inprocess.Load(tb, tidepoolAuth(keyOption(tb, key)))
}

func keyOption(tb testing.TB, key tokens.Key) string {
	option, err := key.Option(tb.TempDir())
	if err != nil {
		tb.Fatal(err)
	}
	return option
}

func withTokens(token func(n int) string) func(int, *http.Request) {
	return func(n int, r *http.Request) { bearer(r, token(n)) }
}

func bearer(r *http.Request, token string) {
	r.Header.Set("Authorization", "Bearer "+token)
}
