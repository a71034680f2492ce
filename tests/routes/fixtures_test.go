// Package routes tests the route table through the built binaries' public interface alone.
//
// Every upstream here is a loopback port that the test has reserved. The rule for addresses off
// this machine is tested on the core's function.
package routes

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

const (
	adminToken = "the-control-plane's-bearer-0123456789abcdef"

	pathPatterns = "tidepool_route path /ws/<name>\ntidepool_route path /ws/<name>/port/<port>\n"
	hostPatterns = "tidepool_route host <name>.ws.test\ntidepool_route host <port>-<name>.ws.test\n"
	ownerAuth    = "tidepool_auth audience svc:<name>\n"
	proxy        = "tidepool_proxy\n"
	siteAPI      = "tidepool_api {\nadmin_token " + adminToken + "\n}\n"
)

// edge routes by path on {$PORT} and by host on {$PORT_HOST}, and lets only a route's owner in.
func edge(options ...string) string {
	return h.Global(options...) + h.SiteBlock("PORT", pathPatterns, ownerAuth, proxy) + h.SiteBlock("PORT_HOST", hostPatterns, ownerAuth, proxy)
}

// ownerAuthWith is ownerAuth's block form, with further lines.
func ownerAuthWith(lines ...string) string {
	return h.Auth(append([]string{"audience svc:<name>"}, lines...)...)
}

func tokenOf(name string) string {
	return h.RouteToken(name, name)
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

func awaitConnections(t *testing.T, c *h.Caddy, name string, want int) {
	t.Helper()
	h.Await(t, fmt.Sprintf("%s to have %d connections", name, want), func() bool { return c.Route(t, name).Connections == want })
}
