package harness

import (
	"testing"

	"github.com/stretchr/testify/require"
)

// LoadError is what `caddy validate` says of a config that must not load.
func (c *Caddy) LoadError(t testing.TB, caddyfile string) string {
	t.Helper()
	c.WriteFile(t, "Refused.Caddyfile", c.Render(caddyfile))
	result := c.Exec(t, "validate", "--adapter", "caddyfile", "--config", "Refused.Caddyfile")
	require.NotZero(t, result.ExitCode, "it loaded:\n%s", caddyfile)
	return result.Stderr
}

// Occupy holds {$PORT_BUSY}, so that a config with a site there fails as late as a load can.
func (c *Caddy) Occupy(t testing.TB) {
	t.Helper()
	listener := Listen(t, c.SiteOn("PORT_BUSY").Address)
	t.Cleanup(func() { _ = listener.Close() })
}

// FailReload loads a config whose site is on the port that [Caddy.Occupy] holds.
func (c *Caddy) FailReload(t testing.TB, caddyfile string) {
	t.Helper()
	require.ErrorContains(t, c.TryReload(t, caddyfile), "address already in use")
}
