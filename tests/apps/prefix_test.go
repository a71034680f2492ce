package apps

import (
	"fmt"
	"net/url"
	"testing"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

func TestPrefixKeep(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, h.AppEdge("", "prefix keep", ""))
		c.PutRoute(t, "alice", h.To(c.Upstream.Address))
		arrival := c.Site().Get(t, "/ws/alice/a%2Fb//c?x=%20&token="+h.RouteToken("alice", "alice"), h.Header("X-Forwarded-Prefix", "/evil")).Passes()
		assert.Equal(t, "/ws/alice/a%2Fb//c?x=%20", arrival.Target)
		assert.Empty(t, arrival.Header.Get("X-Forwarded-Prefix"))
	})
}

func TestPrefixRewrite(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		address, port := h.StartMirror(t)
		c.Start(t, h.AppEdge("session", "prefix rewrite", ""))
		c.PutRoute(t, "alice", h.To(address).With("ports", []int{port}))
		site := c.Owner("alice").With(h.Host("edge.test"))
		edited := func(site h.Site, path, name, value string) string {
			return site.Get(t, path+"?"+url.Values{name: {value}}.Encode()).Is(200).Header.Get(name)
		}
		for sent, want := range map[string]string{
			"/docs/":                     "/ws/alice/docs/",
			"/":                          "/ws/alice/",
			"/ws/alice2/x?a#b":           "/ws/alice/ws/alice2/x?a#b",
			"http://EDGE.test:80/a%2Fb":  "http://EDGE.test:80/ws/alice/a%2Fb",
			"http://edge.test?next=/":    "http://edge.test/ws/alice/?next=/",
			"//edge.test/x":              "//edge.test/ws/alice/x",
			"/ws/alice/x":                "",
			"/ws/alice?x":                "",
			"sub/":                       "",
			"?a=http://edge.test/":       "",
			"//cdn.test/x":               "",
			`/\cdn.test/x`:               "",
			"http://edge.test.evil.test": "",
			"http://edge.test:81/x":      "",
			"mailto:a@edge.test":         "",
		} {
			if want == "" {
				want = sent
			}
			assert.Equal(t, want, edited(site, "/ws/alice/", "Location", sent))
		}
		for sent, want := range map[string]string{
			"sid=1; Path=/; HttpOnly":     "sid=1; Path=/ws/alice/; HttpOnly",
			"path=/; path = /a":           "path=/; path =/ws/alice/a",
			"sid=1; Path=/ws/alice/a":     "sid=1; Path=/ws/alice/a",
			"sid=1":                       "sid=1",
			"__Host-sid=1; Path=/":        "__Host-sid=1; Path=/",
			"tidepool_session=x; Path=/a": "",
		} {
			assert.Equal(t, want, edited(site, "/ws/alice/", "Set-Cookie", sent))
		}
		ofPort := fmt.Sprintf("/ws/alice/port/%d/", port)
		assert.Equal(t, "sid=1; Path="+ofPort, edited(site, ofPort, "Set-Cookie", "sid=1; Path=/"))
		overTLS := site.With(h.Header("X-Forwarded-Proto", "https"))
		for _, sent := range []string{"https://edge.test/a", "http://edge.test/a"} {
			assert.Equal(t, "https://edge.test/ws/alice/a", edited(overTLS, "/ws/alice/", "Location", sent))
		}
		assert.Equal(t, "http://cdn.test/a", edited(overTLS, "/ws/alice/", "Location", "http://cdn.test/a"))
		assert.Equal(t, "/a", edited(c.OnHost("alice").With(h.Bearer(h.RouteToken("alice", "alice"))), "/", "Location", "/a"))
	})
}

func TestPublicPathsOfARoute(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		port := c.Upstream.Branch(t)
		c.Start(t, h.AppEdge("public /ws/<name>/manifest.json /ws/<name>/port/<port>/icons/*", "", ""))
		c.PutRoute(t, "alice", h.To(c.Upstream.Address).With("ports", []int{port.Port}))
		c.Site().Get(t, "/ws/alice/manifest.json").Passes()
		c.Site().Get(t, fmt.Sprintf("/ws/alice/port/%d/icons/a.png", port.Port)).Passes()
		for _, path := range []string{"/ws/alice/", "/ws/alice/x/manifest.json", "/ws/alice/port//icons/a", "/ws/alice/port/x/icons/a", "/ws/name/port/1024/"} {
			assert.Contains(t, []int{400, 401}, c.Site().Get(t, path).Blocked().Status, path)
		}
		c.OnHost("alice").Get(t, "/ws/bob/manifest.json").Refused(401, "missing")
	})
}

func TestBadOptionsNameTheirLineAndTheFix(t *testing.T) {
	h.RunOnce(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, h.AppEdge("", "", ""))
		for _, each := range []struct{ auth, proxy, fix string }{
			{"", "prefix drop", "give strip, keep or rewrite"},
			{"session {\nframed_by *.cp.test\n}", "", "such as https://app.example.com"},
			{"session {\nframed_by https://a;b\n}", "", "such as https://app.example.com"},
			{"public /<user>/a", "", "exact or ends in *"},
			{"limit a 0 concurrent", "", "concurrent: "},
			{"limit a 5/s concurrent", "", "concurrent: "},
			{"limit a 5 concurrent burst 2", "", "no rate and no burst"},
		} {
			err := c.TryReload(t, h.AppEdge(each.auth, each.proxy, ""))
			assert.ErrorContains(t, err, each.fix)
			assert.ErrorContains(t, err, "Caddyfile:")
		}
		for _, protocols := range []any{"https", h.Object{"80": "ftp"}, h.Object{"8443": "https"}, h.Object{"web": "h2c"}} {
			reply := c.API(t, "PUT", "/routes/a", h.To("127.0.0.1:80").With("protocols", protocols).JSON())
			assert.Contains(t, reply.Is(400).Body, `"protocols`)
		}
	})
}
