// Package tokens signs the benchmarks' tokens with golang-jwt. It panics if signing fails, since no
// input comes from outside.
package tokens

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"strings"
	"time"

	"github.com/golang-jwt/jwt/v5"
)

const (
	// Audience is the aud of a token, unless its Key has another.
	Audience = "svc:chat"
	// Issuer is the iss of every token. Nothing is fetched from it.
	Issuer = "https://issuer.test"
	// Users is the number of subjects that the tokens cycle through.
	Users = 1000
	// Secret signs with HS256.
	Secret = "a-secret-that-guards-only-benchmarks"
)

// A Key signs with one algorithm.
type Key struct {
	Audience string

	method  jwt.SigningMethod
	signing any
}

// NewKey returns a key for HS256, RS256 (2048 bits), ES256 or EdDSA.
func NewKey(algorithm string) Key {
	key := Key{Audience: Audience, method: jwt.GetSigningMethod(algorithm)}
	switch algorithm {
	case "HS256":
		key.signing = []byte(Secret)
	case "RS256":
		key.signing = must(rsa.GenerateKey(rand.Reader, 2048))
	case "ES256":
		key.signing = must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	case "EdDSA":
		_, private, err := ed25519.GenerateKey(nil)
		key.signing = must(private, err)
	default:
		panic("no key for " + algorithm)
	}
	return key
}

// PublicPEM is the public key of any algorithm but HS256.
func (k Key) PublicPEM() []byte {
	public := k.signing.(crypto.Signer).Public()
	return pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: must(x509.MarshalPKIXPublicKey(public))})
}

// Fresh returns a valid token of user n mod Users. No two calls return the same.
func (k Key) Fresh(n int) string { return k.sign(n, time.Now()) }

// Bad returns tokens that a guard must refuse, by what is wrong with them.
func (k Key) Bad() map[string]string {
	one, other, elsewhere := k.Fresh(0), k.Fresh(0), k
	elsewhere.Audience = "svc:other"
	return map[string]string{
		"no token":                 "",
		"a forged token":           one[:strings.LastIndex(one, ".")] + other[strings.LastIndex(other, "."):],
		"an expired token":         k.sign(0, time.Now().Add(-2*time.Hour)),
		"another audience's token": elsewhere.Fresh(0),
	}
}

func (k Key) sign(n int, issued time.Time) string {
	return must(jwt.NewWithClaims(k.method, jwt.MapClaims{
		"iss":   Issuer,
		"sub":   fmt.Sprintf("user-%04d", n%Users),
		"aud":   k.Audience,
		"scope": []string{"chat:read", "chat:write"},
		"iat":   issued.Unix(),
		"exp":   issued.Add(time.Hour).Unix(),
		"jti":   rand.Text(),
	}).SignedString(k.signing))
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
