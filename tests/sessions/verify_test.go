package sessions

import (
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

type verifySuite struct{ h.Suite }

func (v *verifySuite) add(name, directives string, test func(*testing.T, h.Site, *controlPlane)) {
	v.Case(name, directives, func(t *testing.T, s h.Site) { test(t, s, newControlPlane(t, s.Caddy)) })
}

func TestVerify(t *testing.T) {
	suite := verifySuite{h.Suite{Global: h.GlobalSecret}}

	suite.add("the question has the cookie and no other credential", verifyAuth("1h"), func(t *testing.T, s h.Site, plane *controlPlane) {
		cookie := plane.issue(passWith(http.Header{"X-Authenticated-User": {"alice"}, "X-Authenticated-Scopes": {"read, write"}}))
		arrival := s.Do(t, http.MethodPost, "/a?x=1&token=own", h.Host("app.test"), cookies("theme=dark", cookie), h.Body("text/plain", "body"),
			h.Bearer("own"), h.Header("X-Tidepool-Audience", "svc:forged"), h.Header("X-Authenticated-User", "root"), h.ForwardedFor("192.0.2.1")).Passes()
		assert.Equal(t, "alice", arrival.User())
		assert.Equal(t, "read,write", arrival.Header.Get("X-Authenticated-Scopes"))
		assert.Equal(t, "session", arrival.Header.Get("X-Authenticated-Method"))
		assert.Equal(t, "theme=dark", arrival.Header.Get("Cookie"))
		assert.Equal(t, "body", string(arrival.Body))

		questions := plane.questionsAbout(cookie)
		require.Len(t, questions, 1)
		assert.Equal(t, "GET /verify?v=1", questions[0].Method+" "+questions[0].RequestURI)
		header := questions[0].Header.Clone()
		header.Del("User-Agent")
		header.Del("Accept-Encoding")
		assert.Equal(t, http.Header{
			"Cookie": {cookie}, "X-Tidepool-Audience": {"svc:app"}, "X-Forwarded-Method": {"POST"}, "X-Forwarded-Uri": {"/a?x=1"},
			"X-Forwarded-For": {"127.0.0.1"}, "X-Forwarded-Host": {"app.test"}, "X-Forwarded-Proto": {"http"},
		}, header)
	})

	suite.add("with no cookie, or a good token, nothing is asked", verifyAuth("1h"), func(t *testing.T, s h.Site, plane *controlPlane) {
		s.Get(t, "/").Refused(401, "missing")
		s.Get(t, "/", cookies("sid="+strings.Repeat("x", 4097))).Is(401).Blocked()
		reply := s.Get(t, "/?token="+link("bob", "svc:app"), h.Navigation, cookies("sid=stale"))
		assert.Equal(t, "bob", reply.Passes().User())
		assert.Empty(t, reply.Header.Values("Set-Cookie"))
		assert.Empty(t, plane.questionsAbout(""))
	})

	suite.add("refusals are cached", verifyAuth("1h"), func(t *testing.T, s h.Site, plane *controlPlane) {
		for answer, code := range map[int]string{400: "expired", 401: "expired", 403: "wrong_audience", 404: "wrong_audience"} {
			cookie := plane.issue(status(answer))
			s.Get(t, "/", cookies(cookie)).Refused(401, code)
			s.Get(t, "/", cookies(cookie)).Refused(401, code)
			assert.Len(t, plane.questionsAbout(cookie), 1, answer)
		}
	})

	suite.add("only a user who is logged out goes to the login page", verifyAuth("1h", "login_url /login"), func(t *testing.T, s h.Site, plane *controlPlane) {
		s.Get(t, "/", h.Navigation, cookies(plane.issue(status(401)))).Is(302)
		s.Get(t, "/", h.Navigation, cookies(plane.issue(status(403)))).Refused(401, "wrong_audience")
	})

	suite.add("failures are not", verifyAuth("1h", "login_url /login"), func(t *testing.T, s h.Site, plane *controlPlane) {
		for _, answer := range []int{408, 429, 500, 503} {
			cookie := plane.issue(status(answer))
			s.Get(t, "/", h.Navigation, cookies(cookie)).Refused(503, "unavailable")
			plane.set(cookie, user("alice"))
			assert.Equal(t, 200, s.Get(t, "/", cookies(cookie)).Status, "after a %d", answer)
		}
	})

	suite.add("a redirect is a refusal", verifyAuth("1h"), func(t *testing.T, s h.Site, plane *controlPlane) {
		cookie := plane.issue(func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path != "/login" {
				http.Redirect(w, r, "/login", http.StatusFound)
			}
		})
		assert.Empty(t, s.Get(t, "/", cookies(cookie)).Refused(401, "expired").Header.Get("Location"))
	})

	suite.add("an answer cannot name the admin, or two users", verifyAuth("1h"), func(t *testing.T, s h.Site, plane *controlPlane) {
		for _, users := range [][]string{{"tidepool:admin"}, {"alice", "bob"}} {
			s.Get(t, "/", cookies(plane.issue(passWith(http.Header{"X-Authenticated-User": users})))).Refused(401, "malformed")
		}
	})

	suite.add("the answer's scopes are held to the rules", verifyAuth("1h", "require_scope ide"), func(t *testing.T, s h.Site, plane *controlPlane) {
		s.Get(t, "/", cookies(plane.issue(user("alice")))).Refused(403, "insufficient_scope")
		s.Get(t, "/", cookies(plane.issue(passWith(http.Header{"X-Authenticated-Scopes": {"ide"}})))).Passes()
	})

	byPath := h.Auth("audience svc:{path.0}", "shared_origin", verifySession("1h"))
	suite.add("answers are cached by cookie and audience", byPath, func(t *testing.T, s h.Site, plane *controlPlane) {
		alice, bob := plane.issue(user("alice", "svc:alice")), plane.issue(user("bob", "svc:bob"))
		for i := range 3 {
			assert.Equal(t, "alice", s.Get(t, fmt.Sprint("/alice/", i), cookies(alice, fmt.Sprint("other=", i))).Passes().User())
			assert.Equal(t, "bob", s.Get(t, "/bob/", cookies(bob)).Passes().User())
			s.Get(t, "/bob/", cookies(alice)).Refused(401, "wrong_audience")
		}
		assert.Len(t, plane.questionsAbout(alice), 2)
		assert.Len(t, plane.questionsAbout(bob), 1)
		s.Get(t, "/", cookies(alice)).Refused(401, "wrong_audience")
	})

	otherURL := "handle /other {\n" + h.Auth("audience svc:app", "session sid {\nverify http://127.0.0.1:{$PORT_PLANE}/other 1h\n}") + toUpstream + "\n}\n" +
		"handle {\n" + verifyAuth("1h") + toUpstream + "\n}"
	suite.add("and by URL", otherURL, func(t *testing.T, s h.Site, plane *controlPlane) {
		cookie := cookies(plane.issue(func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path == "/other" {
				w.WriteHeader(http.StatusUnauthorized)
			}
		}))
		s.Get(t, "/", cookie).Passes()
		s.Get(t, "/other", cookie).Refused(401, "expired")
	})

	suite.add("a cached cookie is no token", verifyAuth("1h"), func(t *testing.T, s h.Site, plane *controlPlane) {
		cookie := plane.issue(user("alice"))
		s.Get(t, "/", cookies(cookie)).Passes()
		value := strings.TrimPrefix(cookie, "sid=")
		s.Get(t, "/", h.Bearer(value)).Refused(401, "malformed")
		s.Get(t, "/?token="+value+"%00svc:app").Refused(401, "malformed")
	})

	suite.add("concurrent questions are asked once", verifyAuth("1h"), func(t *testing.T, s h.Site, plane *controlPlane) {
		cookie := plane.issue(func(w http.ResponseWriter, r *http.Request) {
			time.Sleep(500 * time.Millisecond) // so that the requests overlap
			user("alice")(w, r)
		})
		var requests sync.WaitGroup
		for range 40 {
			requests.Go(func() {
				if reply, err := s.Try(t, http.MethodGet, "/", cookies(cookie)); assert.NoError(t, err) {
					assert.Equal(t, 200, reply.Status)
				}
			})
		}
		requests.Wait()
		assert.Len(t, plane.questionsAbout(cookie), 1)
	})

	suite.add("with a cache time of 0s each request asks", verifyAuth("0s"), func(t *testing.T, s h.Site, plane *controlPlane) {
		cookie := plane.issue(user("alice"))
		s.Get(t, "/", cookies(cookie)).Passes()
		plane.logOut(cookie)
		s.Get(t, "/", cookies(cookie)).Refused(401, "expired")
	})

	suite.add("planted cookies lock nobody out", verifyAuth("1h"), func(t *testing.T, s h.Site, plane *controlPlane) {
		cookie, crashing := plane.issue(user("alice")), plane.issue(status(500))
		var planted []string
		for i := range 50 {
			planted = append(planted, fmt.Sprint("sid=planted-", i))
		}
		for _, header := range []h.Option{cookies(append(planted, cookie)...), cookies(crashing, "sid=\xff\"", "sid=a\tb", cookie, "sid=later")} {
			arrival := s.Get(t, "/", header).Passes()
			assert.Equal(t, "alice", arrival.User())
			assert.NotContains(t, arrival.Header, "Cookie")
		}
		assert.LessOrEqual(t, len(plane.questionsAbout("sid=planted-")), 8)
	})

	// Most frameworks read the first cookie of a name, and browsers send the planted one first.
	suite.add("nor do they reach the control plane's pages", verifyAuth("1h", "keep_credential"), func(t *testing.T, s h.Site, plane *controlPlane) {
		cookie := plane.issue(user("alice"))
		assert.Equal(t, cookie, s.Get(t, "/", cookies("sid=planted", cookie)).Passes().Header.Get("Cookie"))
	})

	suite.add("limit_failures bounds the questions", verifyAuth("1h", "limit_failures 3/h"), func(t *testing.T, s h.Site, plane *controlPlane) {
		cookie := plane.issue(user("alice"))
		s.Get(t, "/", cookies(cookie)).Passes()
		for i := range 10 {
			s.Get(t, "/", cookies(fmt.Sprint("sid=guess-", i))).Blocked()
		}
		assert.Len(t, plane.questionsAbout("sid=guess-"), 3)
		s.Get(t, "/", cookies("sid=planted", cookie)).Passes()
	})

	suite.add("revoking a subject", verifyAuth("1h"), func(t *testing.T, s h.Site, plane *controlPlane) {
		since := func(offset time.Duration) h.Option {
			return cookies(plane.issue(passWith(http.Header{"X-Authenticated-User": {"eve"}, "X-Tidepool-Issued-At": {fmt.Sprint(h.In(offset))}})))
		}
		undated, earlier := cookies(plane.issue(user("eve"))), since(-time.Minute)
		socket := s.With(undated).Dial(t, "/")
		s.Caddy.Revoke(t, "sub", "eve")
		assert.True(t, socket.EndsBy(time.Now().Add(slack)), "the socket stayed open")
		s.Get(t, "/", undated).Refused(401, "revoked")
		s.Get(t, "/", earlier).Refused(401, "revoked")
		s.Get(t, "/", since(2*time.Second)).Passes()
	})

	suite.add("revoking an audience", byPath, func(t *testing.T, s h.Site, plane *controlPlane) {
		earlier := cookies(plane.issue(user("alice")))
		socket := s.With(earlier).Dial(t, "/reused/")
		s.Caddy.Revoke(t, "aud", "svc:reused")
		assert.True(t, socket.EndsBy(time.Now().Add(slack)), "the socket stayed open")
		s.Get(t, "/reused/", earlier).Refused(401, "revoked")
		s.Get(t, "/reused/", cookies(plane.issue(user("bob")))).Passes()
	})

	suite.Run(t)
}

