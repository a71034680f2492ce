//go:build slow

package protocols

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	h "tidepool.test/auth/tests/harness"
)

const (
	secret = "one secret for all three protocols, long enough"
	apiKey = "sk_protocols_0123456789"
	host   = "edge.test"
)

const caddyfile = `{
	tidepool {
		secret "` + secret + `"
	}
}

https://edge.test:{$PORT} {
	handle /api/* {
		tidepool_auth {
			audience api
			api_keys keys.json
			claim org org X-Org
			public /api/open
			allow_preflight
			allow GET /api/*
			allow POST /api/upload
			allow * /api/admin/* admin
			graphql /api/graphql
			allow query *
			allow mutation rename write
		}
		reverse_proxy {$BACKEND}
	}
	handle /metered/* {
		tidepool_auth {
			audience api
			limit each-protocol 2/d by {http.request.proto}
		}
		reverse_proxy {$BACKEND}
	}
	handle /shared/* {
		tidepool_limit all-protocols 3/d by ip
		reverse_proxy {$BACKEND}
	}
	handle /app/* {
		tidepool_auth {
			audience app
			session
			shared_origin
			login_url https://login.test/
			allow_origin https://friend.test
		}
		reverse_proxy {$BACKEND}
	}
	handle {
		tidepool_route path /ws/<name>
		tidepool_auth {
			audience svc:<name>
			close_on_expiry
			leeway 0s
		}
		tidepool_proxy
	}
}

https://*.vm.test:{$PORT} {
	tidepool_route host <name>.vm.test
	tidepool_auth audience svc:<name>
	tidepool_proxy
}
`

// start runs the Caddyfile, with backend behind everything but the routes.
func start(t *testing.T, c *h.Caddy, backend string) {
	c.Setenv("BACKEND", backend)
	// Go's HTTP/2 server takes WebSockets only with this.
	c.Setenv("GODEBUG", "http2xconnect=1")
	c.WriteFile(t, "keys.json", h.Object{apiKey: h.Object{"name": "partner", "scopes": []string{"admin"}}}.JSON())
	c.Start(t, caddyfile)
}

func sign(claims h.Object) string {
	return h.HMAC(secret).Sign(claims)
}

func bearer(claims h.Object) string {
	return "Authorization: Bearer " + sign(claims)
}

// sighting is a request as the mirror received it.
type sighting struct {
	Method, Target, Host string
	Header               http.Header
	Body                 string
}

// newMirror starts an upstream that answers with a sighting, and with the header lines that the
// request has in X-Reply. X-Early's go in a 103.
func newMirror(t *testing.T) string {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		add := func(lines []string) {
			for _, line := range lines {
				name, value, _ := strings.Cut(line, ": ")
				w.Header().Add(name, value)
			}
		}
		if early := r.Header.Values("X-Early"); early != nil {
			add(early)
			w.WriteHeader(http.StatusEarlyHints)
			clear(w.Header())
		}
		add(r.Header.Values("X-Reply"))
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(sighting{r.Method, r.RequestURI, r.Host, r.Header, digest(string(body))})
	}))
	t.Cleanup(server.Close)
	return server.Listener.Addr().String()
}

func digest(body string) string {
	return fmt.Sprintf("%d bytes, %x", len(body), sha256.Sum256([]byte(body)))
}

// newFlood starts an upstream whose reply, or socket traffic, is larger than any buffer on the way.
func newFlood(t *testing.T) string {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var client io.Writer = w
		if r.Header.Get("Upgrade") != "" {
			conn, _, err := http.NewResponseController(w).Hijack()
			if err != nil {
				return
			}
			defer func() { _ = conn.Close() }()
			client = conn
			_, _ = io.WriteString(conn, "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n")
		}
		chunk := make([]byte, 64<<10)
		for range 4096 {
			if _, err := client.Write(chunk); err != nil {
				return
			}
		}
	}))
	t.Cleanup(server.Close)
	return server.Listener.Addr().String()
}
