package compat

import (
	"io"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/stretchr/testify/require"

	"tidepool.test/auth/tests/harness"
)

const (
	providerURL   = "http://provider.test"
	sessionSecret = "the secret that signs these sessions"
)

// A cookie has a number for the key set that verified its link, and opens only blocks with that set.
func TestSessionsFromAProviderGoOn(t *testing.T) {
	eachReleaseAndBridge(t, "provider", func(t *testing.T, r release, c *harness.Caddy) {
		var sessions []session
		r.decode(t, "provider/sessions.json", &sessions)
		require.NotEmpty(t, sessions)
		startWithProvider(t, c)

		for _, s := range sessions {
			t.Run(s.Name, func(t *testing.T) { s.checkCookie(t, c, []byte(sessionSecret)) })
		}
	})
}

// startWithProvider returns once the keys are fetched. The provider stands in as Caddy's proxy, so
// that its URL has no port that would differ from the recording's.
func startWithProvider(t *testing.T, c *harness.Caddy) {
	t.Helper()
	documents := map[string]string{
		"/.well-known/openid-configuration": harness.Object{"issuer": providerURL, "jwks_uri": providerURL + "/jwks.json"}.JSON(),
		"/jwks.json":                        c.ReadFile(t, "jwks.json"),
	}
	provider := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.WriteString(w, documents[r.URL.Path])
	}))
	t.Cleanup(provider.Close)
	c.Setenv("HTTP_PROXY", provider.URL)
	c.Setenv("SECRET", sessionSecret)
	start(t, c)

	harness.Await(t, "the provider's keys", func() bool {
		var status struct {
			Sources []struct{ Keys int } `json:"key_sources"`
		}
		c.API(t, http.MethodGet, "/status", "").Is(http.StatusOK).Decode(&status)
		for _, source := range status.Sources {
			if source.Keys == 0 {
				return false
			}
		}
		return len(status.Sources) > 0
	})
}