func TestLogout(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		const cacheTime = time.Second
		plane := newControlPlane(t, c)
		config := h.SiteBlock("PORT", workspaces(verifySession("1s"), "path /ws/<name>")) + h.SiteBlock("PORT_PLAIN", verifyAuth("1s"), toUpstream)
		c.Start(t, config)
		c.PutRoute(t, "alice", h.To(c.Upstream.Address))
		leaving := plane.issue(user("alice"))
		s, staying := c.Site().With(cookies(leaving)), c.Site().With(cookies(plane.issue(user("alice"))))

		fromOldConfig := s.Dial(t, "/ws/alice/")
		c.Reload(t, config)
		sockets := map[string]*h.Socket{
			"opened before a reload": fromOldConfig,
			"routed":                 s.Dial(t, "/ws/alice/"),
			"behind reverse_proxy":   c.SiteOn("PORT_PLAIN").With(cookies(leaving)).Dial(t, "/"),
		}
		stream, otherSocket := s.Stream(t, "/ws/alice/stream"), staying.Dial(t, "/ws/alice/")

		asked := len(plane.questionsAbout(leaving))
		h.Await(t, "the open sockets to be asked about", func() bool { return len(plane.questionsAbout(leaving)) >= asked+4 })
		for name, socket := range sockets {
			require.NoError(t, socket.Echo(), name)
		}

		plane.logOut(leaving)
		deadline := time.Now().Add(cacheTime)
		for name, socket := range sockets {
			assert.True(t, socket.EndsBy(deadline.Add(slack)), name)
		}
		assert.True(t, stream.EndsBy(deadline.Add(slack)), "the stream stayed open")
		time.Sleep(time.Until(deadline))
		s.Get(t, "/ws/alice/").Refused(401, "expired")
		assert.NoError(t, otherSocket.Echo())
	})
}

