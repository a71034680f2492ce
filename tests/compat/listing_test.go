package compat

import (
	"io/fs"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"tidepool.test/auth/tests/harness"
)

// A lister reads a checkout, and gives a line for each thing that programs may rely on.
type lister func(t *testing.T, checkout fs.FS) []string

func assertKeepsReleasedLines(t *testing.T, file string, list lister) {
	current := list(t, os.DirFS(harness.RepoPath(t, ".")))
	eachRelease(t, file, func(t *testing.T, r release) {
		released := strings.TrimSpace(r.read(t, file))
		require.NotEmpty(t, released)
		for line := range strings.SplitSeq(released, "\n") {
			if !slices.Contains(current, line) {
				t.Errorf("gone or changed: %s", line)
			}
		}
	})
}

func readSource(t *testing.T, checkout fs.FS, name string) string {
	t.Helper()
	content, err := fs.ReadFile(checkout, name)
	require.NoError(t, err)
	return string(content)
}
