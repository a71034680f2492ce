package harness

import (
	"os"
	"testing"

	"github.com/stretchr/testify/require"
)

// Python is the interpreter that has the packages of tests/requirements.txt. It is for slow tests.
func Python(t testing.TB) string {
	t.Helper()
	path := RepoPath(t, "bin/venv/bin/python")
	_, err := os.Stat(path)
	require.NoError(t, err, "`make setup` installs what the tests need")
	return path
}
