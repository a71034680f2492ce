package routes

import (
	"context"
	"fmt"
	"net/http"
	"os"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/coder/websocket"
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
					c.Site().With(owner(name)).Dial(t, "/ws/"+name+"/terminal"),
					c.SiteOn("PORT_HOST").With(owner(name), h.Host(name+".ws.test")).Dial(t, "/terminal"))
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
		assert.Equal(t, 200, count(t, c, "connections"))
	})
}

// A request that read the table just before a deletion must not slip past the closing.
func TestNoSocketEscapesADeletion(t *testing.T) {
	h.RunRace(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, edge())
		alice := c.Site().With(owner("alice"))
		for round := range 20 {
			c.PutRoute(t, "alice", h.To(c.Upstream.Address))
			var clients sync.WaitGroup
			for i := range 10 {
				clients.Go(func() {
					// Both end only when the edge refuses them or cuts them off.
					var err error
					if i%2 == 0 {
						_, err = alice.Try(t, http.MethodGet, "/ws/alice/stream")
					} else {
						err = holdSocket(t, alice.Address)
					}
					assert.NotErrorIs(t, err, os.ErrDeadlineExceeded)
					assert.NotErrorIs(t, err, context.DeadlineExceeded)
				})
			}
			// The deletion meets the clients at a different stage in each round.
			time.Sleep(time.Duration(round) * 250 * time.Microsecond)
			if round%10 == 9 {
				c.Reload(t, edge())
			}
			c.DeleteRoute(t, "alice")
			clients.Wait()
		}
		assert.Zero(t, count(t, c, "connections"))
	})
}

// holdSocket keeps a socket on alice's route until it is refused or closed.
func holdSocket(t *testing.T, address string) error {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	conn, _, err := websocket.Dial(ctx, "ws://"+address+"/ws/alice/?token="+tokenOf("alice"), nil)
	if err != nil {
		return err
	}
	defer func() { _ = conn.CloseNow() }()
	_, _, err = conn.Read(ctx)
	return err
}
