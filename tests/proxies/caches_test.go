package proxies

import (
	"encoding/base64"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

const cachedSite = `
http://:{$PORT} {
	tidepool_route path /ws/<name>
	tidepool_auth {
		audience api
		api_keys keys.json
		from bearer
		from basic
		from query token
		from header X-Api-Key
		from header X-Token
		from cookie jwt
		session
		shared_origin
		public /open*
	}
	respond /own "written by Caddy"
	header /deferred {
		-Server
		Cache-Control "public, max-age=60"
	}
	header /default ?CDN-Cache-Control max-age=60
	tidepool_proxy /ws/*
	reverse_proxy {$PUPPET}
}
`

const farFuture = "Expires: Fri, 01 Jan 2100 00:00:00 GMT"

// forSharedCaches are headers that outrank Cache-Control in the caches that read them.
var forSharedCaches = lines{
	"X-Accel-Expires: 60", "Surrogate-Control: max-age=60", "Edge-Control: cache-maxage=60s",
	"CDN-Cache-Control: max-age=60", "Cloudflare-CDN-Cache-Control: max-age=60", "Any-Other-Cache-Control: max-age=60",
}

func startCachedSite(t *testing.T, c *h.Caddy) {
	puppet := h.NewPuppet(t)
	c.Setenv("PUPPET", puppet)
	c.WriteFile(t, "keys.json", h.Object{apiKey: h.Object{"name": "alice"}}.JSON())
	c.Start(t, global("", "")+cachedSite)
	c.PutRoute(t, "alice", h.To(puppet))
}

func cookieOf(user string) h.Option {
	return h.Header("Cookie", "jwt="+tokenOf(user))
}

// cacheControl joins the header's lines, with no space after a comma.
func cacheControl(reply *h.Reply) string {
	return strings.ReplaceAll(strings.Join(reply.Header.Values("Cache-Control"), ","), ", ", ",")
}

func assertUntouched(t *testing.T, site h.Site, target string) {
	t.Helper()
	sent := slices.Concat(forSharedCaches, lines{"Cache-Control: public, s-maxage=60"})
	reply := h.Replying(site, sent...).Get(t, target).Is(200)
	for name, values := range h.HeaderOf(sent) {
		assert.Equal(t, values, reply.Header.Values(name), name)
	}
	assert.Empty(t, cacheControl(site.Get(t, target).Is(200)))
}

func TestAdmittedRepliesArePrivate(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		startCachedSite(t, c)
		site, token := c.Site(), tokenOf("alice")
		alice := site.With(cookieOf("alice"))

		t.Run("private comes first, in place of all that invites a shared cache", func(t *testing.T) {
			for sent, want := range map[string]string{
				"max-age=60":                            "private,max-age=60",
				"public":                                "private",
				"public, max-age=60, immutable":         "private,max-age=60,immutable",
				"max-age=60,S-MaxAge=600 , PUBLIC":      "private,max-age=60",
				`s-maxage="600", must-revalidate`:       "private,must-revalidate",
				"max-age=60, private":                   "private,max-age=60",
				`private="X-One, X-Two", max-age=60`:    "private,max-age=60",
				`no-cache="X-One,public,X-Two", public`: `private,no-cache="X-One,public,X-Two"`,
				"no-store":                              "private,no-store",
				"publicity, stale-while-revalidate=30":  "private,publicity,stale-while-revalidate=30",
			} {
				assert.Equal(t, want, cacheControl(h.Replying(alice, "Cache-Control: "+sent).Get(t, "/").Is(200)), sent)
			}
			twoLines := h.Replying(alice, "Cache-Control: max-age=60", "Cache-Control: public, no-transform")
			assert.Equal(t, "private,max-age=60,no-transform", cacheControl(twoLines.Get(t, "/").Is(200)))
		})

		t.Run("the headers for shared caches go", func(t *testing.T) {
			kept := lines{farFuture, `Etag: "1"`, "Vary: Accept"}
			reply := h.Replying(alice, slices.Concat(forSharedCaches, kept)...).Get(t, "/").Is(200)
			for name := range h.HeaderOf(forSharedCaches) {
				assert.NotContains(t, reply.Header, name)
			}
			for name, values := range h.HeaderOf(kept) {
				assert.Equal(t, values, reply.Header.Values(name))
			}
		})

		t.Run("a credential that caches do not know always counts", func(t *testing.T) {
			link := site.Get(t, "/?token="+token, h.Header("Accept", "text/html")).Is(303)
			session, _, _ := strings.Cut(link.Header.Get("Set-Cookie"), ";")
			for name, reply := range map[string]*h.Reply{
				"a cookie":                    alice.Get(t, "/"),
				"a session":                   site.Get(t, "/", h.Header("Cookie", session)),
				"the query":                   site.Get(t, "/?token="+token),
				"X-Api-Key":                   site.Get(t, "/", h.Header("X-Api-Key", apiKey)),
				"another header":              site.Get(t, "/", h.Header("X-Token", token)),
				"a cookie, on a public path":  alice.Get(t, "/open"),
				"a cookie, through a route":   alice.Get(t, "/ws/alice/"),
				"a cookie, for Caddy's reply": alice.Get(t, "/own"),
			} {
				assert.Equal(t, "private", cacheControl(reply.Is(200)), name)
			}
		})

		t.Run("so does Authorization", func(t *testing.T) {
			basic := "Basic " + base64.StdEncoding.EncodeToString([]byte(":"+apiKey))
			for _, credential := range (lines{"Bearer " + token, "Bearer " + apiKey, basic}) {
				user := site.With(h.Header("Authorization", credential))
				assert.Equal(t, "private", cacheControl(user.Get(t, "/").Is(200)))
				for _, line := range slices.Concat(forSharedCaches, lines{"Cache-Control: public", farFuture}) {
					reply := h.Replying(user, line).Get(t, "/").Is(200)
					assert.Equal(t, "private", cacheControl(reply), line)
					for name := range h.HeaderOf(forSharedCaches) {
						assert.NotContains(t, reply.Header, name)
					}
				}
			}
		})

		t.Run("after a deferred header directive", func(t *testing.T) {
			assert.Equal(t, "private,max-age=60", cacheControl(alice.Get(t, "/deferred").Is(200)))
			assert.NotContains(t, alice.Get(t, "/default").Is(200).Header, "Cdn-Cache-Control")
		})

		t.Run("under any status", func(t *testing.T) {
			for _, status := range []int{204, 301, 304, 404, 500} {
				reply := h.Replying(alice, "Cache-Control: public, max-age=60").Get(t, "/", h.WithStatus(status)).Is(status)
				assert.Equal(t, "private,max-age=60", cacheControl(reply), status)
			}
		})

		t.Run("after early hints", func(t *testing.T) {
			// The harness's client would take the 103 for the reply.
			request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, "http://"+site.Address, nil)
			require.NoError(t, err)
			request.Header = h.HeaderOf(lines{"Cookie: jwt=" + token, "X-Status: 103", "X-Reply: Cache-Control: public"})
			response, err := http.DefaultClient.Do(request)
			require.NoError(t, err)
			require.NoError(t, response.Body.Close())
			assert.Equal(t, lines{"private"}, response.Header.Values("Cache-Control"))
		})

		t.Run("an anonymous request to a public path is left alone", func(t *testing.T) {
			assertUntouched(t, site, "/open")
		})
	})
}

