// Package baseline is what a Go programmer would write in place of Tidepool: golang-jwt and
// x/time/rate, with the same checks, headers and placeholders.
package baseline

import (
	"io"
	"math"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/golang-jwt/jwt/v5"
	"golang.org/x/time/rate"
)

var identityHeaders = []string{
	"X-Authenticated-User", "X-Authenticated-Scopes", "X-Authenticated-Method", "X-Key-Name", "X-Key-Scopes",
}

// Auth checks a bearer token and charges its user's limit.
type Auth struct {
	parser    *jwt.Parser
	key       jwt.Keyfunc
	audience  string
	rate      rate.Limit
	burst     int
	burstText string
	limiters  sync.Map
}

type claims struct {
	jwt.RegisteredClaims
	Scope []string `json:"scope"`
}

type identity struct{ user, scopes string }

// New returns an Auth that gives each user count requests a period.
func New(algorithm string, key any, audience string, count int, period time.Duration) *Auth {
	return &Auth{
		parser: jwt.NewParser(jwt.WithValidMethods([]string{algorithm}), jwt.WithAudience(audience),
			jwt.WithExpirationRequired(), jwt.WithIssuedAt(), jwt.WithLeeway(5*time.Second)),
		key:       func(*jwt.Token) (any, error) { return key, nil },
		audience:  audience,
		rate:      rate.Limit(float64(count) / period.Seconds()),
		burst:     count,
		burstText: strconv.Itoa(count),
	}
}

// ServeHTTP makes Auth a Caddy handler.
func (a *Auth) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	for _, name := range identityHeaders {
		delete(r.Header, name)
	}
	id, ok := a.admit(w, r)
	if !ok {
		return nil
	}
	delete(r.Header, "Authorization")
	id.setHeaders(r.Header)
	replacer := r.Context().Value(caddy.ReplacerCtxKey).(*caddy.Replacer)
	replacer.Set("http.auth.user.id", id.user)
	replacer.Set("http.auth.user.scopes", id.scopes)
	replacer.Set("http.auth.user.audience", a.audience)
	replacer.Set("http.auth.user.method", "jwt")
	w.Header()["Cache-Control"] = []string{"private"}
	return next.ServeHTTP(w, r)
}

// Verifier returns Auth as a target for forward_auth.
func (a *Auth) Verifier() http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if id, ok := a.admit(w, r); ok {
			id.setHeaders(w.Header())
		}
	})
}

// admit returns the caller's identity, or writes the refusal.
func (a *Auth) admit(w http.ResponseWriter, r *http.Request) (identity, bool) {
	var c claims
	token := strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer ")
	if _, err := a.parser.ParseWithClaims(token, &c, a.key); err != nil {
		w.Header()["Www-Authenticate"] = []string{`Bearer error="invalid_token"`}
		refuse(w, http.StatusUnauthorized, `{"error":{"code":"invalid_token","message":"the token is not valid"}}`)
		return identity{}, false
	}
	if !a.charge(c.Subject, w.Header()) {
		refuse(w, http.StatusTooManyRequests, `{"error":{"code":"rate_limited","message":"too many requests"}}`)
		return identity{}, false
	}
	return identity{c.Subject, strings.Join(c.Scope, ",")}, true
}

func (a *Auth) charge(user string, reply http.Header) bool {
	stored, ok := a.limiters.Load(user)
	if !ok {
		stored, _ = a.limiters.LoadOrStore(user, rate.NewLimiter(a.rate, a.burst))
	}
	limiter, now := stored.(*rate.Limiter), time.Now()
	allowed := limiter.AllowN(now, 1)
	left := limiter.TokensAt(now)
	reset := math.Ceil((float64(a.burst) - left) / float64(a.rate))
	reply["Ratelimit-Limit"] = []string{a.burstText}
	reply["Ratelimit-Remaining"] = []string{strconv.Itoa(int(left))}
	reply["Ratelimit-Reset"] = []string{strconv.Itoa(int(reset))}
	return allowed
}

func (id identity) setHeaders(header http.Header) {
	header["X-Authenticated-User"] = []string{id.user}
	header["X-Authenticated-Scopes"] = []string{id.scopes}
	header["X-Authenticated-Method"] = []string{"jwt"}
}

func refuse(w http.ResponseWriter, status int, body string) {
	w.Header()["Content-Type"] = []string{"application/json"}
	w.WriteHeader(status)
	_, _ = io.WriteString(w, body)
}
