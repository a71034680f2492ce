package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

// longValue serves as a secret in clear and as base64.
const longValue = "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ00"

var (
	fencedConfig  = regexp.MustCompile("(?ms)^[ \t]*```(caddyfile|json)\n(.*?)^[ \t]*```")
	appsKey       = regexp.MustCompile(`"apps"\s*:`)
	envVariable   = regexp.MustCompile(`\{(?:env\.|\$)(\w+)\}`)
	secretFile    = regexp.MustCompile(`\{file\.([^}]+)\}`)
	keyFile       = regexp.MustCompile(`[\s"]([\w./-]*(?:\.pem|\.jwk|jwks\.json|keys\.json))\b`)
	documentGlobs = []string{"README.md", "docs/*.md", "examples/*/README.md"}
)

type documentedConfig struct {
	place, language, text string
}

func TestDocumentedConfigsLoad(t *testing.T) {
	h.RunOnce(t, func(t *testing.T, c *h.Caddy) {
		configs := documentedConfigs(t)
		require.NotEmpty(t, configs)

		for _, config := range configs {
			t.Run(config.place, func(t *testing.T) {
				fresh := h.New(t, c.Bridge)
				provideWhatItNames(t, fresh, config.text)
				file := "documented." + config.language
				fresh.WriteFile(t, file, config.text)
				fresh.Exec(t, "validate", "--config", file).Succeeds()
			})
		}
	})
}

func documentedConfigs(t *testing.T) []documentedConfig {
	var configs []documentedConfig
	root := h.RepoPath(t, ".")
	for _, glob := range documentGlobs {
		paths, err := filepath.Glob(filepath.Join(root, glob))
		require.NoError(t, err)
		for _, path := range paths {
			content, err := os.ReadFile(path)
			require.NoError(t, err)
			configs = append(configs, configsIn(strings.TrimPrefix(path, root+"/"), string(content))...)
		}
	}
	return configs
}

func configsIn(name, page string) []documentedConfig {
	var configs []documentedConfig
	for _, at := range fencedConfig.FindAllStringSubmatchIndex(page, -1) {
		language, text := page[at[2]:at[3]], page[at[4]:at[5]]
		if language == "caddyfile" || appsKey.MatchString(text) {
			line := strings.Count(page[:at[0]], "\n") + 1
			configs = append(configs, documentedConfig{fmt.Sprintf("%s:%d", name, line), language, text})
		}
	}
	return configs
}

// provideWhatItNames sets a config's variables and creates its files, as a reader would have.
func provideWhatItNames(t *testing.T, c *h.Caddy, config string) {
	for _, match := range envVariable.FindAllStringSubmatch(config, -1) {
		c.Setenv(match[1], longValue)
	}

	files := map[string]string{}
	for _, match := range secretFile.FindAllStringSubmatch(config, -1) {
		files[match[1]] = longValue + "\n"
	}
	for _, match := range keyFile.FindAllStringSubmatch(config, -1) {
		switch name := match[1]; {
		case strings.HasSuffix(name, ".pem"):
			files[name] = rsaKey.PEM()
		case strings.HasSuffix(name, "keys.json"):
			files[name] = "{}"
		default:
			files[name] = h.KeySet(rsaKey.JWK())
		}
	}
	for name, content := range files {
		if filepath.IsLocal(name) {
			c.WriteFile(t, name, content)
		}
	}
}
