//go:build slow

package examples

import (
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

var (
	fenced  = regexp.MustCompile("(?ms)^```(sh|text)\n(.*?)^```")
	started = regexp.MustCompile(`(?m)^Successfully started Caddy .*\n`)
)

// trial is a "Try it" section: what a reader pastes, and what the page says that it prints.
type trial struct{ example, commands, prints string }

func trials(t *testing.T, example string) (all []trial) {
	for _, section := range strings.Split(exampleFile(t, example+"/README.md"), "\n## Try it")[1:] {
		section, _, _ = strings.Cut(section, "\n## ")
		blocks := map[string]string{}
		for _, block := range fenced.FindAllStringSubmatch(section, -1) {
			blocks[block[1]] += block[2]
		}
		require.NotEmpty(t, blocks["text"], example)
		all = append(all, trial{example, blocks["sh"], blocks["text"]})
	}
	require.NotEmpty(t, all, example)
	return all
}

// run pastes the commands into a shell in a fresh checkout of the example. It returns all that
// reaches the terminal, but for the line with which each Caddy starts.
func (tr trial) run(t *testing.T, c *h.Caddy, variables ...string) string {
	installCaddy(t, c)
	c.WriteFile(t, "checkout/.gitignore", exampleFile(t, ".gitignore"))
	entries, err := os.ReadDir(h.RepoPath(t, "examples/"+tr.example))
	require.NoError(t, err)
	for _, entry := range entries {
		// This leaves behind what a reader's own run may have put in the folder.
		switch name := tr.example + "/" + entry.Name(); {
		case strings.HasPrefix(entry.Name(), "Caddyfile"), entry.Name() == "routes.json":
			c.WriteFile(t, "checkout/"+name, exampleFile(t, name))
		case entry.Name() == "provider":
			require.NoError(t, os.Symlink(h.DemoProviderFolder(t), c.Path("checkout/"+name)))
		}
	}
	git(t, c, "init")
	git(t, c, "add", ".")

	shell := sandbox(t, c, tr.commands)
	shell.Dir = c.Path("checkout/" + tr.example)
	shell.Env = append(shell.Env, variables...)
	terminal, err := shell.CombinedOutput()
	require.NoError(t, err, "%s", terminal)
	return started.ReplaceAllString(string(terminal), "")
}

// git knows nothing of the user's own settings, which may ignore more files.
func git(t *testing.T, c *h.Caddy, args ...string) string {
	command := exec.Command("git", args...)
	command.Dir = c.Path("checkout")
	command.Env = []string{"HOME=" + c.Path("home"), "GIT_CONFIG_NOSYSTEM=1"}
	return output(t, command)
}

func TestReadmeCommands(t *testing.T) {
	t.Parallel()
	for _, example := range []string{"team", "workspaces", "agents", "api-gateway", "vm-gateway"} {
		for _, tr := range trials(t, example) {
			t.Run(example, func(t *testing.T) {
				h.Run(t, func(t *testing.T, c *h.Caddy) {
					// A quota starts anew with the month.
					h.AvoidMonthEnd()
					assert.Equal(t, tr.prints, tr.run(t, c), "the terminal shows what the page does, and no more")
					assert.Empty(t, git(t, c, "ls-files", "--others", "--modified", "--exclude-standard"), "git ignores what is left")
				})
			})
		}
	}
}

func TestReadmeCommandsStillShowErrors(t *testing.T) {
	h.RunOnce(t, func(t *testing.T, c *h.Caddy) {
		assert.Contains(t, trials(t, "api-gateway")[0].run(t, c, "INFERENCE=127.0.0.1:9100"), "127.0.0.1:9100: connect: connection refused")
	})
}

func TestWorkspacesDemoFollowsItsVariables(t *testing.T) {
	t.Parallel()
	for _, tr := range trials(t, "workspaces") {
		t.Run("moved", func(t *testing.T) {
			h.RunOnce(t, func(t *testing.T, c *h.Caddy) {
				assert.Equal(t, tr.prints, tr.run(t, c, "DOMAIN=dev.localhost",
					"APP_PORT=7080", "IDE_PORT=7081", "PREVIEW_PORT=7082", "CONTROL_PLANE=127.0.0.1:7000"))
			})
		})
	}
}
