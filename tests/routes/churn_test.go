package routes

import (
	"fmt"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

func TestSocketsOutliveChangesAndReloads(t *testing.T) {
	const workspaces, socketsEach, reloads, changesPerReload = 20, 10, 5, 200

	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, edge())
		plain, port := h.To(c.Upstream.Address), h.ReservePort(t)
		workspace := func(i int) string { return fmt.Sprint("user", i%workspaces) }
		var sockets []*h.Socket
		for i := range workspaces {
			name := workspace(i)
			c.PutRoute(t, name, plain)
			for range socketsEach / 2 {
				sockets = append(sockets,
					c.Site().With(h.Owner(name)).Dial(t, "/ws/"+name+"/terminal"),
					c.SiteOn("PORT_HOST").With(h.Owner(name), h.Host(name+".ws.test")).Dial(t, "/terminal"))
			}
		}

		var rounds atomic.Int64
		var isOver atomic.Bool
		var echoing sync.WaitGroup
		defer echoing.Wait()
		defer isOver.Store(true)
		echoing.Go(func() {
			for ; !isOver.Load(); rounds.Add(1) {
				for i, socket := range sockets {
					if !assert.NoError(t, socket.Echo(), "socket %d", i) {
						return
					}
				}
				// Leaves the changes some CPU.
				time.Sleep(50 * time.Millisecond)
			}
		})
		awaitAWholeRound := func() {
			wanted := rounds.Load() + 2
			h.Await(t, "every socket to echo", func() bool { return rounds.Load() >= wanted || t.Failed() })
			require.False(t, t.Failed())
		}

		for reload := range reloads {
			// Three of each five changes are to a route with open sockets.
			for i := range changesPerReload / 5 {
				c.API(t, http.MethodPut, "/routes/newcomer", plain.JSON()).Is(201)
				c.API(t, http.MethodPut, "/routes/"+workspace(i), plain.With("limit", fmt.Sprintf("%d/s", 100+i)).JSON()).Is(200)
				c.API(t, http.MethodPut, portCall(workspace(i), port), "").Is(201)
				c.API(t, http.MethodDelete, portCall(workspace(i), port), "").Is(204)
				c.DeleteRoute(t, "newcomer")
			}
			c.Reload(t, edge(fmt.Sprint("max_ports ", 10+reload)))
			awaitAWholeRound()
		}
		assert.Equal(t, 200, c.Count(t, "connections"))
	})
}
