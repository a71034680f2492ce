package compat

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"tidepool.test/auth/tests/harness"
)

// release is the name of a folder in testdata.
type release string

// template is the one folder that is no release. A recording starts from a copy of it.
const template release = "template"

// eachRelease runs test for the releases that have this file or subfolder, since they differ in what
// they could store.
func eachRelease(t *testing.T, having string, test func(*testing.T, release)) {
	t.Parallel()
	folders, err := os.ReadDir("testdata")
	require.NoError(t, err)
	isRecorded := false
	for _, folder := range folders {
		if r := release(folder.Name()); r != template && r.has(having) {
			isRecorded = true
			t.Run(folder.Name(), func(t *testing.T) { test(t, r) })
		}
	}
	require.True(t, isRecorded, "no release has %s", having)
}

// eachReleaseAndBridge gives test a Caddy that is not yet started, in a copy of a release's subfolder.
// With having as FOLDER/FILE, it leaves out the releases that lack that file.
func eachReleaseAndBridge(t *testing.T, having string, test func(*testing.T, release, *harness.Caddy)) {
	folder, _, _ := strings.Cut(having, "/")
	eachRelease(t, having, func(t *testing.T, r release) {
		harness.Run(t, func(t *testing.T, c *harness.Caddy) {
			r.install(t, folder, c)
			if r.has(folder + "/written-keys.json") {
				upgradeKeys(t, c)
			}
			test(t, r, c)
		})
	})
}

func (r release) path(name string) string {
	return filepath.Join("testdata", string(r), name)
}

func (r release) has(name string) bool {
	_, err := os.Stat(r.path(name))
	return err == nil
}

func (r release) read(t *testing.T, name string) string {
	t.Helper()
	content, err := os.ReadFile(r.path(name))
	require.NoError(t, err)
	return string(content)
}

func (r release) decode(t *testing.T, name string, into any) {
	t.Helper()
	require.NoError(t, json.Unmarshal([]byte(r.read(t, name)), into), name)
}

func (r release) install(t *testing.T, folder string, c *harness.Caddy) {
	t.Helper()
	require.NoError(t, os.CopyFS(c.Dir, os.DirFS(r.path(folder))))
}

// start runs the Caddyfile that came with the installed folder.
func start(t *testing.T, c *harness.Caddy) {
	t.Helper()
	c.Start(t, c.ReadFile(t, "Caddyfile"))
}
