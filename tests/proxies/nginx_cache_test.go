//go:build slow

package proxies

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

func TestNginxCachesNoUsersPage(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		startCachedSite(t, c)
		front := h.Site{Caddy: c, Address: h.StartNginx(t, fmt.Sprintf(`
			proxy_cache pages;
			add_header X-Cache $upstream_cache_status;
			location / {
				proxy_pass http://%[1]s;
			}
			location /eager/ {
				proxy_cache_valid 1m;
				proxy_pass http://%[1]s;
			}`, c.Site().Address))}
		cookie, bearer := cookieOf("alice"), h.Bearer(tokenOf("alice"))

		for _, each := range []struct {
			target     string
			credential h.Option
			reply      lines
		}{
			{"/cookie/max-age", cookie, lines{"Cache-Control: max-age=60"}},
			{"/cookie/s-maxage", cookie, lines{"Cache-Control: public, s-maxage=60"}},
			{"/cookie/expires", cookie, lines{farFuture}},
			{"/cookie/accel", cookie, lines{"X-Accel-Expires: 60"}},
			{"/eager/cookie", cookie, nil},
			{"/deferred", bearer, nil},
			{"/ws/alice/cookie", cookie, lines{"Cache-Control: max-age=60"}},
			{"/key/max-age", h.Header("X-Api-Key", apiKey), lines{"Cache-Control: max-age=60"}},
			{"/bearer/max-age", bearer, lines{"Cache-Control: max-age=60"}},
			{"/bearer/expires", bearer, lines{farFuture}},
			{"/bearer/accel", bearer, lines{"X-Accel-Expires: 60"}},
		} {
			t.Run(each.target[1:], func(t *testing.T) {
				assert.Equal(t, "the page of alice", h.Replying(front, each.reply...).Get(t, each.target, each.credential).Is(200).Body)
				front.Get(t, each.target).Refused(401, "missing")
			})
		}

		t.Run("a public page is cached", func(t *testing.T) {
			h.Replying(front, "Cache-Control: max-age=60").Get(t, "/open").Is(200)
			assert.Equal(t, "HIT", front.Get(t, "/open").Is(200).Header.Get("X-Cache"))
		})
	})
}

func TestNginxGivesNoDefaultLifetimeToABearersReply(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, global("", "")+h.Service("PORT", auth()))
		front := h.Site{Caddy: c, Address: h.StartNginx(t, fmt.Sprintf(`location / {
			proxy_cache pages;
			proxy_cache_valid 1m;
			proxy_pass http://%s;
		}`, c.Site().Address))}
		front.Get(t, "/", h.Bearer(tokenOf("alice"))).Passes()
		front.Get(t, "/").Refused(401, "missing")
	})
}
