package routes

import (
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/coder/websocket"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

func TestUsage(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, edge())
		plain := h.To(c.Upstream.Address)
		// add returns a client of a new route.
		add := func(t *testing.T, name string, route h.Object) h.Site {
			c.PutRoute(t, name, route)
			return c.SiteOn("PORT_HOST").With(h.Owner(name), h.Host(name+".ws.test"))
		}
		// settled reads a route once its requests, which end just after their replies, are counted out.
		settled := func(t *testing.T, name string) h.Route {
			awaitConnections(t, c, name, 0)
			return c.Route(t, name)
		}

		t.Run("bodies are counted each way, ports too", func(t *testing.T) {
			preview := c.Upstream.Branch(t)
			site := add(t, "bytes", plain.With("ports", []int{preview.Port}))
			add(t, "idle", plain)
			upload := h.Body("text/plain", strings.Repeat("x", 50_000))
			received := len(site.Do(t, http.MethodPost, "/", upload).Is(200).Body) +
				len(site.Do(t, http.MethodPost, "/", upload, portHost("bytes", preview.Port)).Is(200).Body)
			route := settled(t, "bytes")
			assert.Equal(t, 100_000, route.BytesIn)
			assert.Equal(t, received, route.BytesOut)
			assert.Zero(t, c.Route(t, "idle").BytesIn+c.Route(t, "idle").BytesOut)
		})

		t.Run("a socket's traffic counts while it is open", func(t *testing.T) {
			socket := add(t, "socket", plain).Dial(t, "/")
			// The handshake itself is counted just after the client has its answer.
			h.Await(t, "a silent socket to count as idle", func() bool {
				return time.Since(c.Route(t, "socket").LastActivity) > 200*time.Millisecond
			})

			sent := time.Now()
			require.NoError(t, socket.Write(t.Context(), websocket.MessageBinary, make([]byte, 10_000)))
			_, _, err := socket.Read(t.Context())
			require.NoError(t, err)
			h.Await(t, "the echo to be counted", func() bool { return c.Route(t, "socket").BytesOut >= 10_000 })
			route := c.Route(t, "socket")
			assert.InDelta(t, 10_000, route.BytesIn, 50)
			assert.InDelta(t, 10_000, route.BytesOut, 50)
			assert.WithinRange(t, route.LastActivity, sent, time.Now())
		})

		t.Run("a stream's traffic counts while it runs", func(t *testing.T) {
			add(t, "stream", plain).Stream(t, "/stream")
			before := c.Route(t, "stream")
			h.Await(t, "more events to be counted", func() bool {
				now := c.Route(t, "stream")
				return now.BytesOut > before.BytesOut && now.LastActivity.After(before.LastActivity)
			})
		})

		t.Run("connections follow sockets and streams", func(t *testing.T) {
			site := add(t, "counted", plain)
			first, second, stream := site.Dial(t, "/"), site.Dial(t, "/"), site.Stream(t, "/stream")
			assert.Equal(t, 3, c.Route(t, "counted").Connections)
			require.NoError(t, first.Close(websocket.StatusNormalClosure, ""))
			awaitConnections(t, c, "counted", 2)
			require.NoError(t, second.CloseNow())
			awaitConnections(t, c, "counted", 1)
			stream.Close()
			awaitConnections(t, c, "counted", 0)
		})

		t.Run("refused requests are no activity", func(t *testing.T) {
			site := add(t, "quiet", plain.With("limit", "1/h"))
			sent := time.Now()
			site.Get(t, "/").Passes()
			before := settled(t, "quiet")
			assert.WithinRange(t, before.LastActivity, sent, time.Now())

			site.Do(t, http.MethodPost, "/", h.Body("text/plain", "unwanted")).Refused(429, "rate_limited")
			site.Get(t, "/../").Refused(400, "bad_path")
			c.Site().Get(t, "/ws/quiet/").Refused(401, "missing")
			c.Site().Get(t, "/ws/quiet/", h.Owner("bob"), h.Handshake()).Refused(401, "wrong_audience")
			site.Get(t, "/", portHost("quiet", h.ReservePort(t))).Refused(404, "no_route")
			assert.Equal(t, before, c.Route(t, "quiet"))
		})

		t.Run("inactive_since finds the idle routes", func(t *testing.T) {
			add(t, "never-used", plain)
			add(t, "used-before", plain).Get(t, "/").Passes()
			busy := add(t, "used-after", plain)
			settled(t, "used-before")
			since := time.Now().In(time.FixedZone("", 2*3600)).Format(time.RFC3339Nano)
			busy.Get(t, "/").Passes()
			add(t, "added-after", plain)

			for _, query := range []string{url.QueryEscape(since), since} {
				var list struct{ Routes []h.RouteSettings }
				c.API(t, http.MethodGet, "/routes?inactive_since="+query, "").Is(200).Decode(&list)
				assert.Subset(t, h.NamesOf(list.Routes), []string{"never-used", "used-before"})
				assert.NotContains(t, h.NamesOf(list.Routes), "used-after")
				assert.NotContains(t, h.NamesOf(list.Routes), "added-after")
			}
		})

		t.Run("healthy is the last dial's result", func(t *testing.T) {
			app, deadPort := c.Upstream.ClosedBranch(t), h.ReservePort(t)
			site := add(t, "health", h.To(app.Address).With("ports", []int{deadPort}))
			assert.Nil(t, c.Route(t, "health").Healthy)
			site.Get(t, "/").Is(502)
			assert.Equal(t, new(false), c.Route(t, "health").Healthy)

			app.Open(t)
			assert.Equal(t, new(false), c.Route(t, "health").Healthy)
			site.Get(t, "/").Passes()
			assert.Equal(t, new(true), c.Route(t, "health").Healthy)
			site.Get(t, "/", portHost("health", deadPort)).Is(502)
			assert.Equal(t, new(true), c.Route(t, "health").Healthy, "a forwarded port is not the route's upstream")

			app.Close()
			site.Get(t, "/").Is(502)
			assert.Equal(t, new(false), c.Route(t, "health").Healthy)
		})

		t.Run("a socket, or an app's own error, is a good dial", func(t *testing.T) {
			add(t, "terminal", plain).Dial(t, "/")
			assert.Equal(t, new(true), c.Route(t, "terminal").Healthy)
			failing := serve(t, func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusBadGateway) })
			add(t, "failing", h.To(failing)).Get(t, "/").Is(502)
			assert.Equal(t, new(true), c.Route(t, "failing").Healthy)
		})

		t.Run("a name's next holder starts from nothing", func(t *testing.T) {
			add(t, "reused", plain).Get(t, "/").Passes()
			c.DeleteRoute(t, "reused")
			add(t, "reused", plain)
			assert.Zero(t, c.Route(t, "reused").BytesOut)
			assert.Nil(t, c.Route(t, "reused").Healthy)
		})

		var probes atomic.Int64
		add(t, "unvisited", h.To(serve(t, func(http.ResponseWriter, *http.Request) { probes.Add(1) })))

		t.Run("counts outlive an edit, a reload and a restart", func(t *testing.T) {
			add(t, "billed", plain).Do(t, http.MethodPost, "/", h.Body("text/plain", "12345")).Passes()
			want := settled(t, "billed")
			c.PutRoute(t, "billed", plain)
			c.Reload(t, edge())
			assert.Equal(t, want, c.Route(t, "billed"))
			c.Restart(t)
			want.Healthy = nil
			assert.Equal(t, want, c.Route(t, "billed"))
		})

		t.Run("counts reach the disk unasked, and are not counted twice", func(t *testing.T) {
			site := add(t, "crashed", plain)
			before := h.Snapshot(t, c.StateDir())
			site.Do(t, http.MethodPost, "/", h.Body("text/plain", "12345")).Passes()
			h.Await(t, "the state file to change", func() bool { return !assert.ObjectsAreEqual(before, h.Snapshot(t, c.StateDir())) })
			// A read waits for the write that is under way.
			assert.Equal(t, 5, c.Route(t, "crashed").BytesIn)
			c.Kill(t)
			c.Restart(t)
			assert.Equal(t, 5, c.Route(t, "crashed").BytesIn)
		})

		assert.Zero(t, probes.Load(), "the edge never probes")
		assert.Nil(t, c.Route(t, "unvisited").Healthy)
	})
}
