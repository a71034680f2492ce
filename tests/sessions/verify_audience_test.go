package sessions

import (
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

const audienceHeader = "X-Tidepool-Audience"

// byRequest is a service for forward_auth: it knows of no audience, and lets alice read all but /admin.
func byRequest(w http.ResponseWriter, r *http.Request) {
	if target := r.Header.Get("X-Forwarded-Uri"); r.Header.Get("X-Forwarded-Method") != http.MethodGet || strings.Contains(target, "admin") {
		w.WriteHeader(http.StatusForbidden)
		return
	}
	w.Header().Set("X-Authenticated-User", "alice")
}

func TestAnswersThatNameNoAudience(t *testing.T) {
	suite := verifySuite{h.Suite{Global: h.GlobalSecret}}

	for name, block := range map[string]string{"a fixed audience": verifyAuth("1h"), "no audience": h.Auth(verifySession("1h"))} {
		suite.add("serve one method and URL, under "+name, block, func(t *testing.T, s h.Site, plane *controlPlane) {
			cookie := plane.issue(byRequest)
			s = s.With(cookies(cookie))
			for range 2 {
				s.Get(t, "/home").Passes()
				s.Do(t, http.MethodDelete, "/admin").Refused(401, "wrong_audience")
				s.Do(t, http.MethodDelete, "/home").Refused(401, "wrong_audience")
				s.Get(t, "/admin").Refused(401, "wrong_audience")
				s.Get(t, "/home?as=admin").Refused(401, "wrong_audience")
			}
			assert.Len(t, plane.questionsAbout(cookie), 5, "each is cached for its own request")
		})
	}

	suite.add("and one host", verifyAuth("1h"), func(t *testing.T, s h.Site, plane *controlPlane) {
		s = s.With(cookies(plane.issue(func(w http.ResponseWriter, r *http.Request) {
			if r.Header.Get("X-Forwarded-Host") != "app.test" {
				w.WriteHeader(http.StatusForbidden)
			}
		})))
		s.Get(t, "/", h.Host("app.test")).Passes()
		s.Get(t, "/", h.Host("admin.test")).Refused(401, "wrong_audience")
	})

	suite.add("a refusal locks nobody out of other pages", verifyAuth("1h"), func(t *testing.T, s h.Site, plane *controlPlane) {
		s = s.With(cookies(plane.issue(byRequest)))
		s.Get(t, "/admin").Refused(401, "wrong_audience")
		s.Get(t, "/home").Passes()
	})

	suite.add("requests that overlap share none", verifyAuth("1h"), func(t *testing.T, s h.Site, plane *controlPlane) {
		s = s.With(cookies(plane.issue(func(w http.ResponseWriter, r *http.Request) {
			time.Sleep(100 * time.Millisecond) // so that the requests overlap
			byRequest(w, r)
		})))
		var requests sync.WaitGroup
		for range 4 {
			for path, status := range map[string]int{"/home": 200, "/admin": 401} {
				requests.Go(func() {
					if reply, err := s.Try(t, http.MethodGet, path); assert.NoError(t, err) {
						assert.Equal(t, status, reply.Status, path)
					}
				})
			}
		}
		requests.Wait()
	})

	for name, block := range map[string]string{
		"a placeholder": h.Auth("audience svc:{path.0}", "shared_origin", verifySession("1h")),
		"a route":       "tidepool_route path /<name>\n" + h.Auth("audience svc:<name>", "shared_origin", verifySession("1h")),
	} {
		suite.add("open nothing where the audience is "+name, block, func(t *testing.T, s h.Site, plane *controlPlane) {
			s.Caddy.PutRoute(t, "bob", h.To(s.Caddy.Upstream.Address))
			s.Get(t, "/bob/", cookies(plane.issue(byRequest))).Refused(503, "unavailable")
			s.Caddy.AwaitLog(t, audienceHeader)
			s.Get(t, "/bob/", cookies(plane.issue(status(401)))).Refused(401, "expired")
			s.Get(t, "/bob/", cookies(plane.issue(status(403)))).Refused(401, "wrong_audience")
			s.Get(t, "/bob/", cookies(plane.issue(user("bob", "svc:bob")))).Passes()
		})
	}

	suite.Run(t)
}

func TestAnswersThatNameAnAudience(t *testing.T) {
	suite := verifySuite{h.Suite{Global: h.GlobalSecret}}

	suite.add("serve every method and URL", verifyAuth("1h"), func(t *testing.T, s h.Site, plane *controlPlane) {
		good, refused := plane.issue(user("alice", "svc:app")), plane.issue(user("bob", "svc:other"))
		for i, method := range []string{http.MethodGet, http.MethodPost, http.MethodDelete} {
			s.Do(t, method, fmt.Sprint("/page/", i), cookies(good)).Passes()
			s.Do(t, method, fmt.Sprint("/page/", i), cookies(refused)).Refused(401, "wrong_audience")
		}
		assert.Len(t, plane.questionsAbout(good), 1)
		assert.Len(t, plane.questionsAbout(refused), 1)
	})

	for name, audience := range map[string]string{"fixed": "svc:app", "varying": "svc:{path.0}\nshared_origin"} {
		suite.add("must name the "+name+" one that was asked", h.Auth("audience "+audience, verifySession("1h")), func(t *testing.T, s h.Site, plane *controlPlane) {
			for _, named := range [][]string{{"svc:other"}, {"SVC:APP"}, {"*"}, {"svc:other", "svc:app"}} {
				s.Get(t, "/app/", cookies(plane.issue(passWith(http.Header{audienceHeader: named})))).Refused(503, "unavailable")
			}
			s.Get(t, "/app/", cookies(plane.issue(passWith(http.Header{audienceHeader: {"svc:app"}})))).Passes()
		})
	}

	suite.Run(t)
}
