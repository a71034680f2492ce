// Package providers tests discovery and the options for outside issuers' tokens.
package providers

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

const discovery = "/.well-known/openid-configuration"

var key = h.NewRSA(2048)

func site(port string, lines ...string) string {
	return h.Service(port, h.Auth(lines...))
}

func issuedBy(issuer string) h.Object { return h.Claims("alice", "api").With("iss", issuer) }

// web is a server whose answers the test sets, by path or by host and path.
type web struct {
	*httptest.Server
	handlers sync.Map
	// authority is the certificate of a server on HTTPS, in PEM.
	authority string
}

func startWeb(t *testing.T) *web {
	w := new(web)
	w.Server = httptest.NewServer(w)
	t.Cleanup(w.Close)
	return w
}

// startSecureWeb has a certificate of its own for 127.0.0.1 and these names.
func startSecureWeb(t *testing.T, names ...string) *web {
	private, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	require.NoError(t, err)
	template := &x509.Certificate{DNSNames: names, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}, NotAfter: time.Now().Add(time.Hour)}
	der, err := x509.CreateCertificate(rand.Reader, template, template, private.Public(), private)
	require.NoError(t, err)
	w := &web{authority: string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}))}
	w.Server = httptest.NewUnstartedServer(w)
	w.TLS = &tls.Config{Certificates: []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: private}}}
	w.StartTLS()
	t.Cleanup(w.Close)
	return w
}

func (w *web) ServeHTTP(reply http.ResponseWriter, r *http.Request) {
	for _, name := range []string{"https://" + r.Host + r.URL.Path, r.URL.Path} {
		if handler, ok := w.handlers.Load(name); ok {
			handler.(http.HandlerFunc)(reply, r)
			return
		}
	}
	http.NotFound(reply, r)
}

func (w *web) handle(name string, handler http.HandlerFunc) { w.handlers.Store(name, handler) }

// serve answers with a document that is to be fetched again as soon as may be.
func (w *web) serve(name, document string) {
	w.handle(name, func(reply http.ResponseWriter, _ *http.Request) {
		reply.Header().Set("Cache-Control", "max-age=1")
		_, _ = io.WriteString(reply, document)
	})
}

func discoveryOf(issuer, keys string) string {
	return h.Object{"issuer": issuer, "jwks_uri": keys}.JSON()
}

// awaitError waits until /status has text in the first key source's error, or with no text until it has none.
func awaitError(t *testing.T, c *h.Caddy, text string) {
	t.Helper()
	h.Await(t, "the key source to say: "+text, func() bool {
		var status struct {
			Sources []struct {
				Healthy bool
				Error   string
			} `json:"key_sources"`
		}
		c.API(t, "GET", "/status", "").Is(200).Decode(&status)
		return status.Sources[0].Healthy == (text == "") && strings.Contains(status.Sources[0].Error, text)
	})
}
