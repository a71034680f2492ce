// Package credentials tests identity providers, API keys, scope maps and revocation on the built binaries.
package credentials

import (
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

const (
	secret     = "the secret that the tests share, long enough for HS512: 0123456789"
	adminToken = "the-admin-bearer-of-the-tests-0123456789"

	globalSecret = "tidepool {\nsecret \"" + secret + "\"\n}\n"

	// fileDelay and closeDelay are promises that the manual makes.
	fileDelay  = 2 * time.Second
	closeDelay = time.Second
)

var signer = h.HMAC(secret)

// auth is a tidepool_auth block.
func auth(lines ...string) string {
	return "tidepool_auth {\n" + strings.Join(lines, "\n") + "\n}\n"
}

// siteOn puts the directives on {$port}, in front of the upstream.
func siteOn(port, directives string) string {
	return fmt.Sprintf("http://:{$%s} {\n%s\nreverse_proxy {$UPSTREAM}\n}\n", port, directives)
}

// config is a Caddyfile with the shared secret.
func config(sites ...string) string {
	return "{\n" + globalSecret + "}\n" + strings.Join(sites, "")
}

// oneSite is a config with one tidepool_auth block, on {$PORT}.
func oneSite(lines ...string) string {
	return config(siteOn("PORT", auth(lines...)))
}

// portFor names a port after a case's index or name.
func portFor(id any) string {
	return fmt.Sprintf("PORT_%x", id)
}

func chat(user string) h.Object {
	return h.Claims(user, "svc:chat")
}

// operator presents an operator's token with these scopes.
func operator(scopes ...string) h.Option {
	return h.Bearer(signer.Sign(h.Claims("olga", "operator").With("scope", scopes)))
}

func apiKey(key string) h.Option {
	return h.Header("X-Api-Key", key)
}

func basic(user, password string) h.Option {
	return h.Header("Authorization", "Basic "+base64.StdEncoding.EncodeToString([]byte(user+":"+password)))
}

func hashed(key string) string {
	return fmt.Sprintf("sha256:%x", sha256.Sum256([]byte(key)))
}

// keyFile holds the keys in clear, each named after its text without the sk_.
func keyFile(keys ...string) string {
	file := h.Object{}
	for _, key := range keys {
		file[key] = h.Object{"name": strings.TrimPrefix(key, "sk_")}
	}
	return file.JSON()
}

// awaitStatus polls until a change to a file holds, which it must within fileDelay.
func awaitStatus(t *testing.T, site h.Site, status int, credential h.Option) {
	t.Helper()
	changed := time.Now()
	h.Await(t, fmt.Sprint("status ", status), func() bool { return site.Get(t, "/", credential).Status == status })
	assert.Less(t, time.Since(changed), fileDelay)
}

func mint(t *testing.T, c *h.Caddy, request h.Object) string {
	t.Helper()
	var minted struct{ Token string }
	c.API(t, http.MethodPost, "/tokens/mint", request.JSON()).Is(200).Decode(&minted)
	return minted.Token
}

func revoke(t *testing.T, c *h.Caddy, claim, value string) {
	t.Helper()
	c.API(t, http.MethodPost, "/revocations", h.Object{claim: value}.JSON()).Is(204)
}

type keySource struct {
	Kind, Source, Error string
	Healthy             bool
	Keys                int
}

type status struct {
	KeySources []keySource `json:"key_sources"`
	Counts     struct{ Revocations int }
}

func statusOf(t *testing.T, c *h.Caddy) (s status) {
	t.Helper()
	c.API(t, http.MethodGet, "/status", "").Is(200).Decode(&s)
	return s
}

// awaitSource waits until /status calls a file or URL healthy, or has an error for it.
func awaitSource(t *testing.T, c *h.Caddy, location string, healthy bool) (found keySource) {
	t.Helper()
	h.Await(t, fmt.Sprintf("%s to have healthy=%v", location, healthy), func() bool {
		for _, found = range statusOf(t, c).KeySources {
			if found.Source == location {
				return found.Healthy == healthy
			}
		}
		return false
	})
	return found
}

// awaitError waits for an error in the log that names both a place and a cause.
func awaitError(t *testing.T, c *h.Caddy, place, cause string) {
	t.Helper()
	h.Await(t, fmt.Sprintf("an error with %q and %q", place, cause), func() bool { return countErrors(c, place, cause) > 0 })
}

func countErrors(c *h.Caddy, place, cause string) (count int) {
	for line := range strings.Lines(c.Log()) {
		if strings.Contains(line, `"level":"error"`) && strings.Contains(line, place) && strings.Contains(line, cause) {
			count++
		}
	}
	return count
}

// loadError is what `caddy validate` says of a config that must not load.
func loadError(t *testing.T, c *h.Caddy, caddyfile string) string {
	t.Helper()
	c.WriteFile(t, "Refused.Caddyfile", c.Render(caddyfile))
	result := c.Exec(t, "validate", "--adapter", "caddyfile", "--config", "Refused.Caddyfile")
	require.NotZero(t, result.ExitCode, "it loaded:\n%s", caddyfile)
	return result.Stderr
}
