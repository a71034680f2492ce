//go:build slow

package gateway

import (
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

func TestRealTraffic(t *testing.T) { h.RunIsolated(t, testApply) }

// othersRules is a firewall that the gateway had before.
const othersRules = `iptables -t nat -N OTHER
	iptables -t nat -A OTHER -p tcp --dport 2222 -j DNAT --to-destination 10.0.2.5:22
	iptables -t nat -A PREROUTING -j OTHER
	iptables -t nat -A POSTROUTING -s 10.9.0.0/16 -o outside -j MASQUERADE
	iptables -A FORWARD -p tcp --dport 25 -j DROP`

func testApply(t *testing.T, c *h.Caddy) {
	client := newNetwork(t).client
	h.Shell(t, othersRules)
	rules := func(t *testing.T) string { return h.Shell(t, "iptables -t nat -S; iptables -S") }
	before := rules(t)
	apply := func(t *testing.T) string { return nat(t, c, "--apply").Succeeds() }

	c.Start(t, gateway())
	c.WriteFile(t, "port-allocations.json", `{"allocations":{"one":{"base":20000,"count":10,"contract_id":"c_1","internal_ip":"10.0.1.5"}}}`)
	c.CLI(t, "route", "import", "port-allocations.json").Succeeds()
	addVM(t, c, "two", "10.0.2.5:80")
	require.Equal(t, "refused", client.reach(t, "tcp", publicIP, 20000))
	require.Equal(t, "forwarded port blocks: 2\n", apply(t))

	t.Run("each port leads to its VM, on its protocol alone", func(t *testing.T) {
		for name, base := range map[string]int{"one": 20000, "two": 20010} {
			for offset, inside := range []string{"tcp 22", "tcp 10001", "tcp 10002", "tcp 10003", "tcp 10004", "udp 10005", "udp 10006", "udp 10007", "udp 10008", "udp 10009"} {
				for _, network := range []string{"tcp", "udp"} {
					want := "refused"
					if strings.HasPrefix(inside, network) {
						want = name + " " + inside
					}
					assert.Equal(t, want, client.reach(t, network, publicIP, base+offset), "%s %d", network, base+offset)
				}
			}
		}
		assert.Equal(t, "refused", client.reach(t, "tcp", publicIP, 20020))
	})

	t.Run("only the public address matches", func(t *testing.T) {
		assert.Equal(t, "refused", client.reach(t, "tcp", secondIP, 20000))
		assert.Equal(t, "refused", client.reach(t, "udp", secondIP, 20005))
		assert.Equal(t, "refused", client.reach(t, "tcp", "10.0.2.5", 20000))
	})

	t.Run("HTTP goes through Caddy to port 80", func(t *testing.T) {
		reply := c.Site().Get(t, "/", h.Host("one.gw.test"), h.Bearer(h.SharedKey.Sign(h.Claims("alice", "svc:one"))))
		assert.Equal(t, "<one tcp 80>", reply.Is(200).Body)
	})

	t.Run("--apply can be repeated, and touches no other rule", func(t *testing.T) {
		once := rules(t)
		apply(t)
		assert.Equal(t, once, rules(t))
		assert.Equal(t, 1, strings.Count(once, "-j TIDEPOOL"))
		assert.Equal(t, before, regexp.MustCompile(`.*TIDEPOOL.*\n`).ReplaceAllString(once, ""))
		assert.Equal(t, "two tcp 22", client.reach(t, "tcp", publicIP, 2222))
	})

	t.Run("no connection is refused during a swap", func(t *testing.T) {
		var isSwapped atomic.Bool
		var caller sync.WaitGroup
		defer caller.Wait()
		defer isSwapped.Store(true)
		caller.Go(func() {
			for calls := 0; calls < 10000 && !isSwapped.Load(); calls++ {
				conn, err := client.dial("tcp", publicIP, 20010)
				if !assert.NoError(t, err) {
					return
				}
				_ = conn.Close()
				time.Sleep(time.Millisecond)
			}
		})
		apply(t)
		apply(t)
	})

	t.Run("a freed block rests until its rules and flows are gone", func(t *testing.T) {
		open, err := client.dial("tcp", publicIP, 20000)
		require.NoError(t, err)
		defer func() { _ = open.Close() }()
		c.DeleteRoute(t, "one")
		assert.Equal(t, block{20020, 10}, addVM(t, c, "early", "10.0.2.5:80"))
		apply(t)
		assert.Equal(t, "refused", client.reach(t, "tcp", publicIP, 20000))
		_, err = ask(open)
		assert.ErrorIs(t, err, syscall.ECONNRESET)

		addVM(t, c, "three", "10.0.2.5:80")
		apply(t)
		assert.Equal(t, "two tcp 22", client.reach(t, "tcp", publicIP, 20000))
	})

	t.Run("the printed rules load as they are", func(t *testing.T) {
		applied := rules(t)
		h.Shell(t, "iptables -t nat -D PREROUTING -j TIDEPOOL; iptables -t nat -F TIDEPOOL; iptables -t nat -X TIDEPOOL")
		require.Equal(t, before, rules(t))
		output, err := h.TryShell("iptables-restore --noflush", nat(t, c).Succeeds())
		require.NoError(t, err, output)
		assert.Equal(t, applied, rules(t))
	})
}
