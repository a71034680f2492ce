package compat

import (
	"encoding/json"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"tidepool.test/auth/tests/harness"
)

// This file has the steps of CHANGELOG.md. The other tests change nothing else in a release's files.

const longAdminToken = "5f0c6a1e9b7d43c28e6f1a0b9d7c5e34"

// configStep is an edit of a Caddyfile, and what `caddy validate` advises until it is made.
type configStep struct{ advice, before, after string }

func adding(advice, line, after string) configStep {
	return configStep{advice, after + "\n", after + "\n" + line + "\n"}
}

// configSteps go by release and config.
var configSteps = map[string][]configStep{
	"7c92dd8/routes": {adding("shared_origin", "shared_origin", "\t\tsession")},
	"0c1be62/routes": {adding("shared_origin", "shared_origin", "\t\tsession")},
	"0c1be62/lenient": {
		adding("allow_weak_secret", "allow_weak_secret", "secret short-secret"),
		adding("allow_weak_secret", "allow_weak_secret", "secret_base64 c2hvcnQgdG9v"),
		{"openssl rand", "tidepool_api {\n\t\tadmin_token short-token", "tidepool_api {\nadmin_token " + longAdminToken},
		adding("require_claim repository_id", "require_claim repository_id 1", "oidc https://token.actions.githubusercontent.com"),
		adding("require_claim hd", "require_claim hd example.com", "oidc https://accounts.google.com"),
		adding("require_claim project_id", "require_claim project_id 1", "/gitlab/* audience https://api.example.com {"),
	},
}

// ownFields are those of the releases' written-keys.json that their operator would move under meta.
var ownFields = []string{"tags", "enabled", "token"}

func checkConfigSteps(t *testing.T, c *harness.Caddy, name string, steps []configStep) {
	validateAfter := func(steps []configStep) harness.Result {
		config := c.ReadFile(t, name+".caddyfile")
		for _, step := range steps {
			require.Equal(t, 1, strings.Count(config, step.before), step.before)
			config = strings.Replace(config, step.before, step.after, 1)
		}
		c.WriteFile(t, "upgraded.caddyfile", config)
		return c.Exec(t, "validate", "--config", "upgraded.caddyfile", "--adapter", "caddyfile")
	}
	c.Exec(t, "validate", "--config", name+".json").Complaint()
	for index, step := range steps {
		assert.Contains(t, validateAfter(slices.Delete(slices.Clone(steps), index, index+1)).Complaint(), step.advice)
	}
	validateAfter(steps).Succeeds()
}

// upgradeKeys does what the changelog's command does, with no need for Python.
func upgradeKeys(t *testing.T, c *harness.Caddy) {
	t.Helper()
	file := c.ReadFile(t, "written-keys.json")
	var entries map[string]map[string]any
	require.NoError(t, json.Unmarshal([]byte(file), &entries))
	lines := strings.Split(file, "\n")
	// Line by line, since a listing has the keys in the file's order.
	for index, line := range lines {
		label, _, _ := strings.Cut(line, `": {`)
		entry, meta := entries[strings.TrimPrefix(label, "\t\"")], harness.Object{}
		for _, field := range ownFields {
			if value, found := entry[field]; found {
				meta[field], entry["meta"] = value, meta
				delete(entry, field)
			}
		}
		if len(meta) > 0 {
			lines[index] = label + `": ` + harness.Object(entry).JSON() + line[strings.LastIndex(line, "}")+1:]
		}
	}
	c.WriteFile(t, "written-keys.json", strings.Join(lines, "\n"))
}

// upgraded is the answer that the changelog promises in place of the release's.
func (p probe) upgraded() probe {
	if p.Name == "a token from before its route was deleted" {
		p.Refusal, p.Status = "no_route", http.StatusNotFound
	}
	return p
}

func TestAKeyFileWithOtherFieldsNamesItsStep(t *testing.T) {
	for _, r := range []release{"7c92dd8", "0c1be62"} {
		t.Run(string(r), func(t *testing.T) {
			harness.Run(t, func(t *testing.T, c *harness.Caddy) {
				r.install(t, "stored", c)
				assert.Contains(t, c.Validate(t, c.ReadFile(t, "Caddyfile")).Complaint(), "move it under")
			})
		})
	}
}
