package sources

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

func listing(c *h.Caddy, names ...string) string {
	var entries []string
	for _, name := range names {
		entries = append(entries, h.To(c.Upstream.Address).With("name", name).JSON())
	}
	return "{\"routes\": [\n" + strings.Join(entries, ",\n") + "\n]}\n"
}

func asWindowsSaves(text string) string {
	var saved []byte
	for _, unit := range utf16.Encode([]rune("\ufeff" + strings.ReplaceAll(text, "\n", "\r\n"))) {
		saved = append(saved, byte(unit), byte(unit>>8))
	}
	return string(saved)
}

func TestAFileIsFollowed(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.WriteFile(t, "routes.json", listing(c, "alice", "bob"))
		c.Start(t, edge("routes_file routes.json", ""))
		alice, bob := c.Owner("alice").Dial(t, "/ws/alice/"), c.Owner("bob").Dial(t, "/ws/bob/")
		assert.Equal(t, "file", c.Route(t, "alice").Source)

		c.WriteFile(t, "routes.json", asWindowsSaves(listing(c, "Dave", "carol", "alice")))
		awaitTable(t, c, "alice", "carol")
		awaitProblem(t, c, `line 2, route "Dave": name: use up to 63 lower-case`)
		assert.True(t, bob.EndsBy(soon()))

		for cause, content := range map[string]string{"line 1 column 0": "", "line 2": listing(c, "erin")[:30]} {
			c.WriteFile(t, "routes.json", content)
			h.Await(t, "the file's error", func() bool { return strings.Contains(statusOf(t, c).Error, cause) })
			assert.Equal(t, "alice carol", table(t, c))
		}
		require.NoError(t, os.Remove(c.Path("routes.json")))
		awaitProblem(t, c, "no such file")
		assert.NoError(t, alice.Echo())

		c.WriteFile(t, "routes.json", listing(c))
		awaitTable(t, c)
		h.Await(t, "the source to be healthy", func() bool { return statusOf(t, c).Healthy })
	})
}

func TestAListingWithSourcedRoutesImports(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.WriteFile(t, "routes.json", listing(c, "alice"))
		c.Start(t, edge("routes_file routes.json", ""))
		c.PutRoute(t, "stored", h.To(c.Upstream.Address))
		c.WriteFile(t, "backup.json", c.CLI(t, "route", "list", "--json").Succeeds())
		c.DeleteRoute(t, "stored")
		c.Reload(t, edge("", ""))
		awaitTable(t, c)
		c.CLI(t, "route", "import", "backup.json").Succeeds()
		assert.Equal(t, "stored", table(t, c))
	})
}

func TestAFailedLoadLeavesTheFilesRoutes(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.WriteFile(t, "routes.json", listing(c, "alice"))
		c.WriteFile(t, "other.json", listing(c, "bob"))
		c.Start(t, edge("routes_file routes.json", ""))
		taken := fmt.Sprintf("\nhttp://:%s {\nrespond 200\n}", portOf(c.Upstream.Address))
		require.Error(t, c.TryReload(t, edge("routes_file other.json", "")+taken))
		c.AwaitOldListeners(t)
		c.WriteFile(t, "routes.json", listing(c, "alice", "carol"))
		awaitTable(t, c, "alice", "carol")
	})
}

func TestAllocationsKeepTheirPorts(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.WriteFile(t, "port-allocations.json", `{"allocations":{
			"vm": {"base": 20000, "count": 10, "internal_ip": "127.0.0.5"},
			"later": {"base": 20010, "count": 10}}}`)
		c.Start(t, edge("routes_file port-allocations.json", ""))
		assert.Contains(t, c.CLI(t, "nat", "--public-ip", "203.0.113.7").Succeeds(), "127.0.0.5:22")
		c.WriteFile(t, "port-allocations.json", `{"allocations":{"later": {"base": 20010, "count": 10}}}`)
		awaitTable(t, c)
		c.PutRoute(t, "stored", h.To("127.0.0.6:80"))
		assert.JSONEq(t, `{"base":20020,"count":10}`, c.API(t, "PUT", "/routes/stored/port_block", "").Is(200).Body)

		c.PutRoute(t, "stored", h.To("127.0.0.6:80").With("asleep", true))
		assert.NotContains(t, c.CLI(t, "nat", "--public-ip", "203.0.113.7").Succeeds(), "127.0.0.6")
	})
}
