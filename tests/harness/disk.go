package harness

import (
	"crypto/sha256"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"testing"

	"github.com/stretchr/testify/require"
)

// FillDisk makes the running process's writes to any file fail, until [Caddy.FreeDisk] or a
// restart. A limit on the size of files does that with no privileges, and spares the log's pipe.
// It needs prlimit, so it is for slow tests.
func (c *Caddy) FillDisk(t testing.TB) {
	t.Helper()
	c.limitFileSize(t, "0")
}

// FreeDisk undoes [Caddy.FillDisk].
func (c *Caddy) FreeDisk(t testing.TB) {
	t.Helper()
	c.limitFileSize(t, "unlimited")
}

func (c *Caddy) limitFileSize(t testing.TB, bytes string) {
	t.Helper()
	// The colon leaves the hard limit alone, which could not be raised again.
	out, err := exec.Command("prlimit", "--pid", strconv.Itoa(c.process.Process.Pid), "--fsize="+bytes+":").CombinedOutput()
	require.NoError(t, err, "prlimit, from util-linux: %s", out)
}

// Snapshot describes every file under a folder.
func Snapshot(t testing.TB, folder string) map[string]string {
	t.Helper()
	files := map[string]string{}
	require.NoError(t, filepath.WalkDir(folder, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		info, err := entry.Info()
		if err != nil {
			return err
		}
		content, err := os.ReadFile(path)
		files[path] = fmt.Sprintf("%v %v %x", info.Mode(), info.ModTime(), sha256.Sum256(content))
		return err
	}))
	return files
}
