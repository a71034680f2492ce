//go:build slow

package metering

import (
	"compress/gzip"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

const encodeAll = "encode zstd gzip {\nminimum_length 1\nmatch header Content-Type *\n}"

func TestMeteringBesideOtherDirectives(t *testing.T) {
	run(t, func(t *testing.T, s service) {
		auth, passive := h.ChatAuthWith("meter llm", monthly), h.ChatAuthWith("meter llm passive", monthly)

		var wakes atomic.Int32
		controlPlane := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { wakes.Add(1) }))
		t.Cleanup(controlPlane.Close)
		config := h.Config(s.metered(),
			h.SiteBlock("PORT_ENCODE", encodeAll, auth, s.model.Proxy()),
			h.SiteBlock("PORT_ENCODE_LATER", "route {", auth, encodeAll, s.model.Proxy(), "}"),
			h.SiteBlock("PORT_COMPRESSING", encodeAll, s.model.Proxy()+" {\nheader_up Accept-Encoding identity\n}"),
			h.SiteBlock("PORT_COMPRESSED", auth, "reverse_proxy 127.0.0.1:{$PORT_COMPRESSING}"),
			h.SiteBlock("PORT_PASSIVE", encodeAll, passive, s.model.Proxy()),
			h.SiteBlock("PORT_PREFIX", "handle_path /llm/* {", auth, s.model.Proxy(), "}"),
			h.SiteBlock("PORT_ROUTE", "tidepool_route path /ws/<name>", auth, "tidepool_proxy {\nwake "+controlPlane.URL+" 2m\n}"),
			h.SiteBlock("PORT_DOWN", auth, "reverse_proxy 127.0.0.1:{$PORT_CLOSED}"))
		s.Start(t, config)
		s.PutRoute(t, "gpu", h.To(s.model.Address))

		prefixes := map[string]string{
			"PORT": "", "PORT_ENCODE": "", "PORT_ENCODE_LATER": "", "PORT_COMPRESSED": "", "PORT_PREFIX": "/llm", "PORT_ROUTE": "/ws/gpu",
		}
		for port, prefix := range prefixes {
			eachForm(t, port, func(t *testing.T, d h.Dialect, stream bool) {
				u := s.newCaller(t, port)
				u.prefix = prefix
				for _, accepted := range []string{"identity", "gzip", "zstd"} {
					call := s.model.Prepare(h.Script{})
					reply := u.ask(d, stream, call.Option(), h.Header("Accept-Encoding", accepted))
					if asked := reply.Passes().Header.Get("Accept-Encoding"); stream {
						assert.Equal(t, "identity", asked)
					}
					if reply.Header.Get("Content-Encoding") != "zstd" {
						assert.Equal(t, call.SentUnasked(), decoded(t, reply), accepted)
					}
				}
				u.assertUsed(d.Reports(h.UsualTokens).Times(3))
			})
		}

		eachForm(t, "passive", func(t *testing.T, d h.Dialect, stream bool) {
			u, body := s.newCaller(t, "PORT_PASSIVE"), d.Request("Hello.", stream).With("stream_options", h.Object{"include_usage": true})
			for _, accepted := range []string{"identity", "gzip", "zstd"} {
				arrival := u.post(d.Path, body.JSON(), h.Header("Accept-Encoding", accepted)).Passes()
				assert.Equal(t, accepted, arrival.Header.Get("Accept-Encoding"))
			}
			u.assertUsed(d.Reports(h.UsualTokens).Times(3))
		})

		t.Run("a model that cannot be reached costs no tokens", func(t *testing.T) {
			u := s.newCaller(t, "PORT_DOWN")
			u.ask(chat, false).Is(502)
			u.ask(chat, true).Is(502)
			u.port = "PORT"
			u.assertUsed(h.Used{Requests: 2})
		})

		for port, prefix := range prefixes {
			t.Run("a cut/"+port, func(t *testing.T) {
				u, call := s.newCaller(t, port), s.model.Prepare(h.Script{Word: longWord, Endless: true})
				u.prefix = prefix
				u.allow(500)
				reply := u.ask(chat, true, call.Option(), h.Header("Accept-Encoding", "gzip")).Is(200)
				call.AwaitEnd(t)
				assertCut(t, chat, decoded(t, reply), call.Sent())
			})
		}

		for name, meanwhile := range map[string]func(*testing.T){
			"a woken route is charged once": func(*testing.T) {},
			"and so it is after a reload":   func(t *testing.T) { s.Reload(t, config) },
		} {
			t.Run(name, func(t *testing.T) {
				u, call := s.newCaller(t, "PORT_ROUTE"), s.model.Prepare(h.Script{})
				u.prefix = "/ws/gpu"
				s.PutRoute(t, "gpu", h.To(s.model.Address).With("asleep", true))
				replies, before := make(chan *h.Reply, 1), wakes.Load()
				client := u.client().With(call.Option(), h.JSONBody(chat.Request("Hello.", true).JSON()))
				go func() {
					reply, _ := client.Try(t, http.MethodPost, u.prefix+chat.Path)
					replies <- reply
				}()
				h.Await(t, "the call to be held", func() bool { return wakes.Load() > before })
				meanwhile(t)
				s.PutRoute(t, "gpu", h.To(s.model.Address))
				reply := <-replies
				require.NotNil(t, reply)
				assert.Equal(t, call.SentUnasked(), reply.Is(200).Body)
				u.assertUsed(h.UsualTokens.Times(1))
			})
		}
	})
}

