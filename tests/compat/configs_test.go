package compat

import (
	"io/fs"
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"tidepool.test/auth/tests/harness"
)

func TestCaddyfilesAdaptAsReleased(t *testing.T) {
	eachRelease(t, "configs", func(t *testing.T, r release) {
		// Adapting does not reach the core, so the bridges cannot differ.
		harness.RunOnce(t, func(t *testing.T, c *harness.Caddy) {
			r.install(t, "configs", c)
			for _, name := range r.configs(t) {
				t.Run(name, func(t *testing.T) { assert.JSONEq(t, c.ReadFile(t, name+".json"), adapt(t, c, name)) })
			}
		})
	})
}

func TestJSONConfigsLoad(t *testing.T) {
	eachReleaseAndBridge(t, "configs", func(t *testing.T, r release, c *harness.Caddy) {
		closed := c.SiteOn("PORT_CLOSED").Address
		c.Setenv("CLOSED", closed)
		c.Setenv("ALSO_CLOSED", c.SiteOn("PORT_ALSO_CLOSED").Address)
		c.Setenv("DOCKER_HOST", "tcp://"+closed)
		c.Setenv("REDIS_URL", "redis://"+closed)
		c.Setenv("JWKS_URL", "http://"+closed+"/jwks.json")
		c.Setenv("VERIFY_URL", "http://"+closed+"/verify")
		c.Setenv("TEXT", "a text that is long enough for a secret")
		c.Setenv("SUBDOMAIN", "d420c923-bbd7-4056-ab64-c3ca54c9b3cf")
		authority := harness.NewAuthority(t)
		own := authority.Issue(t, "node.test")
		c.Setenv("CA_FILE", authority.File)
		c.Setenv("CERT_FILE", own.File)
		c.Setenv("KEY_FILE", own.KeyFile)
		for _, name := range r.configs(t) {
			t.Run(name, func(t *testing.T) {
				if steps := configSteps[string(r)+"/"+name]; steps != nil {
					checkConfigSteps(t, c, name, steps)
					return
				}
				assert.Contains(t, c.Exec(t, "validate", "--config", name+".json").Succeeds(), "Valid configuration")
			})
		}
	})
}

// configs lists each NAME that has a NAME.caddyfile and a NAME.json.
func (r release) configs(t *testing.T) []string {
	t.Helper()
	names, err := fs.Glob(os.DirFS(r.path("configs")), "*.caddyfile")
	require.NoError(t, err)
	require.NotEmpty(t, names)
	for index, name := range names {
		names[index] = strings.TrimSuffix(name, ".caddyfile")
	}
	return names
}

func adapt(t *testing.T, c *harness.Caddy, name string) string {
	t.Helper()
	return c.Exec(t, "adapt", "--config", name+".caddyfile", "--adapter", "caddyfile", "--pretty").Succeeds()
}
