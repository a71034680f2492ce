//go:build slow

package compat

import (
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"tidepool.test/auth/tests/harness"
)

// runChangelogCommand runs the command for key files, with other arguments than its example's.
func runChangelogCommand(t *testing.T, c *harness.Caddy, arguments ...string) {
	t.Helper()
	changelog, err := os.ReadFile(harness.RepoPath(t, "CHANGELOG.md"))
	require.NoError(t, err)
	parts := regexp.MustCompile("(?s)```sh\n(python3 - )[^<]*(<<.*?)```").FindStringSubmatch(string(changelog))
	require.NotNil(t, parts)
	command := exec.CommandContext(t.Context(), "sh", "-c", parts[1]+strings.Join(arguments, " ")+" "+parts[2])
	command.Dir = c.Dir
	output, err := command.CombinedOutput()
	require.NoError(t, err, string(output))
}

func TestTheChangelogsCommandMovesOnlyTheNamedFields(t *testing.T) {
	harness.RunOnce(t, func(t *testing.T, c *harness.Caddy) {
		c.WriteFile(t, "keys.json", "\ufeff"+`{"a": {"name": "a", "id": 1234567890123456789, "meta": {"x": 1}},
			"b": {"name": "b", "revoked": true, "enabled": false}}`)
		runChangelogCommand(t, c, "keys.json", "id")
		moved := c.ReadFile(t, "keys.json")
		assert.JSONEq(t, `{"a": {"name": "a", "meta": {"x": 1, "id": 1234567890123456789}},
			"b": {"name": "b", "revoked": true, "enabled": false}}`, moved)
		assert.Contains(t, moved, "1234567890123456789")
	})
}

func TestTheChangelogsCommandUpgradesReleasedKeyFiles(t *testing.T) {
	eachReleaseAndBridge(t, "stored", func(t *testing.T, r release, c *harness.Caddy) {
		c.WriteFile(t, "moved.json", r.read(t, "stored/written-keys.json"))
		runChangelogCommand(t, c, append([]string{"moved.json"}, ownFields...)...)
		assert.JSONEq(t, c.ReadFile(t, "written-keys.json"), c.ReadFile(t, "moved.json"))
	})
}
