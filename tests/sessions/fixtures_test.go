// Package sessions tests links, cookies, pages and the origin rule over sockets, by sending what a browser would.
// Package browser checks that a real one does.
package sessions

import (
	"crypto/rand"
	"fmt"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

const (
	toUpstream = "reverse_proxy {$UPSTREAM}"

	// slack is what a loaded machine may add to a promised time.
	slack = 4 * time.Second
)

// appAuth is a block for svc:app with the default session.
func appAuth(lines ...string) string {
	return h.Auth(append([]string{"audience svc:app", "session"}, lines...)...)
}

func claims(subject, audience string) h.Object {
	return h.Claims(subject, audience).With("iat", h.In(-time.Minute)).With("jti", rand.Text())
}

func link(subject, audience string) string {
	return h.SharedKey.Sign(claims(subject, audience))
}

func cookies(pairs ...string) h.Option {
	return h.Header("Cookie", strings.Join(pairs, "; "))
}

func origin(value string) h.Option {
	return h.Header("Origin", value)
}

func setCookies(t *testing.T, header http.Header) (all []*http.Cookie) {
	t.Helper()
	for _, line := range header.Values("Set-Cookie") {
		cookie, err := http.ParseSetCookie(line)
		require.NoError(t, err)
		all = append(all, cookie)
	}
	return all
}

// redeem follows a link, and returns the first cookie that it sets.
func redeem(t *testing.T, s h.Site, path, token string, options ...h.Option) *http.Cookie {
	t.Helper()
	reply := s.With(options...).Get(t, path+"?token="+token, h.Navigation).Is(http.StatusSeeOther).Blocked()
	set := setCookies(t, reply.Header)
	require.NotEmpty(t, set, "the link set no cookie")
	return set[0]
}

func pair(cookie *http.Cookie) string {
	return cookie.Name + "=" + cookie.Value
}

// signIn returns a session of alice's for svc:app, as NAME=VALUE.
func signIn(t *testing.T, s h.Site) string {
	t.Helper()
	return pair(redeem(t, s, "/", link("alice", "svc:app")))
}

// visitor keeps cookies by RFC 6265's rules, and sends each request to loopback whatever its host.
type visitor struct {
	jar *cookiejar.Jar
}

func newVisitor(t *testing.T) visitor {
	jar, err := cookiejar.New(nil)
	require.NoError(t, err)
	return visitor{jar}
}

// open navigates to HOST/PATH on a listener.
func (v visitor) open(t *testing.T, s h.Site, address string) *h.Reply {
	t.Helper()
	page, err := url.Parse("http://" + address)
	require.NoError(t, err)
	var pairs []string
	for _, cookie := range v.jar.Cookies(page) {
		pairs = append(pairs, pair(cookie))
	}
	reply := s.Get(t, page.RequestURI(), h.Host(page.Host), h.Navigation, cookies(pairs...))
	v.jar.SetCookies(page, setCookies(t, reply.Header))
	return reply
}

// serveOn runs a handler on the port that {$name} stands for, until t ends or it is closed.
func serveOn(t *testing.T, c *h.Caddy, name string, handler http.Handler) *http.Server {
	t.Helper()
	listener := h.Listen(t, c.SiteOn(name).Address)
	server := &http.Server{Handler: handler}
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(func() { _ = server.Close() })
	return server
}

func from(label ...any) h.Option {
	return h.Header("Origin", "http://"+fmt.Sprint(label...)+".ws.test")
}