func TestSessionServiceOutage(t *testing.T) {
	suite := verifySuite{h.Suite{Global: h.GlobalSecret}}

	suite.add("it is down", verifyAuth("1s", "public /health"), func(t *testing.T, s h.Site, plane *controlPlane) {
		cookie := cookies(plane.issue(user("alice")))
		socket := s.With(cookie).Dial(t, "/")
		require.NoError(t, plane.server.Close())

		assert.True(t, socket.EndsBy(time.Now().Add(time.Second+slack)), "the socket stayed open")
		s.Get(t, "/", cookie).Refused(503, "unavailable")
		s.Get(t, "/", cookie, h.Bearer(link("bob", "svc:app"))).Passes()
		assert.Empty(t, s.Get(t, "/health", cookie).Passes().User())

		plane.listen(t, s.Caddy)
		s.Get(t, "/", cookie).Passes()
	})

	suite.add("it hangs", verifyAuth("1h"), func(t *testing.T, s h.Site, plane *controlPlane) {
		cookie := plane.issue(func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() })
		asked := time.Now()
		s.Get(t, "/", cookies(cookie)).Refused(503, "unavailable")
		assert.WithinRange(t, time.Now(), asked.Add(3*time.Second), asked.Add(3*time.Second+slack))
	})

	suite.Run(t)
}

func TestVerifyCacheIsBounded(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		plane := newControlPlane(t, c)
		c.Start(t, h.SiteBlock("PORT", verifyAuth("1h"), toUpstream))
		// The cache keeps such headers, so 800 of these answers are more than its 16 MiB.
		large := func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("X-Authenticated-Scopes", strings.Repeat("x", 24<<10))
			w.WriteHeader(http.StatusUnauthorized)
		}
		first := plane.issue(large)
		c.Site().Get(t, "/", cookies(first)).Is(401)
		for range 100 {
			var batch []string
			for range 8 {
				batch = append(batch, plane.issue(large))
			}
			c.Site().Get(t, "/", cookies(batch...)).Is(401)
		}
		c.Site().Get(t, "/", cookies(first)).Is(401)
		assert.Len(t, plane.questionsAbout(first), 2)
	})
}
