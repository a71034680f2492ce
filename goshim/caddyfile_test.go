package tidepool_test

import (
	"bytes"
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2/caddyconfig"
	_ "github.com/caddyserver/caddy/v2/modules/caddyhttp/caddyauth"

	_ "tidepool.test/auth/goshim"
)

var update = flag.Bool("update", false, "rewrite the results in testdata/caddyfile")

// A file holds cases, each a name, a Caddyfile, and the JSON or the error that it gives.
const (
	beforeName   = "=== "
	beforeResult = "\n---\n"
	// mistakeMark ends the line that the error must name, so -update cannot bless a wrong one.
	mistakeMark = "# mistake"
)

func TestCaddyfiles(t *testing.T) {
	files, err := filepath.Glob("testdata/caddyfile/*.txt")
	if err != nil || len(files) == 0 {
		t.Fatalf("no golden files: %v", err)
	}
	for _, file := range files {
		t.Run(filepath.Base(file), func(t *testing.T) { checkFile(t, file) })
	}
}

func checkFile(t *testing.T, file string) {
	text, err := os.ReadFile(file)
	if err != nil {
		t.Fatal(err)
	}
	var updated []string
	for _, golden := range strings.Split(string(text), beforeName)[1:] {
		input, want, _ := strings.Cut(golden, beforeResult)
		input, want = strings.TrimSpace(input), strings.TrimSpace(want)
		name, caddyfile, _ := strings.Cut(input, "\n")
		t.Run(name, func(t *testing.T) {
			if got := adapt(t, caddyfile); *update {
				want = got
			} else if got != want {
				t.Errorf("got:\n%s\nwant:\n%s\nIf that is intended: go test -run TestCaddyfiles . -update", got, want)
			}
		})
		updated = append(updated, beforeName+input+beforeResult+want+"\n")
	}
	if *update {
		if err := os.WriteFile(file, []byte(strings.Join(updated, "\n")), 0o644); err != nil {
			t.Fatal(err)
		}
	}
}

func adapt(t *testing.T, caddyfile string) string {
	config, _, err := caddyconfig.GetAdapter("caddyfile").Adapt([]byte(caddyfile), map[string]any{"filename": "site.conf"})
	isMarked := func(line string) bool { return strings.HasSuffix(line, mistakeMark) }
	if line := slices.IndexFunc(strings.Split(caddyfile, "\n"), isMarked) + 1; line > 0 {
		if err == nil || !strings.HasSuffix(err.Error(), fmt.Sprintf(", at site.conf:%d", line)) {
			t.Fatalf("got %v, want an error at site.conf:%d", err, line)
		}
		return err.Error()
	}
	if err != nil {
		t.Fatal(err)
	}
	var indented bytes.Buffer
	if err := json.Indent(&indented, config, "", "\t"); err != nil {
		t.Fatal(err)
	}
	return indented.String()
}
