package state

import (
	"testing"

	h "tidepool.test/auth/tests/harness"
)

// No later revocation could reach the sockets of a folder that the config has left.
func TestLeavingAStateFolderClosesItsSockets(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		config := func(folder string) string {
			return h.Edge("state_dir "+folder) + h.SiteBlock("PORT_CHAT", "tidepool_auth audience svc:chat", h.PatientProxy)
		}
		open := func(t *testing.T) (routed, proxied *h.Socket) {
			c.PutRoute(t, "app", h.To(c.Upstream.Address))
			chat := c.SiteOn("PORT_CHAT").With(h.Bearer(h.SharedKey.Sign(h.Claims("alice", "svc:chat"))))
			return c.Visitor("alice", "app").Dial(t, "/ws/app/"), chat.Dial(t, "/")
		}
		c.Occupy(t)
		c.Start(t, config("first"))

		t.Run("not for the same folder, or a failed reload", func(t *testing.T) {
			routed, proxied := open(t)
			c.Reload(t, config("./first/"))
			for range 4 {
				c.FailReload(t, h.Global("state_dir second")+h.SiteBlock("PORT_BUSY", h.Workspaces))
			}
			c.FailReload(t, h.SiteBlock("PORT_BUSY", "respond 200"))
			h.AssertKept(t, routed, proxied)
		})

		for _, each := range []struct{ name, config string }{
			{"for another folder", config("second")},
			{"for a config without Tidepool", h.SiteBlock("PORT", "respond 200") + h.SiteBlock("PORT_CHAT", h.PatientProxy)},
		} {
			t.Run(each.name, func(t *testing.T) {
				routed, proxied := open(t)
				c.Reload(t, each.config)
				h.AssertCloses(t, routed, "the route's socket")
				h.AssertCloses(t, proxied, "the socket behind reverse_proxy")
			})
		}
	})
}
