package providers

import (
	"cmp"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

var recipePattern = regexp.MustCompile("(?s)\n## ([^\n]+)\n.*?```caddyfile\n\\S+ (.*?)```")

// impersonate serves every provider under its real name, to a Caddy whose proxy for HTTPS leads there alone.
func impersonate(t *testing.T, c *h.Caddy) {
	var names []string
	for _, each := range lookalikes {
		for _, address := range []string{each.keysAt, cmp.Or(each.discoveredAt, each.keysAt)} {
			parsed, err := url.Parse(address)
			require.NoError(t, err)
			names = append(names, parsed.Host)
		}
	}
	providers := startSecureWeb(t, names...)
	for _, each := range lookalikes {
		providers.serve(each.keysAt, cmp.Or(each.keys, h.KeySet(key.JWK())))
		providers.serve(strings.TrimSuffix(each.discoveredAt, "/")+discovery, discoveryOf(each.discoveredIssuer, each.keysAt))
	}
	proxy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		near, _, nearErr := http.NewResponseController(w).Hijack()
		far, farErr := net.Dial("tcp", providers.Listener.Addr().String())
		if nearErr != nil || farErr != nil {
			return
		}
		_, _ = io.WriteString(near, "HTTP/1.1 200 OK\r\n\r\n")
		go func() { _, _ = io.Copy(far, near) }()
		_, _ = io.Copy(near, far)
		_, _ = near.Close(), far.Close()
	}))
	t.Cleanup(proxy.Close)
	c.WriteFile(t, "serviceaccount/ca.crt", providers.authority)
	c.WriteFile(t, "serviceaccount/token", "the pod's own")
	for name, value := range map[string]string{"HTTPS_PROXY": proxy.URL, "NO_PROXY": "", "no_proxy": "", "SSL_CERT_FILE": c.Path("serviceaccount/ca.crt")} {
		c.Setenv(name, value)
	}
}

func TestRecipes(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		page, err := os.ReadFile(h.RepoPath(t, "docs/providers.md"))
		require.NoError(t, err)
		recipes := recipePattern.FindAllStringSubmatch(string(page), -1)
		require.Len(t, recipes, len(lookalikes))
		local := strings.NewReplacer("localhost:3000", "{$UPSTREAM}", "/var/run/secrets/kubernetes.io/", "")
		var sites []string
		for index, recipe := range recipes {
			require.Equal(t, lookalikes[index].heading, recipe[1])
			sites = append(sites, fmt.Sprintf("http://:{$PORT_%d} %s", index, local.Replace(recipe[2])))
		}
		impersonate(t, c)
		c.Start(t, h.Config(sites...))

		for index, each := range lookalikes {
			t.Run(each.heading, func(t *testing.T) {
				send := func(signer h.Signer, changes h.Object) *h.Reply {
					token := signer.WithHeader("kid", "current").Sign(changed(each.claims, changes))
					credential := h.Bearer(token)
					if each.header != "" {
						credential = h.Header(each.header, token)
					}
					return c.SiteOn(fmt.Sprint("PORT_", index)).Get(t, "/", credential)
				}
				assert.Equal(t, each.scopes, send(key.Signer, nil).Passes().Header.Get("X-Authenticated-Scopes"))
				for _, near := range each.misses {
					assert.Equal(t, near.code, send(key.Signer, near.changes).Blocked().Code(), near.what)
				}
				// Where the set has this key at all, it is for certificates or for another tenant.
				send(certificateKey.Signer, nil).Refused(401, "unknown_key")
			})
		}
	})
}
