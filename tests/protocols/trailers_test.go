//go:build slow

package protocols

import (
	"crypto/rand"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

const framingCaddyfile = `{
	tidepool {
		secret "` + secret + `"
	}
}

(auth) {
	tidepool_auth {
		audience api
		claim org org X-Org
		public /auth/open
		allow * /*
		graphql /auth/graphql /buffered/graphql
		allow query *
	}
}

https://edge.test:{$PORT} {
	handle /bare/* {
		reverse_proxy {$BACKEND}
	}
	handle /auth/* {
		import auth
		reverse_proxy {$BACKEND}
	}
	handle /buffered/* {
		import auth
		reverse_proxy {$BACKEND} {
			request_buffers 1MB
		}
	}
	handle /grpc/* {
		import auth
		reverse_proxy h2c://{$BACKEND}
	}
	handle /ws/* {
		tidepool_route path /ws/<name>
		tidepool_proxy
	}
	handle /buffered-ws/* {
		tidepool_route path /buffered-ws/<name>
		tidepool_proxy {
			request_buffers 1MB
		}
	}
	handle {
		tidepool_auth {
			audience api
			claim team team X-Team
		}
		reverse_proxy {$BACKEND}
	}
}

https://*.vm.test:{$PORT} {
	tidepool_route host <name>.vm.test
	tidepool_proxy
}
`

// delivery is a request as the upstream had it once the body was read.
type delivery struct {
	body            string
	header, trailer http.Header
}

// recorder keeps deliveries by their X-Id header.
type recorder struct{ deliveries sync.Map }

// exchange sends a request that must reach the upstream, and reads its reply to the end.
func (r *recorder) exchange(t *testing.T, client client, request *http.Request) (delivery, *http.Response) {
	t.Helper()
	id := rand.Text()
	request.Header.Set("X-Id", id)
	response := client.open(t, request)
	_, err := io.ReadAll(response.Body)
	require.NoError(t, err)
	got, hasArrived := r.deliveries.Load(id)
	require.True(t, hasArrived, "%s got %s", request.URL.Opaque, response.Status)
	return got.(delivery), response
}

// startRecorded runs framingCaddyfile before an upstream that opens no tunnel, and ends its replies
// with a trailer as gRPC does.
func startRecorded(t *testing.T, c *h.Caddy) *recorder {
	upstream := new(recorder)
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		upstream.deliveries.Store(r.Header.Get("X-Id"), delivery{string(body), r.Header, r.Trailer})
		if r.Method == http.MethodConnect {
			w.WriteHeader(http.StatusMethodNotAllowed)
			return
		}
		_ = http.NewResponseController(w).Flush()
		w.Header().Set(http.TrailerPrefix+"Grpc-Status", "0")
	}))
	server.Config.Protocols = new(http.Protocols)
	server.Config.Protocols.SetHTTP1(true)
	server.Config.Protocols.SetUnencryptedHTTP2(true)
	server.Start()
	t.Cleanup(server.Close)

	c.Setenv("BACKEND", server.Listener.Addr().String())
	c.Start(t, framingCaddyfile)
	c.PutRoute(t, "alice", h.To(server.Listener.Addr().String()))
	return upstream
}

func forgedTrailers(major int) http.Header {
	forged := http.Header{}
	for _, name := range (lines{
		"X-Authenticated-User", "X-Authenticated-Scopes", "X-Authenticated-Method", "X-Key-Name", "X-Key-Scopes",
		"X-Org", "X-Team", "Cookie", "Forwarded",
		"X-Forwarded-For", "X-Forwarded-Host", "X-Forwarded-Proto", "X-Forwarded-Prefix", "X-Forwarded-Anything",
		"X-Http-Method-Override", "X-Http-Method", "X-Method-Override",
	}) {
		for _, mark := range "-_.~+" {
			forged.Set(strings.ReplaceAll(name, "-", string(mark)), "forged")
		}
	}
	if major == 1 {
		forged["x-AUTHENTICATED-user"] = lines{"forged"}
		// The later protocols do not carry this one as a trailer.
		forged.Set("Authorization", "forged")
	}
	return forged
}

// atEnd is an empty reader that acts when a body reaches it.
type atEnd func()

func (act atEnd) Read([]byte) (int, error) {
	act()
	return 0, io.EOF
}

func TestOwnedTrailersAreRemoved(t *testing.T) {
	const body = `{"query":"{ me }"}`
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		upstream := startRecorded(t, c)
		for major := 1; major <= 3; major++ {
			client, checksum := connect(t, c, major, host), http.Header{"X-Checksum": {"abc"}}
			all := forgedTrailers(major)
			maps.Copy(all, checksum)

			// post sends all the trailers, and announces those that are declared.
			post := func(t *testing.T, target string, declared http.Header) delivery {
				headers, trailer := lines{"Content-Type: application/json", "Te: trailers"}, declared.Clone()
				if target != "/auth/open" {
					headers = append(headers, apiUser)
				}
				request := client.newRequest(t, http.MethodPost, target, headers,
					io.MultiReader(strings.NewReader(body), atEnd(func() { maps.Copy(trailer, all) })))
				request.Trailer = trailer
				got, response := upstream.exchange(t, client, request)
				assert.Equal(t, "0", response.Trailer.Get("Grpc-Status"), target)
				return got
			}

			for name, declared := range map[string]http.Header{"all": all, "the checksum": checksum, "none": {}} {
				t.Run(fmt.Sprintf("http%d, %s declared", major, name), func(t *testing.T) {
					// Caddy alone loses the trailers if none is declared, and their values on HTTP/3.
					isCarried := post(t, "/bare/", declared).trailer.Get("X-Checksum") != ""
					require.True(t, isCarried || len(declared) == 0 || major == 3)

					for _, target := range (lines{
						"/auth/open", "/auth/upload", "/auth/graphql", "/buffered/upload", "/buffered/graphql",
						"/ws/alice/", "/buffered-ws/alice/", "/grpc/call", "/bare/",
					}) {
						got := post(t, target, declared)
						assert.Equal(t, body, got.body, target)
						assert.NotContains(t, fmt.Sprint(got.header), "forged", target)
						if isCarried {
							assert.Equal(t, "abc", got.trailer.Get("X-Checksum"), target)
						}
						got.trailer.Del("X-Checksum")
						assert.Empty(t, got.trailer, target)
					}
				})
			}
		}
	})
}

// Go sends a CONNECT's body bare. An upstream that opens no tunnel would read it as the next
// request, whose headers nobody has checked.
func TestConnectBodyIsFramed(t *testing.T) {
	const body = "GET /second HTTP/1.1\r\nHost: edge.test\r\nX-Authenticated-User: forged\r\n\r\n"
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		upstream := startRecorded(t, c)
		for _, each := range []struct {
			major                  int
			host, protocol, target string
		}{
			{2, host, "", ""},
			{3, host, "", ""},
			{2, "alice.vm.test", "", ""},
			{3, "alice.vm.test", "", ""},
			{3, host, "other", "/auth/upload"},
			{3, host, "other", "/ws/alice/"},
		} {
			t.Run(fmt.Sprintf("http%d to %s%s", each.major, each.host, each.target), func(t *testing.T) {
				client := connect(t, c, each.major, each.host)
				// The wrapper hides the length.
				request := client.newRequest(t, http.MethodConnect, each.target, lines{apiUser}, io.MultiReader(strings.NewReader(body)))
				request.Proto = each.protocol
				got, response := upstream.exchange(t, client, request)
				assert.Equal(t, http.StatusMethodNotAllowed, response.StatusCode)
				assert.Equal(t, body, got.body)
			})
		}
	})
}
