// Package sources tests routes from files and containers, and waking them on request.
package sources

import (
	"fmt"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

// edge routes /ws/NAME/ for NAME's owner. The arguments are lines of the global option and of the proxy.
func edge(options, proxyOptions string) string {
	return fmt.Sprintf(`{
	tidepool {
		secret %q
		%s
	}
}
http://:{$PORT} {
	tidepool_route path /ws/<name>
	tidepool_route path /ws/<name>/port/<port>
	tidepool_auth audience svc:<name> {
		allow_preflight
		leeway 0s
	}
	tidepool_proxy {
		%s
	}
}`, h.Secret, options, proxyOptions)
}

func portOf(address string) string {
	_, port, _ := net.SplitHostPort(address)
	return port
}

// soon is far above what the product promises. Speed is for the benchmarks.
func soon() time.Time { return time.Now().Add(10 * time.Second) }

// awaitTable waits for exactly these routes, each as its name, followed by "(asleep)" if it is.
func awaitTable(t *testing.T, c *h.Caddy, wanted ...string) {
	t.Helper()
	want := strings.Join(wanted, " ")
	h.Await(t, "the routes "+want, func() bool { return table(t, c) == want })
}

func table(t *testing.T, c *h.Caddy) string {
	t.Helper()
	var names []string
	for _, route := range c.RouteTable(t) {
		if route.Asleep {
			route.Name += "(asleep)"
		}
		names = append(names, route.Name)
	}
	return strings.Join(names, " ")
}

type sourceStatus struct {
	Kind, Error string
	Healthy     bool
	Routes      int
	Problems    []string
}

func statusOf(t *testing.T, c *h.Caddy) sourceStatus {
	t.Helper()
	var status struct {
		Sources []sourceStatus `json:"route_sources"`
	}
	c.API(t, http.MethodGet, "/status", "").Is(200).Decode(&status)
	require.NotEmpty(t, status.Sources)
	return status.Sources[0]
}

func awaitProblem(t *testing.T, c *h.Caddy, text string) {
	t.Helper()
	h.Await(t, "the problem "+text, func() bool {
		status := statusOf(t, c)
		return strings.Contains(status.Error+strings.Join(status.Problems, "\n"), text)
	})
}

// serving has the labels of a container in front of the test's upstream, and further ones in pairs.
func serving(c *h.Caddy, more ...string) h.Labels {
	all := h.Labels{"tidepool.port": portOf(c.Upstream.Address)}
	for index := 0; index < len(more); index += 2 {
		all[more[index]] = more[index+1]
	}
	return all
}
