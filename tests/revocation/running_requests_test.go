package revocation

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

const (
	// drainTime lets a client read what the sockets' buffers held when its request was ended.
	drainTime = time.Second
	// endless is more than any test reads.
	endless = 4 << 30

	withH2C = "{\nservers {\nprotocols h1 h2c\n}\n" + h.GlobalSecret + "}\n"
)

// slowService never finishes a request, and knows which ones it still works on, by their URL.
type slowService struct {
	address string
	working sync.Map
}

func newSlowService(t *testing.T) *slowService {
	service := new(slowService)
	server := httptest.NewServer(service)
	t.Cleanup(server.Close)
	service.address = server.Listener.Addr().String()
	return service
}

func (s *slowService) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	s.working.Store(r.RequestURI, true)
	defer s.working.Delete(r.RequestURI)
	// The server notices a closed connection only once the body is read.
	_, _ = io.Copy(io.Discard, r.Body)
	if r.URL.Path == "/download" {
		w.Header().Set("Content-Length", fmt.Sprint(int64(endless)))
	}
	for ; r.Context().Err() == nil; time.Sleep(10 * time.Millisecond) {
		if r.URL.Path == "/download" || r.URL.Path == "/chunks" {
			_, _ = io.WriteString(w, strings.Repeat("x", 8<<10))
			_ = http.NewResponseController(w).Flush()
		}
	}
}

func (s *slowService) worksOn(target string) bool {
	_, found := s.working.Load(target)
	return found
}

// trickle is a body without end.
type trickle struct{}

func (trickle) Read(p []byte) (int, error) {
	time.Sleep(10 * time.Millisecond)
	return copy(p, "more"), nil
}

// transfer is a request that runs beside the test.
type transfer struct {
	answered, ended chan struct{}
	// whole is true if the client took what it got for a complete, successful reply.
	whole bool
}

func startTransfer(t *testing.T, client *http.Client, method, url, token string, body io.Reader) *transfer {
	request, err := http.NewRequestWithContext(t.Context(), method, url, body)
	require.NoError(t, err)
	request.Header.Set("Authorization", "Bearer "+token)
	request.Header.Set("Accept", "application/json")
	running := &transfer{answered: make(chan struct{}), ended: make(chan struct{})}
	go func() {
		defer close(running.ended)
		response, err := client.Do(request)
		close(running.answered)
		if err != nil {
			return
		}
		defer func() { _ = response.Body.Close() }()
		for ; err == nil; time.Sleep(5 * time.Millisecond) {
			_, err = io.CopyN(io.Discard, response.Body, 256<<10)
		}
		running.whole = err == io.EOF && response.StatusCode == http.StatusOK
	}()
	return running
}

func (r *transfer) endsBy(deadline time.Time) bool {
	select {
	case <-r.ended:
	case <-time.After(time.Until(deadline)):
	}
	select {
	case <-r.ended:
		return true
	default:
		return false
	}
}

func clientsByProtocol(t *testing.T) map[string]*http.Client {
	var h2c http.Protocols
	h2c.SetUnencryptedHTTP2(true)
	// With one connection, a request that goes on shows that its neighbours' end left the connection alone.
	clients := map[string]*http.Client{"http1": {Transport: &http.Transport{}}, "http2": {Transport: &http.Transport{Protocols: &h2c, MaxConnsPerHost: 1}}}
	for _, client := range clients {
		t.Cleanup(client.CloseIdleConnections)
	}
	return clients
}

func writeEndlessFile(t *testing.T, c *h.Caddy) {
	c.WriteFile(t, "www/file", "")
	require.NoError(t, os.Truncate(c.Path("www/file"), endless))
}