func TestMeteringInUnusualSites(t *testing.T) {
	run(t, func(t *testing.T, s service) {
		auth := h.ChatAuthWith("meter llm", monthly)
		const down = "reverse_proxy 127.0.0.1:{$PORT_CLOSED}"
		fallback := down + "\nhandle_errors 502 {\n" + s.model.Proxy() + "\n}"
		twice := func(first, second string) string {
			return "route {\n" + h.ChatAuthWith("keep_credential", first) + h.ChatAuthWith(second, monthly) + s.model.Proxy() + "\n}"
		}
		sites := map[string]string{
			"an error route leads to a second model": auth + fallback,
			"the proxy tries a second model":         auth + down + " " + s.model.Address + " {\nlb_policy round_robin\nlb_retries 3\n}",
			"the proxy buffers":                      auth + s.model.Proxy() + " {\nrequest_buffers 1MB\nresponse_buffers 1MB\n}",
			"the proxy ignores clients that leave":   auth + s.model.Proxy() + " {\nflush_interval -1\n}",
			"forward_auth asks too":                  auth + "forward_auth {$UPSTREAM} {\nuri /\n}\n" + s.model.Proxy(),
			"open requests are limited":              h.ChatAuthWith("meter llm", monthly, "limit open 2 concurrent") + s.model.Proxy(),
			"two blocks meter calls":                 twice("meter llm", "meter llm"),
			"the first meters requests":              twice("meter requests", "meter llm"),
		}
		config := h.Config(s.metered(), h.SiteBlock("PORT_PUBLIC", h.ChatAuthWith("meter llm", "public /*"), fallback))
		for name, directives := range sites {
			config += h.SiteBlock(h.PortFor(name), directives)
		}
		s.Start(t, config)

		t.Run("an error route leads a public call to a second model", func(t *testing.T) {
			s.SiteOn("PORT_PUBLIC").Do(t, http.MethodPost, chat.Path, h.JSONBody(chat.Request("Hello.", false).JSON())).Passes()
			assert.Equal(t, h.UsualTokens.Times(1), s.Used(t, ""))
		})

		for name := range sites {
			t.Run(name, func(t *testing.T) {
				u := s.newCaller(t, h.PortFor(name))
				for _, stream := range []bool{true, false, true, false} {
					call := s.model.Prepare(h.Script{})
					received := u.ask(chat, stream, call.Option()).Is(200).Body
					assert.Equal(t, call.SentUnasked(), received)
				}
				u.port = "PORT"
				u.assertUsed(h.UsualTokens.Times(4))
			})
		}
	})
}

func TestMeteringOverHTTP2(t *testing.T) {
	run(t, func(t *testing.T, s service) {
		s.Start(t, h.GlobalWith("servers {\nprotocols h1 h2c\n}")+s.metered())
		var http1, http2 http.Protocols
		http1.SetHTTP1(true)
		http2.SetUnencryptedHTTP2(true)
		for _, protocols := range []*http.Protocols{&http1, &http2} {
			t.Run(protocols.String()+", with a body of no stated length", func(t *testing.T) {
				u, transport := s.newCaller(t, "PORT"), &http.Transport{Protocols: protocols}
				defer transport.CloseIdleConnections()
				stream := func(call *h.Call) string {
					body := io.NopCloser(strings.NewReader(chat.Request(strings.Repeat(longPrompt, 20), true).With("stream_options", nil).JSON()))
					request, _ := http.NewRequest(http.MethodPost, "http://"+s.Site().Address+chat.Path, body)
					request.Header = http.Header{"Authorization": {"Bearer " + u.token()}, h.ScriptHeader: {call.ID}, "Expect": {"100-continue"}}
					response, err := transport.RoundTrip(request)
					require.NoError(t, err)
					defer func() { _ = response.Body.Close() }()
					received, err := io.ReadAll(response.Body)
					require.NoError(t, err)
					return string(received)
				}
				call, endless := s.model.Prepare(h.Script{}), s.model.Prepare(h.Script{Word: longWord, Endless: true})
				received := stream(call)
				assert.Equal(t, call.SentUnasked(), received)
				u.assertUsed(h.UsualTokens.Times(1))
				received = stream(endless)
				assertCut(t, chat, received, endless.Sent())
			})
		}
	})
}

func decoded(t *testing.T, reply *h.Reply) string {
	t.Helper()
	if reply.Header.Get("Content-Encoding") != "gzip" {
		return reply.Body
	}
	reader, err := gzip.NewReader(strings.NewReader(reply.Body))
	require.NoError(t, err)
	body, err := io.ReadAll(reader)
	require.NoError(t, err)
	return string(body)
}
