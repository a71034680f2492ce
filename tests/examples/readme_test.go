package examples

import (
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

var fenced = regexp.MustCompile("(?ms)^```(sh|text)\n(.*?)^```")

// Each "Try it" section is pasted into a shell, with the examples' own ports and names.
func TestReadmeCommands(t *testing.T) {
	t.Parallel()
	for _, example := range []string{"workspaces", "agents", "api-gateway", "vm-gateway"} {
		sections := strings.Split(exampleFile(t, example+"/README.md"), "\n## Try it")[1:]
		require.NotEmpty(t, sections, example)
		for _, section := range sections {
			section, _, _ = strings.Cut(section, "\n## ")
			blocks := map[string]string{}
			for _, block := range fenced.FindAllStringSubmatch(section, -1) {
				blocks[block[1]] += block[2]
			}
			require.NotEmpty(t, blocks["text"], example)

			t.Run(example, func(t *testing.T) {
				h.Run(t, func(t *testing.T, c *h.Caddy) {
					installCaddy(t, c)
					copyCaddyfiles(t, c, example)
					assert.Contains(t, output(t, sandbox(t, c, blocks["sh"])), blocks["text"])
				})
			})
		}
	}
}

// copyCaddyfiles leaves behind what a reader's own run may have put in the folder.
func copyCaddyfiles(t *testing.T, c *h.Caddy, example string) {
	entries, err := os.ReadDir(h.RepoPath(t, "examples/"+example))
	require.NoError(t, err)
	for _, entry := range entries {
		if strings.HasPrefix(entry.Name(), "Caddyfile") {
			c.WriteFile(t, entry.Name(), exampleFile(t, example+"/"+entry.Name()))
		}
	}
}