func TestAnyRunningRequestEnds(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		service, clients := newSlowService(t), clientsByProtocol(t)
		writeEndlessFile(t, c)
		c.WriteFile(t, "keys.json", h.KeyFile("sk_goes", "sk_stays"))
		c.Start(t, withH2C+"http://:{$PORT} {\n"+h.Auth("audience svc:chat", "api_keys keys.json", "public /chunks")+
			"handle /file {\nfile_server {\nroot www\n}\n}\nhandle {\nreverse_proxy "+service.address+"\n}\n}\n")

		begin := func(label, token string, paths ...string) map[string]*transfer {
			all := map[string]*transfer{}
			for protocol, client := range clients {
				for _, path := range paths {
					target, method, body := path+"?"+protocol+"-"+label, http.MethodGet, io.Reader(nil)
					switch path {
					case "/upload":
						method, body = http.MethodPut, trickle{}
					case "/chunks", "/silent":
						method, body = http.MethodPost, strings.NewReader(`{"stream":true}`)
					}
					all[target] = startTransfer(t, client, method, "http://"+c.Site().Address+target, token, body)
					if path == "/file" {
						<-all[target].answered
					} else {
						h.Await(t, target+" to arrive", func() bool { return service.worksOn(target) })
					}
				}
			}
			return all
		}
		assertCutOff := func(all map[string]*transfer, delay time.Duration) {
			deadline := time.Now().Add(delay + drainTime)
			for target, running := range all {
				if assert.True(t, running.endsBy(deadline), "%s runs on", target) {
					assert.False(t, running.whole, "%s looks complete", target)
					h.Await(t, "the upstream to be released from "+target, func() bool { return !service.worksOn(target) })
				}
			}
		}
		proxied := []string{"/chunks", "/download", "/upload", "/silent"}
		spared, keyed := begin("spared", "sk_stays", proxied...), begin("keyed", "sk_goes", proxied...)
		anonymous := begin("anonymous", "none", "/chunks")

		revoked := begin("revoked", c.MintFor(t, "alice", "svc:chat"), "/download", "/upload", "/silent", "/file")
		c.Revoke(t, "sub", "alice")
		assertCutOff(revoked, h.CloseDelay)

		c.ReplaceFile(t, "keys.json", h.KeyFile("sk_stays"))
		assertCutOff(keyed, h.FileDelay)
		for _, all := range []map[string]*transfer{spared, anonymous} {
			for target, running := range all {
				assert.False(t, running.endsBy(time.Now()), "%s was ended", target)
			}
		}
	})
}

// Its handler is blocked in a write, where no context reaches it.
func TestADownloadThatNobodyReadsEnds(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		writeEndlessFile(t, c)
		c.Start(t, withH2C+"http://:{$PORT} {\nlog\n"+h.Auth("audience svc:chat")+"file_server {\nroot www\n}\n}\n")
		for protocol, client := range clientsByProtocol(t) {
			request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, "http://"+c.Site().Address+"/file?"+protocol, nil)
			require.NoError(t, err)
			request.Header.Set("Authorization", "Bearer "+c.MintFor(t, "alice", "svc:chat"))
			response, err := client.Do(request)
			require.NoError(t, err)
			t.Cleanup(func() { _ = response.Body.Close() })
			require.Equal(t, http.StatusOK, response.StatusCode)
		}

		c.Revoke(t, "sub", "alice")
		assert.Eventually(t, func() bool { return c.LogCount("/file?http1") > 0 && c.LogCount("/file?http2") > 0 },
			h.CloseDelay+drainTime, 10*time.Millisecond, "a request is logged when it ends")
	})
}

