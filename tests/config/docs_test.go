package config

import (
	"fmt"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

// longValue serves as a secret in clear and as base64.
const longValue = "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ00"

var (
	pageGlobs = []string{"README.md", "CHANGELOG.md", "docs/*.md", "examples/README.md", "examples/*/README.md"}

	fencedBlock = regexp.MustCompile("(?ms)^[ \t]*```(\\w*)\n(.*?)^[ \t]*```")
	codeSpan    = regexp.MustCompile("`[^`]*`")
	linkTarget  = regexp.MustCompile(`\]\(([^)\s]+)\)`)
	heading     = regexp.MustCompile(`(?m)^#+ (.+)$`)
	notInAnchor = regexp.MustCompile(`[^\pL\pN_ -]`)

	appsKey     = regexp.MustCompile(`"apps"\s*:`)
	envVariable = regexp.MustCompile(`\{(?:env\.|\$)(\w+)\}`)
	secretFile  = regexp.MustCompile(`\{file\.([^}]+)\}`)
	keyFile     = regexp.MustCompile(`\b(public_key|api_keys|routes_file|jwks_ca)(?:s?":\s*\[?"| +)([^\s"]+)`)
	redisFiles  = regexp.MustCompile(`\bredis_ca +(\S+)\s+redis_client_cert +(\S+) +(\S+)`)
	systemPath  = regexp.MustCompile(`([\s"]|\{file\.)/((?:etc|run|srv|var)/)`)
)

func TestDocumentedConfigsLoad(t *testing.T) {
	h.RunOnce(t, func(t *testing.T, c *h.Caddy) {
		loaded := 0
		for name, page := range readPages(t) {
			for _, at := range fencedBlock.FindAllStringSubmatchIndex(page, -1) {
				language, text := strings.ToLower(page[at[2]:at[3]]), page[at[4]:at[5]]
				if language != "caddyfile" && (language != "json" || !appsKey.MatchString(text)) {
					continue
				}
				loaded++
				t.Run(fmt.Sprintf("%s:%d", name, strings.Count(page[:at[0]], "\n")+1), func(t *testing.T) {
					fresh := h.New(t, c.Bridge)
					// Files and logs that it puts in the system's folders go in the test's own.
					config := systemPath.ReplaceAllString(text, "$1$2")
					provideWhatItNames(t, fresh, config)
					fresh.WriteFile(t, "documented."+language, config)
					// Unlike a start, this fetches no keys and dials no Redis.
					fresh.Exec(t, "validate", "--config", "documented."+language).Succeeds()
				})
			}
		}
		require.NotZero(t, loaded)
	})
}

func TestDocumentedLinksResolve(t *testing.T) {
	root, pages := h.RepoPath(t, "."), readPages(t)
	for name, page := range pages {
		prose := codeSpan.ReplaceAllString(fencedBlock.ReplaceAllString(page, ""), "")
		for _, link := range linkTarget.FindAllStringSubmatch(prose, -1) {
			if strings.Contains(link[1], "://") {
				continue
			}
			file, anchor, _ := strings.Cut(link[1], "#")
			target := name
			if file != "" {
				target = path.Join(path.Dir(name), file)
			}
			if _, err := os.Stat(filepath.Join(root, target)); err != nil || !filepath.IsLocal(target) {
				t.Errorf("%s links to %s, which is not in the checkout", name, link[1])
			} else if anchor != "" && !hasAnchor(pages[target], anchor) {
				t.Errorf("%s links to %s, but there is no such heading", name, link[1])
			}
		}
	}
}

func TestReadmeListsEveryPage(t *testing.T) {
	pages := readPages(t)
	for name := range pages {
		if name != "README.md" {
			assert.True(t, strings.Contains(pages["README.md"], "]("+strings.TrimSuffix(name, "/README.md")), "README.md has no link to %s", name)
		}
	}
}

// readPages returns the manual's pages by their paths in the checkout.
func readPages(t *testing.T) map[string]string {
	root, pages := h.RepoPath(t, "."), map[string]string{}
	for _, glob := range pageGlobs {
		files, err := filepath.Glob(filepath.Join(root, glob))
		require.NoError(t, err)
		for _, file := range files {
			content, err := os.ReadFile(file)
			require.NoError(t, err)
			pages[strings.TrimPrefix(file, root+"/")] = string(content)
		}
	}
	require.Contains(t, pages, "README.md")
	return pages
}

// hasAnchor spells a page's headings as GitHub does.
func hasAnchor(page, anchor string) bool {
	for _, match := range heading.FindAllStringSubmatch(fencedBlock.ReplaceAllString(page, ""), -1) {
		if strings.ReplaceAll(notInAnchor.ReplaceAllString(strings.ToLower(match[1]), ""), " ", "-") == anchor {
			return true
		}
	}
	return false
}

// provideWhatItNames sets a config's variables and creates its files, as a reader would have.
func provideWhatItNames(t *testing.T, c *h.Caddy, config string) {
	for _, match := range envVariable.FindAllStringSubmatch(config, -1) {
		c.Setenv(match[1], valueFor(c, match[1]))
	}

	files := map[string]string{}
	for _, match := range secretFile.FindAllStringSubmatch(config, -1) {
		files[match[1]] = valueFor(c, match[1]) + "\n"
	}
	for _, match := range keyFile.FindAllStringSubmatch(config, -1) {
		switch option, name := match[1], match[2]; {
		case option == "api_keys":
			files[name] = "{}"
		case option == "jwks_ca":
			files[name] = rsaKey.Certificate()
		case option == "routes_file":
			files[name] = "[]"
		case strings.HasSuffix(name, ".pem"):
			files[name] = rsaKey.PEM()
		default:
			files[name] = h.KeySet(rsaKey.JWK())
		}
	}
	if match := redisFiles.FindStringSubmatch(config); match != nil {
		authority := h.NewAuthority(t)
		client := authority.Issue(t)
		for index, path := range []string{authority.File, client.File, client.KeyFile} {
			content, err := os.ReadFile(path)
			require.NoError(t, err)
			files[match[index+1]] = string(content)
		}
	}
	for name, content := range files {
		require.True(t, filepath.IsLocal(name), "the test cannot provide %s; name a file under /etc, /run, /srv or /var", name)
		c.WriteFile(t, name, content)
	}
}

// valueFor guesses from its name what a variable or a file holds.
func valueFor(c *h.Caddy, name string) string {
	closed := fmt.Sprintf("127.0.0.1:%d", c.Port("PORT_CLOSED"))
	switch name = strings.ToLower(name); {
	case strings.Contains(name, "redis") && !strings.Contains(name, "password"):
		return "redis://" + closed
	case strings.HasSuffix(name, "url"):
		return "http://" + closed
	}
	return longValue
}
