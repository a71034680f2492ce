package tokens

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

const identitySites = `
http://:{$PORT_AUTH} {
	tidepool_auth {
		audience api
		claim team team X-Team
		public /open
	}
	reverse_proxy {$UPSTREAM}
}
http://:{$PORT_ROUTE} {
	tidepool_route path /ws/<name>
	tidepool_proxy
	handle_errors {
		reverse_proxy {$UPSTREAM}
	}
}
http://:{$PORT_NO_CLAIMS} {
	route {
		tidepool_auth audience api
		tidepool_route path /ws/<name>
		tidepool_proxy
	}
}
http://:{$PORT_TWO_BLOCKS} {
	route {
		tidepool_auth {
			audience api
			claim org org X-Org
		}
		tidepool_auth audience api
		reverse_proxy {$UPSTREAM}
	}
}
http://:{$PORT_OWN_CLAIM} {
	route {
		tidepool_auth {
			audience api
			claim org org X-Org
		}
		tidepool_route path /ws/<name>
		tidepool_proxy
	}
}
`

// forging sends each name with each mark for its hyphens.
func forging(site h.Site, marks string, names ...string) h.Site {
	for _, name := range names {
		for _, mark := range marks {
			site = site.With(h.Header(strings.ReplaceAll(name, "-", string(mark)), "forged"))
		}
	}
	return site
}

func TestForgedIdentityHeaders(t *testing.T) {
	// All that a header's name may hold. Some CGI servers turn each into "_".
	const punctuation = "-!#$%&'*+.^_`|~"
	owned := []string{"X-Authenticated-User", "x-authenticated-scopes", "X-AUTHENTICATED-METHOD", "X-Key-Name", "X-Key-Scopes", "X-Team"}
	alice := h.Bearer(h.SharedKey.Sign(h.Claims("alice", "api").With("org", "acme")))

	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, h.Global()+identitySites)
		c.PutRoute(t, "alice", h.To(c.Upstream.Address))

		t.Run("any punctuation counts as a hyphen", func(t *testing.T) {
			for target, port := range map[string]string{"/open": "PORT_AUTH", "/ws/alice/": "PORT_ROUTE"} {
				arrival := forging(c.SiteOn(port), punctuation, owned...).Get(t, target, h.Header("X~Other", "kept")).Passes()
				assert.NotContains(t, fmt.Sprint(arrival.Header), "forged", target)
				assert.Equal(t, "kept", arrival.Header.Get("X~Other"), target)
			}
		})

		t.Run("a route after a block with no claims removes the other blocks'", func(t *testing.T) {
			arrival := forging(c.SiteOn("PORT_NO_CLAIMS"), "-", "X-Team", "X-Org").Get(t, "/ws/alice/", alice).Passes()
			assert.NotContains(t, fmt.Sprint(arrival.Header), "forged")
			assert.Equal(t, "alice", arrival.User())
		})

		t.Run("a route keeps what the block before it set", func(t *testing.T) {
			arrival := forging(c.SiteOn("PORT_OWN_CLAIM"), "-", "X-Team", "X-Org").Get(t, "/ws/alice/", alice).Passes()
			assert.NotContains(t, fmt.Sprint(arrival.Header), "forged")
			assert.Equal(t, []string{"acme"}, arrival.Header.Values("X-Org"))
			assert.Equal(t, "alice", arrival.User())
		})

		t.Run("a block removes the other blocks', and keeps what an earlier one set", func(t *testing.T) {
			arrival := forging(c.SiteOn("PORT_TWO_BLOCKS"), "-", "X-Team", "X-Org").Get(t, "/", alice).Passes()
			assert.NotContains(t, fmt.Sprint(arrival.Header), "forged")
			assert.Equal(t, []string{"acme"}, arrival.Header.Values("X-Org"))
		})

		t.Run("a route's refusal brings none to the error page's upstream", func(t *testing.T) {
			const oddPath = "/ws/Alice/"
			arrival := forging(c.SiteOn("PORT_ROUTE"), "-", owned...).Get(t, oddPath).Passes()
			assert.Equal(t, oddPath, arrival.Target, "the route would have stripped its prefix")
			assert.NotContains(t, fmt.Sprint(arrival.Header), "forged")
		})
	})
}
