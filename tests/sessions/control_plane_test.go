package sessions

import (
	"crypto/rand"
	"maps"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"

	h "tidepool.test/auth/tests/harness"
)

// verifyAuth is a block for svc:app that asks the [controlPlane] about the cookie sid.
func verifyAuth(cacheTime string, lines ...string) string {
	return h.Auth(append([]string{"audience svc:app", verifySession(cacheTime)}, lines...)...)
}

func verifySession(cacheTime string) string {
	return "session sid {\nverify http://127.0.0.1:{$PORT_PLANE}/verify?v=1 " + cacheTime + "\n}"
}

// controlPlane has opaque cookies of its own, and records the questions about them.
type controlPlane struct {
	server *http.Server

	mutex     sync.Mutex
	answers   map[string]http.HandlerFunc
	questions []*http.Request
}

func newControlPlane(t *testing.T, c *h.Caddy) *controlPlane {
	plane := &controlPlane{answers: map[string]http.HandlerFunc{}}
	plane.listen(t, c)
	return plane
}

func (p *controlPlane) listen(t *testing.T, c *h.Caddy) {
	p.server = serveOn(t, c, "PORT_PLANE", p)
}

func (p *controlPlane) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	p.mutex.Lock()
	p.questions = append(p.questions, r)
	answer := p.answers[r.Header.Get("Cookie")]
	p.mutex.Unlock()
	if answer == nil {
		answer = status(http.StatusUnauthorized)
	}
	answer(w, r)
}

// issue returns a new cookie, as NAME=VALUE, about which the control plane gives this answer.
func (p *controlPlane) issue(answer http.HandlerFunc) string {
	cookie := "sid=" + rand.Text()
	p.set(cookie, answer)
	return cookie
}

func (p *controlPlane) set(cookie string, answer http.HandlerFunc) {
	p.mutex.Lock()
	defer p.mutex.Unlock()
	p.answers[cookie] = answer
}

func (p *controlPlane) logOut(cookie string) {
	p.set(cookie, nil)
}

func (p *controlPlane) questionsAbout(cookie string) []*http.Request {
	p.mutex.Lock()
	defer p.mutex.Unlock()
	return slices.DeleteFunc(slices.Clone(p.questions), func(r *http.Request) bool {
		return !strings.HasPrefix(r.Header.Get("Cookie"), cookie)
	})
}

func status(code int) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(code) }
}

func passWith(header http.Header) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) { maps.Copy(w.Header(), header) }
}

// user may open these audiences, or with none named, all.
func user(name string, audiences ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		audience := r.Header.Get(audienceHeader)
		w.Header().Set(audienceHeader, audience)
		if len(audiences) > 0 && !slices.Contains(audiences, audience) {
			w.WriteHeader(http.StatusForbidden)
			return
		}
		w.Header().Set("X-Authenticated-User", name)
	}
}
