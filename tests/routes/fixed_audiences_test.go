package routes

import (
	"net/http"
	"testing"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

func TestANameCannotHaveAnotherServicesAudience(t *testing.T) {
	const warning = "has the audience of another service"
	services := h.SiteBlock("PORT_CHAT", "tidepool_auth audience svc:chat svc:mail", "reverse_proxy {$UPSTREAM}") +
		h.SiteBlock("PORT_NESTED", "handle /inner/* {", "tidepool_auth audience svc:nested", "reverse_proxy {$UPSTREAM}", "}") +
		h.SiteBlock("PORT_OPERATOR", "tidepool_auth audience operator", "reverse_proxy {$UPSTREAM}")
	workspaces := h.SiteBlock("PORT_BARE", pathPatterns, "tidepool_auth audience <name> svc:support", proxy)

	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, edge()+services+workspaces)
		workspace := c.Upstream.Branch(t)
		route := h.To(workspace.Address)

		t.Run("a PUT is refused", func(t *testing.T) {
			for _, name := range []string{"chat", "mail", "nested", "operator", "support"} {
				assertMistake(t, c.API(t, http.MethodPut, "/routes/"+name, route.JSON()), 409, name)
			}
			c.API(t, http.MethodPut, "/routes/chat", route.With("asleep", true).JSON()).Is(409)
			c.CLI(t, "route", "add", "chat", workspace.Address).Fails("svc:chat")
			assert.Empty(t, c.RouteTable(t))
		})

		t.Run("an import is refused whole", func(t *testing.T) {
			body := h.Object{"routes": []h.Object{route.With("name", "alice"), route.With("name", "chat")}}.JSON()
			assertMistake(t, c.API(t, http.MethodPost, "/imports", body), 409, "chat")
			assertMistake(t, c.API(t, http.MethodPost, "/imports?dry_run=true", body), 409, "chat")
			assert.Empty(t, c.RouteTable(t))
		})

		t.Run("names that are only alike are free", func(t *testing.T) {
			for _, name := range []string{"chat2", "cha", "my-chat", "svc"} {
				c.PutRoute(t, name, route)
				c.Site().Get(t, "/ws/"+name+"/", h.Owner(name)).Passes()
			}
		})

		t.Run("a name is free while it would give no such audience", func(t *testing.T) {
			c.Reload(t, edge()+services)
			c.PutRoute(t, "operator", route)
			c.Reload(t, edge())
			c.PutRoute(t, "chat", route)
			assert.Zero(t, c.LogCount(warning))
		})

		t.Run("one that is stored already is named at load, and can be deleted", func(t *testing.T) {
			c.Reload(t, edge()+services)
			c.AwaitLog(t, warning)
			assert.Regexp(t, `\bchat\b.*`+warning+`|`+warning+`.*\bchat\b`, c.Log())
			before := c.LogCount(warning)
			c.Restart(t)
			h.Await(t, "the route to be named at a start too", func() bool { return c.LogCount(warning) > before })

			service := h.Bearer(mint(t, c, "bob", "svc:chat"))
			c.DeleteRoute(t, "chat")
			c.SiteOn("PORT_CHAT").Get(t, "/", service).Passes()
		})
	})
}
