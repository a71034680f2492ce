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

func TestEvents(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		config := edge() + h.SiteBlock("PORT_API", siteAPI)
		c.Start(t, config)
		plain, api := h.To(c.Upstream.Address), c.SiteOn("PORT_API").With(h.Bearer(adminToken))
		both := func(t *testing.T) []h.Events { return []h.Events{c.Events(t), api.Events(t, "/events")} }
		c.PutRoute(t, "bob", plain)
		c.PutRoute(t, "alice", plain)

		t.Run("the table, then each change in order", func(t *testing.T) {
			streams := both(t)
			c.PutRoute(t, "carol", plain.With("hosts", []string{"carol.test"}))
			created := c.API(t, http.MethodGet, "/routes/carol", "").Body
			c.DeleteRoute(t, "carol")
			c.PutRoute(t, "carol", plain)
			c.API(t, http.MethodPut, "/routes/carol/port_block", "").Is(200)
			c.DeleteRoute(t, "carol")
			c.API(t, http.MethodPut, "/routes/Refused", plain.JSON()).Is(400)
			c.PutRoute(t, "bob", plain)
			for _, stream := range streams {
				stream.Expect(t, "route alice", "route bob", "synced")
				_, data := stream.Next(t)
				assert.JSONEq(t, created, data.JSON())
				stream.Expect(t, "route_deleted carol", "route carol", "route carol", "route_deleted carol", "route bob")
			}
		})

		t.Run("a reader that joins during writes ends with the server's table", func(t *testing.T) {
			var writer sync.WaitGroup
			writer.Go(func() {
				for index := range 60 {
					c.PutRoute(t, fmt.Sprint("w", index), plain)
					if index > 0 {
						c.DeleteRoute(t, fmt.Sprint("w", index-1))
					}
				}
				c.PutRoute(t, "zend", plain)
			})
			var streams []h.Events
			for range 20 {
				streams = append(streams, c.Events(t))
			}
			writer.Wait()
			for _, stream := range streams {
				table, isSynced := map[any]bool{}, false
				for !isSynced || !table["zend"] {
					switch kind, data := stream.Next(t); kind {
					case "route":
						table[data["name"]] = true
					case "route_deleted":
						require.True(t, isSynced && table[data["name"]], "%v was deleted unannounced", data)
						delete(table, data["name"])
					default:
						isSynced = true
					}
				}
				assert.Equal(t, map[any]bool{"alice": true, "bob": true, "w59": true, "zend": true}, table)
			}
		})

		t.Run("it needs the admin token, and HEAD does not wait", func(t *testing.T) {
			c.SiteOn("PORT_API").Get(t, "/events").Refused(401, "missing")
			api.Do(t, http.MethodHead, "/events").Is(200)
		})

		t.Run("a reload and an exit end every stream", func(t *testing.T) {
			for _, end := range []func(){func() { c.Reload(t, config) }, func() { c.Stop(t) }} {
				streams := both(t)
				end()
				for _, stream := range streams {
					assert.True(t, stream.EndsBy(time.Now().Add(10*time.Second)))
				}
			}
		})
	})
}

func TestAReaderIsToldOfNoDeletionBeforeItsRoute(t *testing.T) {
	const writers, joiners, joinsEach = 3, 4, 100
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, edge())
		var churn, readers sync.WaitGroup
		var isOver atomic.Bool
		for writer := range writers {
			churn.Go(func() {
				for index := 0; index < 10_000 && !isOver.Load(); index++ {
					name := fmt.Sprintf("w%d-%d", writer, index)
					c.PutRoute(t, name, h.To(c.Upstream.Address))
					c.DeleteRoute(t, name)
				}
			})
		}
		for range joiners {
			readers.Go(func() {
				for range joinsEach {
					stream, table, isSynced := c.Events(t), map[any]bool{}, false
					kind, data := stream.Next(t)
					for ; kind != "route_deleted"; kind, data = stream.Next(t) {
						table[data["name"]], isSynced = true, isSynced || kind == "synced"
					}
					stream.Close()
					assert.True(t, isSynced && table[data["name"]], "%v was deleted unannounced", data)
				}
			})
		}
		readers.Wait()
		isOver.Store(true)
		churn.Wait()
	})
}
