package limits

import (
	"crypto/rand"
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

const limitedSite = `
http://:{$PORT} {
	tidepool_auth /auth {
		audience api
		limit block 100/d
	}
	tidepool_limit /limit directive 100/d by {query.key}
	tidepool_route path /ws/<name>
	tidepool_proxy /ws/*
	reverse_proxy {$PUPPET}
}
`

func rateLimitFields(reply *h.Reply) http.Header {
	found := http.Header{}
	for name, values := range reply.Is(200).Header {
		if strings.HasPrefix(name, "Ratelimit") {
			found[name] = values
		}
	}
	return found
}

func TestOnlyTheTighterLimitHeadersAreSent(t *testing.T) {
	// Each request finds a full bucket, so Tidepool has 99 remaining.
	tighter := map[string][]string{
		"draft-6":                    {"RateLimit-Limit: 10", "RateLimit-Remaining: 3", "RateLimit-Reset: 7"},
		"draft-6, of a larger limit": {"RateLimit-Limit: 5000", "RateLimit-Remaining: 98", "RateLimit-Reset: 7"},
		"draft-6, used up":           {"RateLimit-Remaining: 0"},
		"a Limit alone":              {"RateLimit-Limit: 5"},
		"draft-10":                   {`RateLimit: "app";r=3;t=7`, `RateLimit-Policy: "app";q=10;w=60`},
		"draft-10, in its last item": {`RateLimit: "day";r=900;t=7, "second";r=3;t=1`},
	}
	looser := map[string][]string{
		"draft-6":              {"RateLimit-Limit: 5000", "RateLimit-Remaining: 100", "RateLimit-Reset: 7"},
		"a Limit alone":        {"RateLimit-Limit: 5000"},
		"draft-10":             {`RateLimit: "app";r=900;t=7`, `RateLimit-Policy: "app";q=1000;w=60`},
		"draft-6, unreadable":  {"RateLimit-Limit: some", "RateLimit-Remaining: few", "RateLimit-Reset: 7"},
		"draft-10, unreadable": {`RateLimit: "app";r=few`},
	}

	h.Run(t, func(t *testing.T, c *h.Caddy) {
		puppet := h.NewPuppet(t)
		c.Setenv("PUPPET", puppet)
		c.Start(t, h.Global()+limitedSite)
		senders := map[string]func(*testing.T, h.Site) *h.Reply{
			"tidepool_auth": func(t *testing.T, site h.Site) *h.Reply {
				return site.Get(t, "/auth", h.Bearer(h.SharedKey.Sign(h.Claims(rand.Text(), "api"))))
			},
			"tidepool_limit": func(t *testing.T, site h.Site) *h.Reply { return site.Get(t, "/limit?key="+rand.Text()) },
			"a route's limit": func(t *testing.T, site h.Site) *h.Reply {
				name := strings.ToLower(rand.Text())
				c.PutRoute(t, name, h.To(puppet).With("limit", "100/d"))
				return site.Get(t, "/ws/"+name+"/")
			},
		}

		for _, style := range []string{"draft-6", "draft-10"} {
			c.Reload(t, h.Global("limit_headers "+style)+limitedSite)
			for behind, send := range senders {
				t.Run(style+" behind "+behind, func(t *testing.T) {
					ours := rateLimitFields(send(t, c.Site()))
					require.NotEmpty(t, ours)
					for name, theirs := range tighter {
						assert.Equal(t, h.HeaderOf(theirs), rateLimitFields(send(t, h.Replying(c.Site(), theirs...))), "tighter: %s", name)
					}
					for name, theirs := range looser {
						assert.Equal(t, ours, rateLimitFields(send(t, h.Replying(c.Site(), theirs...))), "looser: %s", name)
					}
				})
			}
		}

		t.Run("with ours off, the upstream's pass", func(t *testing.T) {
			c.Reload(t, h.Global("limit_headers off")+limitedSite)
			theirs := looser["draft-6"]
			for behind, send := range senders {
				assert.Equal(t, h.HeaderOf(theirs), rateLimitFields(send(t, h.Replying(c.Site(), theirs...))), behind)
			}
		})
	})
}
