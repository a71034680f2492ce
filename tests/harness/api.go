package harness

import (
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
)

// Minted is the answer to a call that mints a token.
type Minted struct {
	Token     string
	Actor     string
	ExpiresAt time.Time `json:"expires_at"`
}

// MintAt posts the body to one of the calls that mint a token.
func (c *Caddy) MintAt(t testing.TB, path, body string) (answer Minted) {
	t.Helper()
	c.API(t, http.MethodPost, path, body).Is(200).Decode(&answer)
	return answer
}

// Mint returns the token that /tokens/mint makes for the request.
func (c *Caddy) Mint(t testing.TB, request Object) string {
	t.Helper()
	return c.MintAt(t, "/tokens/mint", request.JSON()).Token
}

// MintFor is [Caddy.Mint] with no options.
func (c *Caddy) MintFor(t testing.TB, subject, audience string) string {
	t.Helper()
	return c.Mint(t, Object{"actor": subject, "audience": audience})
}

// Revoke revokes the tokens in which the claim has this value.
func (c *Caddy) Revoke(t testing.TB, claim, value string) {
	t.Helper()
	c.API(t, http.MethodPost, "/revocations", Object{claim: value}.JSON()).Is(204)
}

// TryRevoke revokes a user's tokens, and returns the reply.
func (c *Caddy) TryRevoke(t testing.TB, user string) *Reply {
	t.Helper()
	return c.API(t, http.MethodPost, "/revocations", Object{"sub": user}.JSON())
}

// RouteNames lists the names in [Caddy.RouteTable].
func (c *Caddy) RouteNames(t testing.TB) []string {
	t.Helper()
	return NamesOf(c.RouteTable(t))
}

// TryPutRoute stores a route to the upstream, and returns the reply.
func (c *Caddy) TryPutRoute(t testing.TB, name string) *Reply {
	t.Helper()
	return c.API(t, http.MethodPut, "/routes/"+name, To(c.Upstream.Address).JSON())
}

// KeySource is a file or URL in /status.
type KeySource struct {
	Kind, Source, Error string
	Healthy             bool
	Keys                int
}

// Status is a part of /status.
type Status struct {
	KeySources []KeySource `json:"key_sources"`
	Counts     struct{ Revocations int }
}

// Status reads /status.
func (c *Caddy) Status(t testing.TB) (s Status) {
	t.Helper()
	c.API(t, http.MethodGet, "/status", "").Is(200).Decode(&s)
	return s
}

// Count reads one of the counts in /status.
func (c *Caddy) Count(t testing.TB, name string) int {
	t.Helper()
	var status struct{ Counts map[string]int }
	c.API(t, http.MethodGet, "/status", "").Is(200).Decode(&status)
	assert.Contains(t, status.Counts, name)
	return status.Counts[name]
}

// NamesOf lists the routes' names, in their order.
func NamesOf(routes []RouteSettings) []string {
	names := []string{}
	for _, route := range routes {
		names = append(names, route.Name)
	}
	return names
}
