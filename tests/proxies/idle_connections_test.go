package proxies

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

// Well below the 30 seconds after which any connection is given up.
const closingTime = 10 * time.Second

// guest is a route's upstream. It answers with the address that the connection comes from.
type guest struct {
	address string
	port    int

	mu      sync.Mutex
	isKnown map[string]bool // by the address of each open connection
}

func newGuest(t *testing.T) *guest {
	g := &guest{isKnown: map[string]bool{}}
	server := httptest.NewUnstartedServer(g)
	server.Config.ConnState = g.track
	server.Start()
	t.Cleanup(server.Close)
	g.address, g.port = server.Listener.Addr().String(), server.Listener.Addr().(*net.TCPAddr).Port
	return g
}

func (g *guest) track(conn net.Conn, state http.ConnState) {
	g.mu.Lock()
	defer g.mu.Unlock()
	switch state {
	case http.StateNew:
		g.isKnown[conn.RemoteAddr().String()] = true
	case http.StateClosed:
		delete(g.isKnown, conn.RemoteAddr().String())
	}
}

func (g *guest) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if !g.isKnown[r.RemoteAddr] {
		panic(http.ErrAbortHandler)
	}
	_, _ = io.WriteString(w, r.RemoteAddr)
}

// replace puts a new machine at the address, which breaks an old connection once it is used.
func (g *guest) replace() {
	g.mu.Lock()
	defer g.mu.Unlock()
	for address := range g.isKnown {
		g.isKnown[address] = false
	}
}

func (g *guest) hasNoConnection() bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return len(g.isKnown) == 0
}

func TestIdleConnectionsGoWithTheirRoute(t *testing.T) {
	const site = `http://:{$PORT} {
		tidepool_route path /ws/<name>
		tidepool_route path /ws/<name>/port/<port>
		tidepool_proxy
	}`
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, global("", "")+site)

		t.Run("a new guest at a deleted route's address gets its first POST", func(t *testing.T) {
			machine := newGuest(t)
			c.PutRoute(t, "old", h.To(machine.address))
			c.Site().Get(t, "/ws/old/").Is(200)
			machine.replace()
			c.DeleteRoute(t, "old")
			c.PutRoute(t, "new", h.To(machine.address))
			c.Site().Do(t, "POST", "/ws/new/", h.Body("text/plain", "not to be sent twice")).Is(200)
		})

		for name, change := range map[string]func(t *testing.T, main, preview *guest) (left []*guest){
			"a deletion": func(t *testing.T, main, preview *guest) []*guest {
				c.DeleteRoute(t, "alice")
				return []*guest{main, preview}
			},
			"a new upstream": func(t *testing.T, main, preview *guest) []*guest {
				c.PutRoute(t, "alice", h.To(c.Upstream.Address))
				return []*guest{main, preview}
			},
			"a port's removal": func(t *testing.T, main, preview *guest) []*guest {
				c.PutRoute(t, "alice", h.To(main.address))
				return []*guest{preview}
			},
		} {
			t.Run(name, func(t *testing.T) {
				main, preview := newGuest(t), newGuest(t)
				c.PutRoute(t, "alice", h.To(main.address).With("ports", []int{preview.port}))
				c.PutRoute(t, "bystander", h.To(newGuest(t).address))
				c.Site().Get(t, "/ws/alice/").Is(200)
				c.Site().Get(t, fmt.Sprintf("/ws/alice/port/%d/", preview.port)).Is(200)
				connection := c.Site().Get(t, "/ws/bystander/").Is(200).Body

				for _, left := range change(t, main, preview) {
					require.Eventually(t, left.hasNoConnection, closingTime, 10*time.Millisecond)
				}
				assert.Equal(t, connection, c.Site().Get(t, "/ws/bystander/").Is(200).Body)
			})
		}
	})
}
