package tokens

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

func assertNoForgery(t *testing.T, arrival *h.Arrival) {
	t.Helper()
	for _, name := range h.Forgeable {
		assert.NotContains(t, arrival.Header.Values(name), "root", name)
	}
}

const partialSites = `
(guard) {
	tidepool_auth {args[0]} {
		audience api
		claim org org X-Org
	}
}
&(named) {
	import guard *
}
http://:{$PORT_MATCHER} {
	import guard /api/*
	request_header /ours X-Authenticated-User operator
	reverse_proxy {$UPSTREAM}
}
http://:{$PORT_HANDLE} {
	handle /api/* {
		import guard *
		reverse_proxy {$UPSTREAM}
	}
	handle {
		reverse_proxy {$UPSTREAM}
	}
}
http://:{$PORT_ROUTE} {
	route {
		reverse_proxy /profile {$UPSTREAM}
		import guard *
		reverse_proxy {$UPSTREAM}
	}
}
http://:{$PORT_NAMED} {
	invoke /api/* named
	handle_errors {
		reverse_proxy {$UPSTREAM}
	}
	reverse_proxy {$UPSTREAM}
}
http://:{$PORT_ERRORS} {
	import guard /api/*
	error /profile 404
	reverse_proxy {$UPSTREAM}
	handle_errors {
		reverse_proxy {$UPSTREAM}
	}
}
http://:{$PORT_TENANTS} {
	tidepool_auth {
		audience org:{header.X-Org}
		claim org org X-Org
	}
	reverse_proxy {$UPSTREAM}
}
http://*.test:{$PORT_HOSTS} {
	handle_path /api/* {
		import guard *
	}
	reverse_proxy {$UPSTREAM}
}
http://other.test:{$PORT_HOSTS} {
	reverse_proxy {$UPSTREAM}
}
`

func TestRequestsThatSkipTheDirectiveForgeNothing(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, h.Global()+partialSites)

		for _, layout := range []string{"MATCHER", "HANDLE", "ROUTE", "NAMED", "ERRORS", "HOSTS"} {
			t.Run(layout, func(t *testing.T) {
				site := h.AsRoot(c.SiteOn("PORT_" + layout)).With(h.Host("app.test"))
				assertNoForgery(t, site.Get(t, "/profile").Passes())
				admitted := site.Get(t, "/api/me", h.Bearer(h.SharedKey.Sign(h.Claims("alice", "api")))).Passes()
				assertNoForgery(t, admitted)
				assert.Equal(t, "alice", admitted.User())
			})
		}

		site := c.SiteOn("PORT_MATCHER")
		t.Run("no tunnel carries further requests past it", func(t *testing.T) {
			arrival := site.Get(t, "/profile", h.Header("Connection", "Upgrade"), h.Header("Upgrade", "h2c")).Passes()
			assert.Empty(t, arrival.Header.Get("Upgrade"))
			assert.NoError(t, site.Dial(t, "/profile").Echo())
		})
		t.Run("one that Caddy refuses before any route", func(t *testing.T) {
			for _, port := range []string{"PORT_ERRORS", "PORT_NAMED"} {
				assertNoForgery(t, h.AsRoot(c.SiteOn(port)).Do(t, strings.Repeat("A", 40), "/").Passes())
			}
		})
		t.Run("a block still reads a header that it then replaces", func(t *testing.T) {
			tenant := c.SiteOn("PORT_TENANTS").With(h.Bearer(h.SharedKey.Sign(h.Claims("alice", "org:acme").With("org", "Acme"))))
			assert.Equal(t, []string{"Acme"}, tenant.Get(t, "/", h.Header("X-Org", "acme")).Passes().Header.Values("X-Org"))
			tenant.Get(t, "/", h.Header("X-Org", "other")).Refused(401, "wrong_audience")
		})
		t.Run("the config's own header stays", func(t *testing.T) {
			assert.Equal(t, "operator", h.AsRoot(site).Get(t, "/ours").Passes().User())
		})
		t.Run("a site with no tidepool_auth is left alone", func(t *testing.T) {
			assert.Equal(t, "root", h.AsRoot(c.SiteOn("PORT_HOSTS")).Get(t, "/profile", h.Host("other.test")).Passes().User())
		})
		t.Run("in JSON too", func(t *testing.T) {
			c.ReloadJSON(t, c.Admin().Get(t, "/config/").Is(200).Body)
			assertNoForgery(t, h.AsRoot(site).Get(t, "/profile").Passes())
		})
	})
}
