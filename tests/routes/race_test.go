//go:build slow

package routes

import (
	"context"
	"net/http"
	"os"
	"sync"
	"testing"
	"time"

	"github.com/coder/websocket"
	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

// A request that read the table just before a deletion must not slip past the closing.
func TestNoSocketEscapesADeletion(t *testing.T) {
	h.RunRace(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, edge())
		alice := c.Site().With(h.Owner("alice"))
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
		assert.Zero(t, c.Count(t, "connections"))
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
