package routes

import (
	"context"
	"testing"
	"time"

	"github.com/coder/websocket"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

const socketSites = `
http://:{$PORT_OPEN} {
	tidepool_route path /ws/<name>
	tidepool_proxy
}
http://:{$PORT_GUARDED} {
	tidepool_route path /ws/<name>
	tidepool_auth audience api
	tidepool_proxy
}
http://:{$PORT_DELAYED} {
	tidepool_route path /ws/<name>
	tidepool_proxy {
		stream_close_delay 1h
	}
}
`

func TestStoppingSaysGoingAway(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		caddyfile := h.Global() + socketSites
		c.Start(t, caddyfile)
		c.PutRoute(t, "alice", h.To(c.Upstream.Address))
		sockets := map[string]*h.Socket{}
		open := func(when string) {
			for _, port := range []string{"PORT_OPEN", "PORT_GUARDED", "PORT_DELAYED"} {
				sockets[port+" "+when] = c.SiteOn(port).With(h.Bearer(h.SharedKey.Sign(h.Claims("alice", "api")))).Dial(t, "/ws/alice/")
			}
		}
		open("before two reloads")
		c.Reload(t, caddyfile)
		open("before one reload")
		c.Reload(t, caddyfile)
		open("under the last config")
		for name, socket := range sockets {
			require.NoError(t, socket.Echo(), name)
		}

		c.Stop(t)
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		for name, socket := range sockets {
			_, _, err := socket.Read(ctx)
			assert.Equal(t, websocket.StatusGoingAway, websocket.CloseStatus(err), "%s: %v", name, err)
		}
	})
}
