package sources

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

func TestASourceCannotNameARouteLikeAnotherService(t *testing.T) {
	const chat = "\nhttp://:{$PORT_CHAT} {\ntidepool_auth audience svc:chat\nreverse_proxy {$UPSTREAM}\n}"

	h.Run(t, func(t *testing.T, c *h.Caddy) {
		engine := h.StartEngine(t)
		engine.Run("alice", "plain", serving(c))
		engine.Run("chat", "plain", serving(c))
		c.WriteFile(t, "routes.json", listing(c, "alice", "chat"))
		c.Start(t, edge("", ""))
		for _, source := range []string{"routes_file routes.json", engine.Option()} {
			c.Reload(t, edge(source, "")+chat)
			awaitRoute(t, c, "alice")
			assert.Equal(t, "alice", table(t, c))
			if !t.Failed() {
				awaitProblem(t, c, "svc:chat")
			}

			c.Reload(t, edge(source, ""))
			awaitTable(t, c, "alice", "chat")
		}
	})
}

func TestASourceCannotForwardAnotherRoutesPort(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		engine, stored, contained := h.StartEngine(t), c.Upstream.Branch(t), c.Upstream.Branch(t)
		filed, own := c.Upstream.Branch(t), c.Upstream.Branch(t)
		ports := []int{stored.Port, contained.Port}
		c.WriteFile(t, "routes.json", h.Object{"routes": []h.Object{h.To(filed.Address).With("name", "mallory").With("ports", ports)}}.JSON())
		c.Start(t, edge(engine.Option()+"\nroutes_file routes.json", ""))
		c.PutRoute(t, "bob", h.To(stored.Address))
		engine.Run("carol", "plain", h.Labels{"tidepool.port": portOf(contained.Address)})
		engine.Run("trudy", "plain", serving(c, "tidepool.ports", fmt.Sprint(stored.Port, ",", contained.Port, ",", filed.Port)))
		settle(t, c, engine)

		for name, taken := range map[string][]int{"mallory": ports, "trudy": append(ports, filed.Port)} {
			for _, port := range taken {
				c.Owner(name).Get(t, fmt.Sprintf("/ws/%s/port/%d/", name, port)).Refused(502, "upstream_down")
			}
		}
		for _, name := range []string{"bob", "carol", "mallory", "trudy"} {
			c.Owner(name).Get(t, "/ws/"+name+"/").Passes()
		}
		for _, port := range []int{contained.Port, filed.Port} {
			c.API(t, "PUT", "/routes/eve", h.To(own.Address).With("ports", []int{port}).JSON()).Is(409)
		}
	})
}

func TestAHeldRequestDoesNotReachAPortThatWasTakenMeanwhile(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		plane, bobs := newControlPlane(t), c.Upstream.ClosedBranch(t)
		c.Start(t, edge("", plane.option+" 1s"))
		c.PutRoute(t, "mallory", h.To(c.Upstream.Address).With("ports", []int{bobs.Port}))
		reply := later(t, c.Owner("mallory"), "GET", fmt.Sprintf("/ws/mallory/port/%d/", bobs.Port))
		plane.awaitCall(t)
		c.PutRoute(t, "bob", h.To(bobs.Address))
		bobs.Open(t)
		reply().Refused(502, "upstream_down")
	})
}
