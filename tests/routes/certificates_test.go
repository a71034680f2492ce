package routes

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net"
	"net/http"
	"path/filepath"
	"testing"
	"time"

	"github.com/coder/websocket"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

func TestOnDemandCertificates(t *testing.T) {
	caddyfile := h.GlobalWith("on_demand_tls {\npermission tidepool\n}") +
		"https://:{$PORT} {\ntls internal {\non_demand\n}\n" + hostPatterns + ownerAuth + proxy + "}\n"

	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, caddyfile)
		roots := x509.NewCertPool()
		require.True(t, roots.AppendCertsFromPEM([]byte(c.ReadFile(t, "home/data/caddy/pki/authorities/local/root.crt"))))
		handshake := func(host string) error {
			conn, err := tls.DialWithDialer(&net.Dialer{Timeout: time.Minute}, "tcp", c.Site().Address, &tls.Config{ServerName: host, RootCAs: roots})
			if err != nil {
				return err
			}
			return conn.Close()
		}
		assertDenied := func(t *testing.T, host string) {
			t.Helper()
			assert.ErrorContains(t, handshake(host), "remote error", host)
			stored, err := filepath.Glob(c.Path("home/data/caddy/certificates/*/" + host))
			require.NoError(t, err)
			assert.Empty(t, stored)
		}
		preview := c.Upstream.Branch(t)

		t.Run("a host is allowed once its route exists", func(t *testing.T) {
			hosts := []string{"alice.ws.test", fmt.Sprintf("%d-alice.ws.test", preview.Port), "app.example.test"}
			for _, host := range hosts {
				assertDenied(t, host)
			}
			c.PutRoute(t, "alice", h.To(c.Upstream.Address).With("ports", []int{preview.Port}).With("hosts", hosts[2:]))
			for _, host := range hosts {
				assert.NoError(t, handshake(host), host)
			}
		})

		t.Run("no other host is", func(t *testing.T) {
			c.PutRoute(t, "gone", h.To(c.Upstream.Address).With("hosts", []string{"gone.example.test"}))
			c.DeleteRoute(t, "gone")
			for _, host := range []string{
				"bob.ws.test", "ws.test", "x.alice.ws.test", "alice.other.test", "www.app.example.test", "gone.ws.test", "gone.example.test",
				fmt.Sprintf("%d-alice.ws.test", preview.Port+1), fmt.Sprintf("0%d-alice.ws.test", preview.Port),
			} {
				assertDenied(t, host)
			}
			assert.Zero(t, c.LogCount(`"level":"error"`), "a refusal is routine")
		})

		t.Run("the permission outlives a reload", func(t *testing.T) {
			c.Reload(t, caddyfile)
			c.PutRoute(t, "carol", h.To(c.Upstream.Address))
			assert.NoError(t, handshake("carol.ws.test"))
			assertDenied(t, "dave.ws.test")
		})

		t.Run("a socket over TLS opens, and closes with its route", func(t *testing.T) {
			client := &http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{ServerName: "app.example.test", RootCAs: roots}}}
			conn, _, err := websocket.Dial(t.Context(), "wss://"+c.Site().Address+"/?token="+tokenOf("alice"),
				&websocket.DialOptions{HTTPClient: client, Host: "app.example.test"})
			require.NoError(t, err)
			socket := &h.Socket{Conn: conn}
			require.NoError(t, socket.Echo())
			c.DeleteRoute(t, "alice")
			assert.True(t, socket.EndsBy(time.Now().Add(time.Second)))
		})
	})
}