func TestAReloadEndsWhatItWouldRefuse(t *testing.T) {
	const audience, ownSecret = "audience svc:chat", `secret "the block's own ` + h.Secret + `"`
	const stacked = audience + "\nkeep_credential\n}\ntidepool_auth {\n" + audience
	issuerKey := h.NewNamedKey("one")
	token := h.Signed(h.Chat("alice").With("scope", "read").With("team", "red"))
	cases := []struct {
		name, before, after string
		credential          h.Option
		ends                bool
	}{
		{"the secret", audience, audience + "\n" + ownSecret, token, true},
		{"the public key", audience + "\npublic_key issuer.pem", audience, issuerKey.Bearer(h.Chat("alice")), true},
		{"the audience", audience, "audience svc:other", token, true},
		{"an issuer", audience, audience + "\nissuer https://id.example.test", token, true},
		{"a scope", audience, audience + "\nrequire_scope write", token, true},
		{"a claim", audience, audience + "\nrequire_claim team blue", token, true},
		{"a line of the map", audience + "\nallow GET /* read", audience + "\nallow GET /* write", token, true},
		{"the key file", audience + "\napi_keys keys.json", audience, h.APIKey("sk_ci"), true},
		{"a key's scope", "api_keys keys.json", "api_keys keys.json\nrequire_scope write", h.APIKey("sk_ci"), true},
		{"the admin token", "admin_token " + h.AdminToken, "admin_token another-" + h.AdminToken, h.Bearer(h.AdminToken), true},

		{"a second block", audience, stacked + "\nrequire_scope write", token, true},
		{"the second of two blocks", stacked, stacked + "\nrequire_scope write", token, true},

		{"nothing", audience, audience, token, false},
		{"nothing in two blocks", stacked, stacked, token, false},
		{"a block fewer", stacked, audience, token, false},
		{"a further secret", audience, audience + "\n" + ownSecret + "\nsecret \"" + h.Secret + `"`, token, false},
		{"a further audience", audience, "audience svc:other svc:chat", token, false},
		{"rules that it meets", audience, audience + "\nrequire_scope read\nrequire_claim team red\nallow GET /* read", token, false},
		{"a limit", audience, audience + "\nlimit tight 1/h", token, false},
		{"a copy of the key file", "api_keys keys.json", "api_keys copy.json", h.APIKey("sk_ci"), false},
		{"rules beside the admin token", "admin_token " + h.AdminToken, "admin_token " + h.AdminToken + "\nrequire_scope write", h.Bearer(h.AdminToken), false},
	}
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.WriteFile(t, "issuer.pem", issuerKey.PEM())
		c.WriteFile(t, "keys.json", h.KeyFile("sk_ci"))
		c.WriteFile(t, "copy.json", h.KeyFile("sk_ci"))
		site := func(index int, lines string) string {
			return "http://:{$" + h.PortFor(index) + "} {\n" + h.Auth(lines) + "reverse_proxy {$UPSTREAM} {\nstream_close_delay 1h\n}\n}\n"
		}
		var before, after []string
		for index, each := range cases {
			before, after = append(before, site(index, each.before)), append(after, site(index, each.after))
		}
		c.Start(t, h.Config(before...))
		var open []h.Connections
		for index, each := range cases {
			s := c.SiteOn(h.PortFor(index)).With(each.credential)
			open = append(open, h.Connections{Sockets: map[string]*h.Socket{"socket": s.Dial(t, "/")}, Streams: map[string]*h.Stream{"stream": s.Stream(t, "/stream")}})
		}

		require.Error(t, c.TryReload(t, h.Config(append(after, h.Service("PORT", h.Auth("api_keys absent.json")))...)))
		for _, all := range open {
			all.AssertOpen(t)
		}

		c.Reload(t, h.Config(after...))
		for index, each := range cases {
			t.Run(each.name, func(t *testing.T) {
				if each.ends {
					open[index].AssertEndWithin(t, h.CloseDelay)
				} else {
					open[index].AssertOpen(t)
				}
			})
		}
	})
}

func TestWatchingARequestLeavesItAlone(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		logout := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			_, _ = c.Admin().Try(t, http.MethodPost, "/tidepool/revocations", h.Body("application/json", `{"sub":"bob"}`))
			_, _ = io.WriteString(w, "goodbye")
		}))
		t.Cleanup(logout.Close)
		c.Start(t, h.Config(h.Service("PORT", h.Auth("audience svc:chat")+
			"respond /echo {http.request.body}\n"+
			"request_header /copy X-Body {http.request.body}\n"+
			"rewrite /old /new\n"+"handle /new {\nrespond {http.request.uri.path}\n}\n"+
			"reverse_proxy /logout "+logout.Listener.Addr().String())))
		site := c.Site().With(h.Signed(h.Chat("alice")), h.Body("text/plain", "the body"))

		assert.Equal(t, "the body", site.Do(t, http.MethodPost, "/echo").Is(200).Body)
		arrival := site.Do(t, http.MethodPost, "/copy").Passes()
		assert.Equal(t, []string{"the body", "the body"}, []string{arrival.Header.Get("X-Body"), string(arrival.Body)})
		assert.Equal(t, "/new", site.Do(t, http.MethodPost, "/old").Is(200).Body)

		t.Log("a call that revokes its own token gets its reply")
		bob := c.Site().With(h.Signed(h.Chat("bob")))
		assert.Equal(t, "goodbye", bob.Do(t, http.MethodPost, "/logout").Is(200).Body)
		bob.Get(t, "/").Refused(401, "revoked")
	})
}
