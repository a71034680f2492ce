package scopes

import (
	"testing"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

func TestAdminTokenSockets(t *testing.T) {
	const (
		first  = "the-first-admin-token-0123456789abcdef"
		second = "the-second-admin-token-0123456789abcdef"
		other  = "another-site's-admin-token-0123456789abcdef"
	)
	auth := func(line string) string { return "tidepool_auth {\naudience svc:app\n" + line + "\n}" }
	routed := func(port, line string) string {
		return h.SiteBlock(port, "tidepool_route path /ws/<name>", auth(line), "tidepool_proxy")
	}
	config := func(line string) string {
		return h.Global() + routed("PORT", line) + h.SiteBlock("PORT_PLAIN", auth(line), h.PatientProxy) + routed("PORT_OTHER", "admin_token "+other)
	}

	h.Run(t, func(t *testing.T, c *h.Caddy) {
		open := func(port, token string) *h.Socket { return c.SiteOn(port).With(h.Bearer(token)).Dial(t, "/ws/app/") }
		c.Occupy(t)
		c.Start(t, config("admin_token "+first))
		c.TryPutRoute(t, "app").Is(201)
		oldest, plain := open("PORT", first), open("PORT_PLAIN", first)
		bystanders := []*h.Socket{open("PORT_OTHER", other), c.Visitor("alice", "app").Dial(t, "/ws/app/")}

		t.Run("stay while it is kept, or the reload fails", func(t *testing.T) {
			// The value counts, not its spelling.
			c.WriteFile(t, "token", first+"\n")
			c.Reload(t, config("admin_token "+first))
			c.Reload(t, config("admin_token {file.token}"))
			for range 4 {
				c.FailReload(t, h.Global()+routed("PORT_BUSY", "admin_token "+second))
			}
			h.AssertKept(t, oldest, plain)
		})

		t.Run("close when it is replaced", func(t *testing.T) {
			newest := open("PORT", first)
			c.WriteFile(t, "token", second+"\n")
			c.Reload(t, config("admin_token {file.token}"))
			h.AssertCloses(t, newest, "the last config's socket")
			h.AssertCloses(t, oldest, "the first config's socket")
			h.AssertCloses(t, plain, "the socket behind reverse_proxy")
		})

		t.Run("close when it is removed", func(t *testing.T) {
			socket := open("PORT", second)
			assert.NoError(t, socket.Echo())
			c.Reload(t, config(""))
			h.AssertCloses(t, socket, "the socket")
		})

		t.Run("other credentials' sockets stay", func(t *testing.T) { h.AssertKept(t, bystanders...) })
	})
}
