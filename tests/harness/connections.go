package harness

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
)

const (
	// CloseDelay is how soon the manual promises that a connection ends with its credential.
	CloseDelay = time.Second
	// closeTime is far above the promised second, since it only matters when a test fails.
	closeTime = 10 * time.Second
	// settleTime is how long a socket must outlive an event to count as kept.
	settleTime = 1500 * time.Millisecond
)

// AssertCloses asserts that a socket ends soon.
func AssertCloses(t testing.TB, socket *Socket, which string) {
	t.Helper()
	assert.True(t, socket.EndsBy(time.Now().Add(closeTime)), "%s stayed open", which)
}

// AssertKept asserts that the sockets outlive what has just happened.
func AssertKept(t testing.TB, sockets ...*Socket) {
	t.Helper()
	time.Sleep(settleTime)
	for index, socket := range sockets {
		assert.NoError(t, socket.Echo(), "socket %d", index)
	}
}

// BothProxies guards reverse_proxy on {$PORT}, and tidepool_proxy on {$PORT_ROUTED}.
func BothProxies(keyFile string) string {
	guard := Auth("audience svc:chat", "api_keys "+keyFile)
	return Config(
		"http://:{$PORT} {\n"+guard+"reverse_proxy {$UPSTREAM} {\nstream_close_delay 1h\n}\n}\n",
		"http://:{$PORT_ROUTED} {\ntidepool_route path /ws/<name>\n"+guard+"tidepool_proxy\n}\n")
}

// StartBothProxies starts [BothProxies] with the route chat, and the keys sk_goes and sk_stays.
func (c *Caddy) StartBothProxies(t testing.TB) {
	c.WriteFile(t, "keys.json", KeyFile("sk_goes", "sk_stays"))
	c.Start(t, BothProxies("keys.json"))
	c.PutRoute(t, "chat", To(c.Upstream.Address))
}

// Connections are one credential's sockets and streams, through both proxies.
type Connections struct {
	Sockets map[string]*Socket
	Streams map[string]*Stream
}

// AssertOpen asserts that each connection still carries data.
func (all Connections) AssertOpen(t testing.TB) {
	t.Helper()
	for name, socket := range all.Sockets {
		assert.NoError(t, socket.Echo(), name)
	}
	for name, stream := range all.Streams {
		assert.NoError(t, stream.Flows(), name)
	}
}

// AssertEndWithin asserts that each connection ends before the delay has passed.
func (all Connections) AssertEndWithin(t testing.TB, delay time.Duration) {
	t.Helper()
	deadline := time.Now().Add(delay)
	for name, socket := range all.Sockets {
		assert.True(t, socket.EndsBy(deadline), name)
	}
	for name, stream := range all.Streams {
		assert.True(t, stream.EndsBy(deadline), name)
	}
}

// Connect opens a credential's connections through [BothProxies].
func (c *Caddy) Connect(t testing.TB, credential Option) Connections {
	t.Helper()
	plain, routed := c.Site().With(credential), c.SiteOn("PORT_ROUTED").With(credential)
	return Connections{
		Sockets: map[string]*Socket{"plain socket": plain.Dial(t, "/"), "routed socket": routed.Dial(t, "/ws/chat/")},
		Streams: map[string]*Stream{
			"plain stream":  plain.Stream(t, "/stream", Header("Accept", "text/event-stream")),
			"routed stream": routed.Stream(t, "/ws/chat/stream"),
		},
	}
}
