//go:build slow

package proxies

import (
	"encoding/pem"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

const remoteSites = `
http://:{$PORT_VERIFY} {
	tidepool_auth {
		audience api
		session sid {
			verify https://{$CONTROL_PLANE}/verify 0s
		}
	}
	respond {http.auth.user.id}
}
http://:{$PORT_ROUTE} {
	tidepool_route path /ws/<name>
	tidepool_proxy {
		transport http {
			tls
			response_header_timeout 3s
		}
	}
}
http://:{$PORT_PLAIN_ROUTE} {
	tidepool_route path /ws/<name>
	tidepool_proxy
}
`

var loggedIn = h.Header("Cookie", "sid=1")

// serveHTTP2 starts a TLS server that c will trust. All such servers have one certificate.
func serveHTTP2(t *testing.T, c *h.Caddy, handler http.HandlerFunc) string {
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		assert.Equal(t, 2, r.ProtoMajor, "HTTP/1.1 gives up a connection at any time-out")
		handler(w, r)
	}))
	server.EnableHTTP2 = true
	server.StartTLS()
	t.Cleanup(server.Close)
	c.WriteFile(t, "ca.pem", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw})))
	c.Setenv("SSL_CERT_FILE", c.Path("ca.pem"))
	return server.Listener.Addr().String()
}

// saying answers with a word: as the user to a verify question, and as the body to all else.
func saying(word string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("X-Authenticated-User", word)
		_, _ = io.WriteString(w, word)
	}
}

func TestKeySetRecoversFromASilentConnection(t *testing.T) {
	withdrawn, successor := h.NewP256(), h.NewP256()
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		var keySet atomic.Value
		keySet.Store(h.KeySet(withdrawn.JWK()))
		network := h.NewRelay(t, serveHTTP2(t, c, func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Cache-Control", "max-age=5")
			_, _ = io.WriteString(w, keySet.Load().(string))
		}))
		c.Start(t, h.Service("PORT", auth("jwks https://"+network.Address+"/keys")))
		holder := c.Site().With(h.Bearer(withdrawn.Sign(h.Claims("alice", "api"))))
		h.Await(t, "the first keys", func() bool { return holder.Get(t, "/").Status == 200 })

		network.Silence()
		keySet.Store(h.KeySet(successor.JWK()))
		h.Await(t, "the withdrawn key to be refused", func() bool {
			time.Sleep(100 * time.Millisecond)
			return holder.Get(t, "/").Status == 401
		})
		c.Site().Get(t, "/", h.Bearer(successor.Sign(h.Claims("alice", "api")))).Passes()
	})
}

func TestAFailedExchangeDropsItsConnection(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		network := h.NewRelay(t, serveHTTP2(t, c, saying("alice")))
		c.Setenv("CONTROL_PLANE", network.Address)
		c.Start(t, remoteSites)
		c.PutRoute(t, "alice", h.To(network.Address))

		for name, port := range map[string]string{"verify": "PORT_VERIFY", "a route": "PORT_ROUTE"} {
			t.Run(name, func(t *testing.T) {
				site := c.SiteOn(port).With(loggedIn)
				site.Get(t, "/ws/alice/").Is(200)
				network.Silence()
				// This one finds out.
				site.Get(t, "/ws/alice/")
				site.Get(t, "/ws/alice/").Is(200)
			})
		}
	})
}

// A connection in steady use never fails or idles, though its name may lead elsewhere by now.
func TestBusyConnectionsAreRenewed(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		servePlain := func(word string) string {
			server := httptest.NewServer(saying(word))
			t.Cleanup(server.Close)
			return server.Listener.Addr().String()
		}
		secure, plain := h.NewRelay(t, serveHTTP2(t, c, saying("old"))), h.NewRelay(t, servePlain("old"))
		c.Setenv("CONTROL_PLANE", secure.Address)
		c.Start(t, remoteSites)
		c.PutRoute(t, "secure", h.To(secure.Address))
		c.PutRoute(t, "plain", h.To(plain.Address))
		c.PutRoute(t, "live", h.To(c.Upstream.Address))
		socket := c.SiteOn("PORT_PLAIN_ROUTE").Dial(t, "/ws/live/")
		stream := c.SiteOn("PORT_PLAIN_ROUTE").Stream(t, "/ws/live/stream")
		answers := func() string {
			return fmt.Sprintf("verify: %s, HTTP/2: %s, HTTP/1.1: %s",
				c.SiteOn("PORT_VERIFY").Get(t, "/", loggedIn).Is(200).Body,
				c.SiteOn("PORT_ROUTE").Get(t, "/ws/secure/").Is(200).Body,
				c.SiteOn("PORT_PLAIN_ROUTE").Get(t, "/ws/plain/").Is(200).Body)
		}
		require.Equal(t, "verify: old, HTTP/2: old, HTTP/1.1: old", answers())

		secure.Redirect(serveHTTP2(t, c, saying("new")))
		plain.Redirect(servePlain("new"))
		const renewed = "verify: new, HTTP/2: new, HTTP/1.1: new"
		for deadline := time.Now().Add(time.Minute); answers() != renewed && time.Now().Before(deadline); {
			time.Sleep(250 * time.Millisecond)
		}
		assert.Equal(t, renewed, answers())
		assert.NoError(t, socket.Echo())
		assert.NoError(t, stream.Flows())
	})
}
