package routes

import (
	"fmt"
	"net/http"
	"testing"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

func TestAliceOpensNothingOfBobs(t *testing.T) {
	caddyfile := edge() +
		h.SiteBlock("PORT_MIXED", pathPatterns, hostPatterns, ownerAuth, proxy) +
		h.SiteBlock("PORT_NESTED", "handle_path /outer/* {", pathPatterns, ownerAuth, proxy, "}") +
		h.SiteBlock("PORT_REWRITTEN", "route {", pathPatterns, ownerAuth, "rewrite * /ws/bob/", proxy, "}") +
		h.SiteBlock("PORT_REREAD", "route {", hostPatterns, ownerAuth, "tidepool_route path /a/b/c/d/<name>", proxy, "}")

	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, caddyfile)
		own, bobs, bobsPort := c.Upstream.Branch(t), c.Upstream.Branch(t), c.Upstream.Branch(t)
		c.PutRoute(t, "alice", h.To(own.Address).With("hosts", []string{"alice.example.test"}))
		for _, name := range []string{"bob", "alice-bob", "alice_", "alic", "1-alice"} {
			c.PutRoute(t, name, h.To(bobs.Address).With("ports", []int{bobsPort.Port}).With("hosts", []string{name + ".example.test"}))
		}
		assert.Equal(t, bobs.Address, c.Site().Get(t, "/ws/bob/", h.Owner("bob")).Passes().Address)

		// try asserts that a request is refused or reaches alice's own upstream, as a socket too.
		try := func(t *testing.T, port, target string, options ...h.Option) {
			t.Helper()
			site := c.SiteOn(port).With(h.Owner("alice")).With(options...)
			for _, reply := range []*h.Reply{site.Get(t, target), site.Get(t, target, h.Handshake())} {
				if reply.Status == http.StatusOK || reply.Status == http.StatusSwitchingProtocols {
					assert.Equal(t, own.Address, reply.Passes().Address, "%s: %v", port, reply)
				} else {
					assert.Contains(t, []int{308, 400, 401, 404}, reply.Blocked().Status, "%s: %v", port, reply)
				}
			}
		}

		t.Run("however the path is spelt", func(t *testing.T) {
			starts := []string{
				"/ws/", "//ws/", "/ws//", "/WS/", "/%77s/", "/ws%2f", "/./ws/", "/x/../ws/", "/ws/alice/", "/ws/alice", "/ws/alice;",
				"/ws/alice%00/", "/ws/alice%2f", "/ws/alice#/../", "/ws/alice%3f/../", "/ws/alice//ws/",
			}
			for _, up := range []string{"..", "%2e%2e", ".%2E", "%252e%252e", "..;", "%c0%ae%c0%ae"} {
				for _, slash := range []string{"/", "%2f", "\\", "%5c"} {
					starts = append(starts, "/ws/alice"+slash+up+slash, "/ws/alice/"+up+slash+up+"/ws/")
				}
			}
			ends := []string{"bob/", "bob", "BOB/", "%62ob/", "bob/../alice/", fmt.Sprintf("bob/port/%d/", bobsPort.Port)}
			for _, start := range starts {
				for _, end := range ends {
					try(t, "PORT", start+end)
				}
				try(t, "PORT_NESTED", "/outer"+start+"bob/")
			}
			for _, path := range []string{
				"http://edge.test/ws/bob/", "/ws/alice-bob/", "/ws/alice_/", "/ws/alic/", "/ws/bob/?name=alice",
				portPath("alice", bobsPort.Port), portPath("alice", bobs.Port),
			} {
				try(t, "PORT", path)
			}
		})

		t.Run("a path with two readings gets 400", func(t *testing.T) {
			for _, path := range []string{
				"/ws/alice/../bob/", "/ws/alice/%2e%2e/bob/", "/ws/bob/../alice/", "/ws/alice/./", "/ws/alice/x/..",
				"//ws/alice/", "/ws//alice/", "/ws%2Falice/", "/ws/alice%2Fx", "/WS/alice/", "/ws/Alice/", "/ws/%41lice/",
				fmt.Sprintf("/ws/alice//port/%d/", own.Port), fmt.Sprintf("/ws/alice/PORT/%d/", own.Port),
			} {
				c.Site().Get(t, path, h.Owner("alice")).Refused(400, "bad_path")
			}
		})

		t.Run("however the host is spelt", func(t *testing.T) {
			for _, host := range []string{
				"bob.ws.test", "BOB.WS.TEST", "bob.ws.test.", "bob.ws.test..", "bob.ws.test:1", "bob.ws.test:alice.ws.test",
				"alice.ws.test:bob.ws.test", "alice.bob.ws.test", "bob.alice.ws.test", "alice.ws.test.bob.ws.test", ".bob.ws.test",
				"alice.ws.test@bob.ws.test", "alice.ws.test,bob.ws.test", "alice.ws.test bob.ws.test", "%62ob.ws.test", "[bob.ws.test]",
				"alice-bob.ws.test", "1-alice.ws.test", "bob.example.test", "BOB.example.test.:80", "",
				fmt.Sprintf("%d-bob.ws.test", bobsPort.Port), fmt.Sprintf("%d-alice.ws.test", bobsPort.Port),
			} {
				try(t, "PORT_HOST", "/", h.Host(host))
				try(t, "PORT_MIXED", "/ws/alice/", h.Host(host))
			}
		})

		t.Run("when the request names both", func(t *testing.T) {
			for _, hosts := range [][2]string{{"alice.ws.test", "bob.ws.test"}, {"bob.ws.test", "alice.ws.test"}, {"alice.example.test", "bob.example.test"}} {
				host, other := h.Host(hosts[0]), hosts[1]
				try(t, "PORT_HOST", "http://"+other+"/", host)
				try(t, "PORT_HOST", "/", host, h.Header("Host", other))
				try(t, "PORT_HOST", "/", host, h.Header("X-Forwarded-Host", other), h.Header("Forwarded", "host="+other))
				try(t, "PORT_MIXED", "/ws/bob/", host)
				try(t, "PORT_MIXED", portPath("bob", bobsPort.Port), host)
			}
			try(t, "PORT", "/ws/alice/", h.Header("X-Forwarded-Prefix", "/ws/bob"), h.Header("X-Forwarded-Uri", "/ws/bob/"))
			try(t, "PORT", "/ws/bob/", h.Header("X-Forwarded-Uri", "/ws/alice/"), h.Header("X-Original-Url", "/ws/alice/"))
		})

		t.Run("when the config changes the request after the verdict", func(t *testing.T) {
			alice := h.Owner("alice")
			assert.Equal(t, own.Address, c.SiteOn("PORT_REWRITTEN").Get(t, "/ws/alice/", alice).Passes().Address)
			assert.Equal(t, own.Address, c.SiteOn("PORT_REREAD").Get(t, "/a/b/c/d/bob/", alice, h.Host("alice.ws.test")).Passes().Address)
		})
	})
}
