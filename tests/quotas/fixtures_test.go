//go:build slow

// Package quotas tests quotas of requests, callers' own amounts and resets, on one node and on several.
package quotas

import (
	"crypto/rand"
	"net/http"
	"testing"

	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

// Rates are by ten days, so that none refills during a test.
var sites = h.Service("PORT", h.ChatAuthWith("meter requests", "quota five 5/month")) +
	h.Service("PORT_FIFTY", h.ChatAuthWith("meter requests", "quota fifty 50/month")) +
	h.Service("PORT_LARGE", h.ChatAuthWith("meter requests", "quota large 1000000/month")) +
	h.Service("PORT_RATE", h.ChatAuthWith("limit three 3/10d")) +
	h.Service("PORT_BOTH", h.ChatAuthWith("quota five 5/month", "limit three 3/10d")) +
	h.Service("PORT_TEAM", h.ChatAuthWith("limit three 3/10d", "quota team 10/month by {header.X-Team}")) +
	h.Service("PORT_SOFT", h.ChatAuthWith("quota advice 1/month soft", "quota five 5/month")) +
	h.Service("PORT_OPEN", h.ChatAuthWith("limit open 1 concurrent")) +
	h.Service("PORT_LATER", h.ChatAuth, "tidepool_limit later 2/10d")

// run gives the test a Caddy that is not yet started.
func run(t *testing.T, test func(*testing.T, *h.Caddy)) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		h.AvoidMonthEnd()
		test(t, c)
	})
}

// newUser has used nothing yet.
func newUser() (who string, credential h.Option) {
	name := rand.Text()
	return "user:" + name, h.Signed(h.Chat(name))
}

// drain asks the nodes in turn until one refuses with the code, and returns how many requests passed.
func drain(t *testing.T, nodes h.Nodes, port, code string, options ...h.Option) int {
	t.Helper()
	for passed := range 200 {
		if reply := nodes[passed%len(nodes)].SiteOn(port).Get(t, "/", options...); reply.Status != http.StatusOK {
			reply.Refused(429, code)
			return passed
		}
	}
	require.FailNow(t, "nothing was refused")
	return 0
}

// inParallel spreads 100 clients over the nodes, and counts the statuses that they get.
func inParallel(t *testing.T, nodes h.Nodes, port string, options func(client int) []h.Option) map[int]int {
	start, statuses := make(chan struct{}), make(chan int)
	for client := range 100 {
		site := nodes[client%len(nodes)].SiteOn(port).With(options(client)...)
		go func() {
			<-start
			status := 0
			if reply, err := site.Try(t, http.MethodGet, "/"); err == nil {
				status = reply.Status
			}
			statuses <- status
		}()
	}
	close(start)
	counts := map[int]int{}
	for range 100 {
		counts[<-statuses]++
	}
	return counts
}
