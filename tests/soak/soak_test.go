//go:build soak

// Package soak churns a Caddy for minutes on end. `make soak` runs it; CI does not.
package soak

import (
	"context"
	"flag"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

var duration = flag.Duration("soak", 10*time.Minute, "how long to run on each bridge")

const (
	secret      = "a secret that guards only the soak test"
	reloadEvery = 20 * time.Second
	// Go's heap breathes by about this much.
	allowedGrowth = 1.15
)

// The arguments are the option for the engine, and the wake URL.
const template = `{
	tidepool {
		secret "` + secret + `"
		max_limit_keys 50000
		%s
	}
}
:{$PORT} {
	tidepool_route path /ws/<name>
	handle /ws/* {
		tidepool_auth {
			audience svc:<name>
			session
			shared_origin
		}
		tidepool_proxy {
			wake %s
		}
	}
	handle /strict {
		tidepool_auth {
			audience svc:chat
			limit strict 1/d
		}
		respond "{http.auth.user.id}"
	}
	handle {
		tidepool_auth {
			audience svc:chat
			limit flood 1/d soft
		}
		respond "{http.auth.user.id}"
	}
}`

var signer = h.HMAC(secret)

type soak struct {
	*testing.T
	site, api string
	client    *http.Client
	engine    *h.Engine
	upstream  *httptest.Server

	answers, broken, wakes atomic.Int64
}

func TestSoak(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		upstream := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			_, _ = io.WriteString(w, r.Header.Get("X-Authenticated-User"))
		}))
		defer upstream.Close()
		s := &soak{T: t, engine: h.StartEngine(t), upstream: upstream, client: &http.Client{
			Timeout: time.Minute, Transport: &http.Transport{MaxIdleConnsPerHost: 16},
		}}
		controlPlane := httptest.NewServer(http.HandlerFunc(s.wake))
		defer controlPlane.Close()
		caddyfile := fmt.Sprintf(template, s.engine.Option(), controlPlane.URL)
		c.Start(t, caddyfile)
		s.site, s.api = "http://"+c.Site().Address, "http://"+c.Admin().Address+"/tidepool"
		c.API(t, "PUT", "/routes/kept", fmt.Sprintf(`{"upstream":%q}`, c.Upstream.Address)).Is(201)
		socket := c.Site().With(h.Bearer(signer.Sign(h.Claims("keeper", "svc:kept")))).Dial(t, "/ws/kept/")
		s.expect("GET", s.site+"/strict", token("blocked", "svc:chat"), "", 200, "blocked")

		ctx, cancel := context.WithTimeout(t.Context(), *duration)
		defer cancel()
		var workers sync.WaitGroup
		steps := []func(string, int){
			s.newUser, s.newUser, s.badTokens, s.floodBesideBlocked, s.route, s.revocation, s.container, s.sleepingRoute,
		}
		for worker, step := range steps {
			workers.Go(func() {
				for n := 0; ctx.Err() == nil && !t.Failed(); n++ {
					step(fmt.Sprintf("user-%d-%d", worker, n), n)
				}
			})
		}
		var resident []int
		for second := 1; ctx.Err() == nil && !t.Failed(); second++ {
			time.Sleep(time.Second)
			resident = append(resident, c.ResidentBytes(t)>>20)
			if second%int(reloadEvery.Seconds()) == 0 {
				c.Reload(t, caddyfile)
				assert.NoError(t, socket.Echo(), "a reload closed the socket")
			}
		}
		workers.Wait()

		var quarters []int
		for quarter := range slices.Chunk(resident, (len(resident)+3)/4) {
			quarters = append(quarters, slices.Sorted(slices.Values(quarter))[len(quarter)/2])
		}
		t.Logf("%d answers checked, %d wake-ups, %d connections broken; median resident MiB in each quarter: %v",
			s.answers.Load(), s.wakes.Load(), s.broken.Load(), quarters)
		assert.Positive(t, s.wakes.Load())
		require.Positive(t, c.LogCount("max_limit_keys is reached"), "the run was too short to reach the cap")
		assert.LessOrEqual(t, float64(quarters[3]), float64(quarters[1])*allowedGrowth, "memory keeps growing")
		assert.Less(t, s.broken.Load(), s.answers.Load()/1000)
	})
}

func token(user, audience string) string { return signer.Sign(h.Claims(user, audience)) }

func (s *soak) newUser(user string, _ int) {
	own := token(user, "svc:chat")
	for range 2 {
		s.expect("GET", s.site, own, "", 200, user)
	}
}

func (s *soak) badTokens(user string, _ int) {
	s.expect("GET", s.site, token(user, "svc:other"), "", 401, "wrong_audience")
	s.expect("GET", s.site, h.HMAC("another secret").Sign(h.Claims(user, "svc:chat")), "", 401, "bad_signature")
	s.expect("GET", s.site, signer.Sign(h.Claims(user, "svc:chat").With("exp", h.In(-time.Minute))), "", 401, "expired")
}

// Past the cap a new key may be refused too, but the blocked one never passes.
func (s *soak) floodBesideBlocked(user string, _ int) {
	if status, _, ok := s.send("GET", s.site+"/strict", token(user, "svc:chat"), ""); ok {
		assert.Contains(s, []int{200, 429}, status)
	}
	s.expect("GET", s.site+"/strict", token("blocked", "svc:chat"), "", 429, "rate_limited")
}

func (s *soak) revocation(user string, _ int) {
	own := token(user, "svc:chat")
	s.expect("GET", s.site, own, "", 200, user)
	body := fmt.Sprintf(`{"sub":%q,"until":%q}`, user, time.Now().Add(time.Minute).Format(time.RFC3339))
	if s.expect("POST", s.api+"/revocations", "", body, 204, "") {
		s.expect("GET", s.site, own, "", 401, "revoked")
	}
	time.Sleep(100 * time.Millisecond)
}

func (s *soak) expect(method, url, token, body string, wantStatus int, wantText string) bool {
	status, text, ok := s.send(method, url, token, body)
	if isRight := text == wantText || (status != 200 && strings.Contains(text, `"`+wantText+`"`)); ok && (status != wantStatus || !isRight) {
		s.Errorf("%s %s: got %d %q, want %d %q", method, url, status, text, wantStatus, wantText)
	}
	return ok
}

// send reports false if the connection broke, as Caddy lets a few do in a reload.
func (s *soak) send(method, url, token, body string) (status int, text string, ok bool) {
	request, err := http.NewRequest(method, url, strings.NewReader(body))
	require.NoError(s, err)
	if token != "" {
		request.Header.Set("Authorization", "Bearer "+token)
	}
	response, err := s.client.Do(request)
	if err != nil {
		s.broken.Add(1)
		return 0, "", false
	}
	defer func() { _ = response.Body.Close() }()
	content, err := io.ReadAll(response.Body)
	assert.NoError(s, err)
	s.answers.Add(1)
	return response.StatusCode, string(content), true
}
