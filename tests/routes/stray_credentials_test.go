package routes

import (
	"encoding/base64"
	"fmt"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

func TestAWorkspaceGetsNoCredentialOfTheConfig(t *testing.T) {
	const (
		key, endedKey, blockAdmin = "sk-live+0123456789abcdef", "sk-ended-0123456789abcdef", "another-block's-admin-0123456789"
		blockSecret               = "the secret of another block: 0123456789abcdef"
		k8s                       = "base64url.bearer.authorization.k8s.io."
	)
	provider := h.NewP256()
	config := h.Global() +
		h.SiteBlock("PORT", hostPatterns, ownerAuthWith("session"), proxy) +
		h.SiteBlock("PORT_OPEN", hostPatterns, "tidepool_proxy {", "header_up X-Original-Uri {http.request.orig_uri}", "}") +
		h.SiteBlock("PORT_KEEPS", hostPatterns, ownerAuthWith("keep_credential"), proxy) +
		h.SiteBlock("PORT_API", siteAPI) +
		h.SiteBlock("PORT_KEYS", "tidepool_auth {", "api_keys keys.json", "admin_token "+blockAdmin, "from header X-Gateway-Key", "}") +
		h.SiteBlock("PORT_SECRET", "tidepool_auth audience billing {", fmt.Sprintf("secret %q", blockSecret), "}") +
		h.SiteBlock("PORT_PROVIDER", "tidepool_auth audience staff {", "public_key provider.pem", "}")

	ours := map[string]string{
		"an operator's token":      h.SharedKey.Sign(h.Claims("root", "operator")),
		"an expired one":           h.SharedKey.Sign(h.Claims("root", "operator").With("exp", h.In(-time.Hour))),
		"another workspace's":      tokenOf("alice"),
		"another block's":          h.HMAC(blockSecret).Sign(h.Claims("root", "anything")),
		"a provider's, for a site": provider.Sign(h.Claims("root", "staff")),
		"an API key":               key,
		"a disabled key":           endedKey,
		"the API's admin token":    adminToken,
		"a block's admin token":    blockAdmin,
	}
	apps := map[string]string{
		"the app's own token":        h.HMAC("the secret that only the app has: 0123456789").Sign(h.Claims("bob", "svc:mallory")),
		"the provider's for the app": provider.Sign(h.Claims("bob", "mallorys-app")),
		"another provider's":         h.NewP256().Sign(h.Claims("bob", "staff")),
		"the app's own key":          "sk-app-0123456789abcdef",
	}
	// send puts the credential in every place at once, and returns all that arrives, and each spelling.
	send := func(t *testing.T, site h.Site, credential string) (*h.Arrival, []string) {
		escaped, basic := url.QueryEscape(credential), base64.StdEncoding.EncodeToString([]byte("git:"+credential))
		arrival := site.Get(t, "/?a=%2f&token="+escaped+"&access_token="+escaped+"&z",
			h.Bearer(credential), h.Header("Authorization", "Basic "+basic), h.Header("X-Api-Key", credential),
			h.Header("X-Gateway-Key", credential), h.Header("X-Anything", "token "+credential), h.Header("X-Rails", `Token token="`+credential+`", a=1`),
			h.Subprotocols("chat, "+credential+", "+k8s+h.Base64URL(credential)),
			h.Header("Referer", "http://mallory.ws.test/page?token="+escaped+"&b=1"), h.Header("Cookie", "theme=dark; auth="+credential)).Passes()
		return arrival, []string{credential, escaped, basic, h.Base64URL(credential)}
	}
	assertWhole := func(t *testing.T, site h.Site, credential string) {
		arrival, spellings := send(t, site, credential)
		assert.Equal(t, "/?a=%2f&token="+spellings[1]+"&access_token="+spellings[1]+"&z", arrival.Target)
		assert.Equal(t, []string{"Bearer " + credential, "Basic " + spellings[2]}, arrival.Header.Values("Authorization"))
		for _, name := range []string{"X-Api-Key", "X-Gateway-Key", "X-Anything", "Sec-Websocket-Protocol", "Cookie"} {
			assert.Contains(t, arrival.Header.Get(name), credential, name)
		}
	}

	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.WriteFile(t, "provider.pem", provider.PEM())
		c.WriteFile(t, "keys.json", h.Object{key: h.Object{"name": "a"}, endedKey: h.Object{"name": "b", "disabled": true}}.JSON())
		c.Start(t, config)
		c.PutRoute(t, "mallory", h.To(c.Upstream.Address).With("public", true))
		on := func(port string) h.Site { return c.SiteOn(port).With(h.Host("mallory.ws.test")) }

		for name, credential := range ours {
			t.Run(name, func(t *testing.T) {
				for _, port := range []string{"PORT", "PORT_OPEN"} {
					arrival, spellings := send(t, on(port), credential)
					for _, spelling := range spellings {
						assert.NotContains(t, fmt.Sprint(arrival.Header), spelling)
					}
					assert.Equal(t, "/?a=%2f&z", arrival.Target)
					assert.Equal(t, "chat", arrival.Header.Get("Sec-Websocket-Protocol"))
					assert.Equal(t, "http://mallory.ws.test/page?b=1", arrival.Header.Get("Referer"))
					assert.Equal(t, "theme=dark", arrival.Header.Get("Cookie"))
				}
				assertWhole(t, on("PORT_KEEPS"), credential)
			})
		}
		for name, credential := range apps {
			t.Run(name, func(t *testing.T) { assertWhole(t, on("PORT"), credential) })
		}

		t.Run("another workspace's link beside a session", func(t *testing.T) {
			c.PutRoute(t, "bob", h.To(c.Upstream.Address))
			bob := c.Site().With(h.Host("bob.ws.test"))
			session, _, _ := strings.Cut(bob.Get(t, "/?token="+tokenOf("bob"), h.Header("Accept", "text/html")).Is(303).Header.Get("Set-Cookie"), ";")
			arrival := bob.Get(t, "/?token="+tokenOf("alice")+"&file=a", h.Header("Cookie", session)).Passes()
			assert.Equal(t, "bob", arrival.User())
			assert.Equal(t, "/?file=a", arrival.Target)
		})

		t.Run("a socket whose only subprotocol is removed still opens", func(t *testing.T) {
			socket := on("PORT").Dial(t, "/", tokenOf("alice"))
			assert.Empty(t, socket.Arrival.Header.Values("Sec-Websocket-Protocol"))
			assert.NoError(t, socket.Echo())
		})
	})
}
