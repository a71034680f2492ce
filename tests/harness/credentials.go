package harness

import (
	"encoding/base64"
	"strings"
	"testing"

	"github.com/golang-jwt/jwt/v5"
	"github.com/stretchr/testify/require"
)

// The secrets of the tests' configs.
const (
	Secret      = "the secret that the tests share, long enough for HS512: 0123456789"
	OtherSecret = "another secret, which is also long enough for HS512: abcdefghijklm"
	AdminToken  = "the-admin-bearer-of-the-tests-0123456789"
)

// K8sPrefix starts a subprotocol that carries a credential as Kubernetes clients send it.
const K8sPrefix = "base64url.bearer.authorization.k8s.io."

var (
	// SharedKey signs with [Secret].
	SharedKey = HMAC(Secret)
	// Stranger signs tokens that nothing verifies.
	Stranger = HMAC("a secret that no server in these tests has ever been told about")
)

// Chat gives the claims that [ChatAuth] accepts.
func Chat(user string) Object {
	return Claims(user, "svc:chat")
}

// Signed presents claims signed with [SharedKey].
func Signed(claims Object) Option {
	return Bearer(SharedKey.Sign(claims))
}

// RouteToken is a token of this user for this route.
func RouteToken(user, route string) string {
	return SharedKey.Sign(Claims(user, "svc:"+route))
}

// Visitor presents a [RouteToken].
func Visitor(user, route string) Option {
	return Bearer(RouteToken(user, route))
}

// Owner is the [Visitor] who has the route's name.
func Owner(name string) Option {
	return Visitor(name, name)
}

// Visitor is a client of {$PORT} that presents [Visitor].
func (c *Caddy) Visitor(user, route string) Site {
	return c.Site().With(Visitor(user, route))
}

// Owner is a client of {$PORT} that presents [Owner].
func (c *Caddy) Owner(name string) Site {
	return c.Site().With(Owner(name))
}

// Operator presents an operator's token with these scopes.
func Operator(scopes ...string) Option {
	return Bearer(SharedKey.Sign(Claims("olga", "operator").With("scope", scopes)))
}

// SignedBy presents alice's token for svc:chat, signed with this key.
func SignedBy(key Signer) Option {
	return Bearer(key.Sign(Claims("alice", "svc:chat")))
}

// APIKey presents a key in X-Api-Key.
func APIKey(key string) Option {
	return Header("X-Api-Key", key)
}

// Basic presents a user and a password.
func Basic(user, password string) Option {
	return Header("Authorization", "Basic "+base64.StdEncoding.EncodeToString([]byte(user+":"+password)))
}

// SignatureOf is the part of a token that makes it a secret.
func SignatureOf(token string) string {
	return token[strings.LastIndex(token, ".")+1:]
}

// VerifiedClaims has golang-jwt check a token that Tidepool minted.
func VerifiedClaims(t testing.TB, token, secret string) jwt.MapClaims {
	t.Helper()
	claims := jwt.MapClaims{}
	_, err := jwt.ParseWithClaims(token, claims, func(*jwt.Token) (any, error) { return []byte(secret), nil },
		jwt.WithValidMethods([]string{"HS256"}), jwt.WithExpirationRequired(), jwt.WithIssuedAt())
	require.NoError(t, err)
	return claims
}

// Forgeable are the identity headers that a client might send itself.
var Forgeable = []string{"X-Authenticated-User", "X-Authenticated-Scopes", "X-Authenticated-Method", "X-Key-Name", "X-Key-Scopes", "X-Org"}

// AsRoot returns a client that claims to be root in each of [Forgeable].
func AsRoot(site Site) Site {
	for _, name := range Forgeable {
		site = site.With(Header(name, "root"))
	}
	return site
}
