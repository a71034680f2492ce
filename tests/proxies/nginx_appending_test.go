//go:build slow

package proxies

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

func TestBehindAnAppendingProxy(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, global("", "")+h.Service("PORT", ""))
		front := h.Site{Caddy: c, Address: h.StartNginx(t, fmt.Sprintf(`location / {
			proxy_bind 127.0.0.2;
			proxy_set_header X-Forwarded-For $proxy_add_x_forwarded_for;
			proxy_pass http://%s;
		}`, c.Site().Address))}
		passesOfEight := func() (passes int) {
			for i := range 8 {
				if front.Get(t, "/", h.ForwardedFor(fmt.Sprint("192.0.2.", i))).Status == 200 {
					passes++
				}
			}
			return passes
		}

		c.Reload(t, global(laxTrust, "")+h.Service("PORT", "tidepool_limit lax 3/h by ip"))
		c.AwaitOldListeners(t)
		assert.Equal(t, 3, passesOfEight())

		c.Reload(t, global(strictTrust, "")+h.Service("PORT", "tidepool_limit strict 3/h by ip"))
		c.AwaitOldListeners(t)
		assert.Equal(t, 3, passesOfEight())
	})
}
