// Package routes tests the route table through the built binaries' public interface alone.
//
// Every upstream here is a loopback port that the test has reserved. The rule for addresses off
// this machine is tested on the core's function.
package routes

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

const (
	secret     = "the secret that the route tests share: 0123456789abcdef"
	adminToken = "the-control-plane's-bearer-0123456789abcdef"

	pathPatterns = "tidepool_route path /ws/<name>\ntidepool_route path /ws/<name>/port/<port>\n"
	hostPatterns = "tidepool_route host <name>.ws.test\ntidepool_route host <port>-<name>.ws.test\n"
	ownerAuth    = "tidepool_auth audience svc:<name>\n"
	proxy        = "tidepool_proxy\n"
	siteAPI      = "tidepool_api {\nadmin_token " + adminToken + "\n}\n"
)

var signer = h.HMAC(secret)

// global is the global options block, with further lines in the tidepool option.
func global(options ...string) string {
	return globalWith("", options...)
}

// globalWith is [global] with some of Caddy's own options.
func globalWith(caddyOptions string, options ...string) string {
	return fmt.Sprintf("{\n%s\ntidepool {\nsecret %q\n%s\n}\n}\n", caddyOptions, secret, strings.Join(options, "\n"))
}

// site is a plain HTTP site on {$port}.
func site(port string, directives ...string) string {
	return fmt.Sprintf("http://:{$%s} {\n%s\n}\n", port, strings.Join(directives, "\n"))
}

// edge routes by path on {$PORT} and by host on {$PORT_HOST}, and lets only a route's owner in.
func edge(options ...string) string {
	return global(options...) + site("PORT", pathPatterns, ownerAuth, proxy) + site("PORT_HOST", hostPatterns, ownerAuth, proxy)
}

// ownerAuthWith is ownerAuth's block form, with further lines.
func ownerAuthWith(lines ...string) string {
	return "tidepool_auth {\naudience svc:<name>\n" + strings.Join(lines, "\n") + "\n}\n"
}

func tokenOf(name string) string {
	return signer.Sign(h.Claims(name, "svc:"+name))
}

// owner presents a token for the route of this name.
func owner(name string) h.Option {
	return h.Bearer(tokenOf(name))
}

// portPath is where [pathPatterns] serves a forwarded port.
func portPath(name string, port int) string {
	return fmt.Sprintf("/ws/%s/port/%d/", name, port)
}

// portHost is where [hostPatterns] serves a forwarded port.
func portHost(name string, port int) h.Option {
	return h.Host(fmt.Sprintf("%d-%s.ws.test", port, name))
}

// portCall is a forwarded port's path in the API.
func portCall(name string, port any) string {
	return fmt.Sprintf("/routes/%s/ports/%v", name, port)
}

// assertMistake asserts an error of the API whose message names the field.
func assertMistake(t *testing.T, reply *h.Reply, status int, field string) {
	t.Helper()
	var body struct{ Error struct{ Message string } }
	reply.Is(status).Decode(&body)
	codes := map[int]string{400: "bad_request", 409: "conflict", 412: "precondition_failed"}
	assert.Equal(t, codes[status], reply.Code(), "%v", reply)
	assert.Contains(t, body.Error.Message, field, "%v", reply)
}

func namesOf(routes []h.RouteSettings) []string {
	names := []string{}
	for _, route := range routes {
		names = append(names, route.Name)
	}
	return names
}

// count reads one of the counts in /status.
func count(t *testing.T, c *h.Caddy, name string) int {
	t.Helper()
	var status struct{ Counts map[string]int }
	c.API(t, http.MethodGet, "/status", "").Is(200).Decode(&status)
	assert.Contains(t, status.Counts, name)
	return status.Counts[name]
}

func awaitConnections(t *testing.T, c *h.Caddy, name string, want int) {
	t.Helper()
	h.Await(t, fmt.Sprintf("%s to have %d connections", name, want), func() bool { return c.Route(t, name).Connections == want })
}
