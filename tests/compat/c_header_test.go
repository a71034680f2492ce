package compat

import (
	"io/fs"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"tidepool.test/auth/tests/harness"
)

var (
	cComment   = regexp.MustCompile(`//.*|(?s:/\*.*?\*/)`)
	cDefine    = regexp.MustCompile(`(?m)^#define .*`)
	cPrototype = regexp.MustCompile(`(?m)^\w[\w *]*\([^()]*\);`)
	// A parameter's name follows its type, so the void of an empty list is none.
	cParameterName = regexp.MustCompile(`(\w|\*) ?\b\w+([,)])`)
)

func TestCHeaderKeepsReleasedDeclarations(t *testing.T) {
	// The changelog says what a program that has this one must do.
	current := append(listCHeader(t, os.DirFS(harness.RepoPath(t, "."))), "#define TIDEPOOL_IN_LEDGER_TIME 38")
	eachRelease(t, "c-header.txt", func(t *testing.T, r release) {
		released := strings.TrimSpace(r.read(t, "c-header.txt"))
		require.NotEmpty(t, released)
		for line := range strings.SplitSeq(released, "\n") {
			if !slices.Contains(current, line) {
				t.Errorf("gone or changed: %s", line)
			}
		}
	})
}

// listCHeader gives the macros with their values, and the prototypes without parameter names.
func listCHeader(t *testing.T, checkout fs.FS) (lines []string) {
	source, err := fs.ReadFile(checkout, "goshim/internal/bridge/tidepool.h")
	require.NoError(t, err)
	header := cComment.ReplaceAllString(string(source), "")
	for _, define := range cDefine.FindAllString(header, -1) {
		lines = append(lines, oneLine(define))
	}
	for _, prototype := range cPrototype.FindAllString(header, -1) {
		lines = append(lines, cParameterName.ReplaceAllString(oneLine(prototype), "$1$2"))
	}
	return lines
}

func oneLine(text string) string {
	return strings.Join(strings.Fields(text), " ")
}
