//go:build slow

package protocols

import (
	"bufio"
	"crypto/rand"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

// Far below any time-out that could end a stream in the product's place.
const closingTime = 5 * time.Second

// socket is a WebSocket: an upgrade on HTTP/1.1, and an extended CONNECT on HTTP/2 and 3.
type socket struct {
	*http.Response
	toServer io.Writer
}

func (c client) dial(t *testing.T, target string, lines ...string) socket {
	t.Helper()
	lines = append(lines, "Sec-WebSocket-Version: 13")
	if c.major == 1 {
		response := c.get(t, target, append(lines, "Connection: Upgrade", "Upgrade: websocket", "Sec-WebSocket-Key: dGlkZXBvb2wgaGFybmVzcw==")...)
		writer, _ := response.Body.(io.Writer)
		return socket{response, writer}
	}
	body, writer := io.Pipe()
	request := c.newRequest(t, http.MethodConnect, target, lines, body)
	if c.major == 2 {
		request.Header.Set(":protocol", "websocket")
	} else {
		request.Proto = "websocket"
	}
	response := c.open(t, request)
	t.Cleanup(func() { _ = writer.Close() })
	return socket{response, writer}
}

// echo sends one short text frame, under a mask of zeros, and expects it back.
func (s socket) echo(t *testing.T) socket {
	t.Helper()
	require.Less(t, s.StatusCode, 300)
	const finalText, masked = 0x81, 0x80
	text := rand.Text()
	_, err := s.toServer.Write(append([]byte{finalText, masked | byte(len(text)), 0, 0, 0, 0}, text...))
	require.NoError(t, err)
	frame := make([]byte, 2+len(text))
	_, err = io.ReadFull(s.Body, frame)
	require.NoError(t, err)
	require.Equal(t, text, string(frame[2:]))
	return s
}

// events is the upstream's endless stream, which numbers an event every 20 ms.
type events struct {
	*bufio.Reader
	opened time.Time
}

func (c client) listen(t *testing.T, target string, lines ...string) events {
	t.Helper()
	opened := time.Now()
	response := c.get(t, target, append(lines, "Accept: text/event-stream")...)
	require.Equal(t, http.StatusOK, response.StatusCode)
	return events{bufio.NewReader(response.Body), opened}
}

// flow reads past all that may have been buffered.
func (e events) flow(t *testing.T) {
	t.Helper()
	for fresh := fmt.Sprintf("data: %d\n", time.Since(e.opened)/(20*time.Millisecond)+1); ; {
		line, err := e.ReadString('\n')
		require.NoError(t, err)
		if line == fresh {
			return
		}
	}
}

func assertEnds(t *testing.T, bodies ...io.Reader) {
	t.Helper()
	for i, body := range bodies {
		ended := make(chan struct{})
		go func() {
			_, _ = io.Copy(io.Discard, body)
			close(ended)
		}()
		select {
		case <-ended:
		case <-time.After(closingTime):
			t.Errorf("body %d is still open", i)
		}
	}
}

// eachProtocol gives every protocol a client, and a word that makes its users and routes its own.
func eachProtocol(t *testing.T, test func(t *testing.T, c *h.Caddy, client client, own string)) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		start(t, c, c.Upstream.Address)
		for major := 1; major <= 3; major++ {
			own := fmt.Sprint("http", major)
			t.Run(own, func(t *testing.T) { test(t, c, connect(t, c, major, host), own) })
		}
	})
}

func TestWebSocketsByProtocol(t *testing.T) {
	eachProtocol(t, func(t *testing.T, c *h.Caddy, client client, own string) {
		c.PutRoute(t, own, h.To(c.Upstream.Address))
		route, token := "/ws/"+own, sign(h.Claims("alice", "svc:"+own))
		cookie := "Cookie: " + client.get(t, "/app/?token="+sign(h.Claims("alice", "app")), "Accept: text/html").Cookies()[0].String()
		cookie, _, _ = strings.Cut(cookie, ";")
		const offer = "Sec-WebSocket-Protocol: "

		t.Run("every source opens one", func(t *testing.T) {
			client.dial(t, route+"/", "Authorization: Bearer "+token).echo(t)
			client.dial(t, route+"/?token="+token).echo(t)
			client.dial(t, "/app/", cookie, "Origin: https://"+host).echo(t)
		})

		t.Run("the reply names the right subprotocol", func(t *testing.T) {
			for offered, chosen := range map[string]string{token: token, token + ", chat": "chat"} {
				assert.Equal(t, []string{chosen}, client.dial(t, route+"/", offer+offered).echo(t).Header.Values("Sec-WebSocket-Protocol"))
			}
		})

		t.Run("the bare prefix is not redirected", func(t *testing.T) {
			client.dial(t, route, offer+token).echo(t)
		})

		t.Run("the scope map reads it as a GET", func(t *testing.T) {
			client.dial(t, "/api/feed", apiUser).echo(t)
		})

		t.Run("refusals", func(t *testing.T) {
			for _, r := range []struct {
				target string
				lines  lines
				status int
				code   string
			}{
				{route + "/", nil, 401, "missing"},
				{route + "/", lines{owner}, 401, "wrong_audience"},
				{route + "/../alice/", lines{offer + token}, 400, "bad_path"},
				{"/app/", lines{"Accept: text/html"}, 401, "missing"},
				{"/app/", lines{cookie, "Origin: https://other.test"}, 403, "cross_origin"},
				{"/api/admin/feed", lines{apiUser}, 403, "insufficient_scope"},
				{"/api/graphql", lines{apiUser}, 403, "insufficient_scope"},
			} {
				refusal := client.dial(t, r.target, r.lines...)
				require.Equal(t, r.status, refusal.StatusCode, r.target)
				body, err := io.ReadAll(refusal.Body)
				require.NoError(t, err)
				assert.Contains(t, string(body), `"code":"`+r.code+`"`, r.target)
			}
		})

		t.Run("its bytes are counted", func(t *testing.T) {
			before := c.Route(t, own)
			client.dial(t, route+"/", offer+token).echo(t)
			h.Await(t, "one frame each way", func() bool {
				after := c.Route(t, own)
				return after.BytesIn-before.BytesIn == 32 && after.BytesOut-before.BytesOut == 28
			})
		})
	})
}

