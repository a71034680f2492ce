package inprocess

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"tidepool.test/auth/tests/bench/internal/tokens"
)

// About twice what a gate's cache holds. After these, every instance has met every user's token;
// or, with new tokens, the cache is full and each one evicts another.
const warmUpRequests = 64_000

func BenchmarkSeen(b *testing.B) {
	b.ReportMetric(Time(b, seenTokens(b))[0]*1e9, "ns/op")
}

// No token is sent twice, so none can be in a cache, whatever its size.
func BenchmarkFirstUse(b *testing.B) {
	// With public keys, filling the cache would take minutes of signing, and eviction is nothing beside the arithmetic.
	for algorithm, warmUp := range map[string]int{"HS256": warmUpRequests, "RS256": 0, "ES256": 0, "EdDSA": 0} {
		b.Run(algorithm, func(b *testing.B) {
			key := tokens.NewKey(algorithm)
			option := "secret " + tokens.Secret
			if algorithm != "HS256" {
				file := filepath.Join(b.TempDir(), "public.pem")
				if err := os.WriteFile(file, key.PublicPEM(), 0o600); err != nil {
					b.Fatal(err)
				}
				option = fmt.Sprintf("public_key %q", file)
			}
			b.ReportMetric(Time(b, Side{Handler: loadAuth(b, option), Token: key.Fresh, WarmUp: warmUp})[0]*1e9, "ns/op")
		})
	}
}

func BenchmarkTwoThreads(b *testing.B) {
	one := seenTokens(b)
	two := one
	two.Threads = 2
	seconds := Time(b, one, two)
	b.ReportMetric(seconds[0]/seconds[1], "speedup")
}

func seenTokens(b *testing.B) Side {
	key, seen := tokens.NewKey("HS256"), make([]string, tokens.Users)
	for n := range seen {
		seen[n] = key.Fresh(n)
	}
	token := func(n int) string { return seen[n%len(seen)] }
	return Side{Handler: loadAuth(b, "secret "+tokens.Secret), Token: token, WarmUp: warmUpRequests}
}

func loadAuth(b *testing.B, keyOption string) caddyhttp.MiddlewareHandler {
	return Load(b, fmt.Sprintf("tidepool_auth {\naudience %s\n%s\nlimit bench 1000000/h\n}", tokens.Audience, keyOption))
}