func TestAllowSharedCache(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, global("", "")+"http://:{$PORT} {\n"+auth("from cookie jwt", "allow_shared_cache")+"\nreverse_proxy "+h.NewPuppet(t)+"\n}")
		assertUntouched(t, c.Site().With(cookieOf("alice")), "/")

		config := c.Admin().Get(t, "/config/").Is(200).Body
		require.Contains(t, config, `"allow_shared_cache":true`)
		c.ReloadJSON(t, strings.Replace(config, `"allow_shared_cache":true`, `"allow_shared_cache":false`, 1))
		assert.Equal(t, "private", cacheControl(c.Site().Get(t, "/", cookieOf("alice")).Is(200)))
	})
}

func TestAnErrorRoutesReplyToAUserIsPrivate(t *testing.T) {
	const site = `http://:{$PORT} {
		tidepool_auth audience api
		reverse_proxy 127.0.0.1:{$PORT_CLOSED}
		handle_errors {
			reverse_proxy {$PUPPET}
		}
	}`
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Setenv("PUPPET", h.NewPuppet(t))
		c.Start(t, global("", "")+site)
		fallback := h.Replying(c.Site(), "Cache-Control: public, max-age=60", "X-Accel-Expires: 60")
		for _, reply := range []*h.Reply{fallback.Get(t, "/", h.Bearer(tokenOf("alice"))), fallback.Get(t, "/?token="+tokenOf("alice"))} {
			assert.Equal(t, "private,max-age=60", cacheControl(reply.Is(200)))
			assert.NotContains(t, reply.Header, "X-Accel-Expires")
		}
	})
}

func TestErrorPagesAreNotStored(t *testing.T) {
	const site = `http://:{$PORT} {
		tidepool_route path /ws/<name>
		tidepool_auth {
			audience api
			allow GET /*
		}
		tidepool_limit /scarce scarce 1/d
		tidepool_proxy
		handle_errors {
			respond {tidepool.reason} {err.status_code}
		}
	}`
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, global("", "")+site)
		alice := c.Site().With(h.Bearer(tokenOf("alice")))
		alice.Get(t, "/scarce")
		for reason, reply := range map[string]*h.Reply{
			"bad_path":           alice.Get(t, "/ws/Alice/"),
			"missing":            c.Site().Get(t, "/"),
			"insufficient_scope": alice.Do(t, "POST", "/"),
			"no_route":           alice.Get(t, "/ws/absent/"),
			"rate_limited":       alice.Get(t, "/scarce"),
		} {
			assert.Equal(t, reason, reply.Body)
			assert.Contains(t, cacheControl(reply), "no-store", reason)
		}
	})
}