func TestClosingSparesOtherStreams(t *testing.T) {
	eachProtocol(t, func(t *testing.T, c *h.Caddy, client client, own string) {
		c.PutRoute(t, own, h.To(c.Upstream.Address))
		route, bystander := "/ws/"+own, bearer(h.Claims("bystander", "svc:"+own))
		otherSocket, otherEvents := client.dial(t, route+"/", bystander), client.listen(t, route+"/stream", bystander)
		// A name that was deleted within this second takes only a minted token.
		mintedFor := func(name string) string {
			return "Authorization: Bearer " + strings.TrimSpace(c.CLI(t, "mint", "--sub", "bystander", "--aud", "svc:"+name).Succeeds())
		}
		run := func(name string, test func(*testing.T)) {
			t.Run(name, func(t *testing.T) {
				test(t)
				otherSocket.echo(t)
				otherEvents.flow(t)
				assert.Equal(t, 200, client.get(t, route+"/", bystander).StatusCode)
			})
		}

		run("a revocation", func(t *testing.T) {
			routed, proxied := bearer(h.Claims(own, "svc:"+own)), bearer(h.Claims(own, "api"))
			bodies := []io.Reader{
				client.dial(t, route+"/", routed).echo(t).Body, client.listen(t, route+"/stream", routed),
				client.dial(t, "/api/feed", proxied).echo(t).Body, client.listen(t, "/api/stream", proxied),
			}
			c.API(t, "POST", "/revocations", h.Object{"sub": own}.JSON()).Is(204)
			assertEnds(t, bodies...)
			assert.Equal(t, 401, client.get(t, route+"/", routed).StatusCode)
		})

		run("a route's deletion", func(t *testing.T) {
			c.PutRoute(t, "doomed", h.To(c.Upstream.Address))
			user := mintedFor("doomed")
			bodies := []io.Reader{client.dial(t, "/ws/doomed/", user).echo(t).Body, client.listen(t, "/ws/doomed/stream", user)}
			c.DeleteRoute(t, "doomed")
			assertEnds(t, bodies...)
			assert.Equal(t, 404, client.get(t, "/ws/doomed/", user).StatusCode)
		})

		for name, open := range map[string]func(*testing.T, string){
			"a reply that is not read":  func(t *testing.T, user string) { client.get(t, "/ws/flood/", user) },
			"a socket that is not read": func(t *testing.T, user string) { client.dial(t, "/ws/flood/", user) },
		} {
			run("a deletion under "+name, func(t *testing.T) {
				c.PutRoute(t, "flood", h.To(newFlood(t)))
				open(t, mintedFor("flood"))
				var sent int
				h.Await(t, "the flood to stall", func() bool {
					time.Sleep(100 * time.Millisecond)
					earlier := sent
					sent = c.Route(t, "flood").BytesOut
					return sent > 0 && sent == earlier
				})
				c.DeleteRoute(t, "flood")
				deleted := time.Now()
				h.Await(t, "only the bystander's two to be open", func() bool {
					var status struct{ Counts struct{ Connections int } }
					c.API(t, "GET", "/status", "").Is(200).Decode(&status)
					return status.Counts.Connections == 2
				})
				assert.Less(t, time.Since(deleted), closingTime)
			})
		}

		run("an expiry", func(t *testing.T) {
			expiry := h.In(2 * time.Second)
			user := bearer(h.Claims("brief", "svc:"+own).With("exp", expiry))
			assertEnds(t, client.dial(t, route+"/", user).echo(t).Body, client.listen(t, route+"/stream", user))
			assert.GreaterOrEqual(t, time.Now().Unix(), expiry)
		})
	})
}

func TestSocketsOutliveAReload(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		start(t, c, c.Upstream.Address)
		c.PutRoute(t, "alice", h.To(c.Upstream.Address))
		var sockets []socket
		for major := 1; major <= 3; major++ {
			sockets = append(sockets, connect(t, c, major, host).dial(t, "/ws/alice/", owner).echo(t))
		}
		c.Reload(t, caddyfile)
		for i, each := range sockets {
			t.Run(fmt.Sprint("http", i+1), func(t *testing.T) {
				assert.Equal(t, 200, connect(t, c, i+1, host).get(t, "/ws/alice/", owner).StatusCode)
				each.echo(t)
			})
		}
		c.DeleteRoute(t, "alice")
		for _, each := range sockets {
			assertEnds(t, each.Body)
		}
	})
}
