package harness

import (
	"encoding/base64"
	"encoding/json"
	"maps"
	"time"

	"github.com/golang-jwt/jwt/v5"
)

// Object is a JSON object: claims, a token's header or a JWK. Its methods return copies.
type Object map[string]any

// Claims are those of a token that is good for an hour.
func Claims(subject, audience string) Object {
	return Object{"sub": subject, "aud": audience, "exp": In(time.Hour)}
}

// In is the NumericDate that lies offset from now.
func In(offset time.Duration) int64 {
	return time.Now().Add(offset).Unix()
}

// With sets a member. Use [json.RawMessage] to choose a value's spelling.
func (o Object) With(name string, value any) Object {
	changed := Object{}
	maps.Copy(changed, o)
	changed[name] = value
	return changed
}

// Without removes a member.
func (o Object) Without(name string) Object {
	changed := maps.Clone(o)
	delete(changed, name)
	return changed
}

// JSON encodes the object.
func (o Object) JSON() string {
	return string(must(json.Marshal(o)))
}

// Signer makes tokens with golang-jwt, which shares no code with the product.
type Signer struct {
	method jwt.SigningMethod
	key    any
	header Object
}

// HMAC signs HS256 with the secret's bytes.
func HMAC(secret string) Signer {
	return Signer{method: jwt.SigningMethodHS256, key: []byte(secret)}
}

// Using switches to another algorithm that the key supports.
func (s Signer) Using(algorithm string) Signer {
	s.method = jwt.GetSigningMethod(algorithm)
	return s
}

// WithHeader sets a member of the token's header. It does not change how the token is signed.
func (s Signer) WithHeader(name string, value any) Signer {
	s.header = s.header.With(name, value)
	return s
}

// Sign makes a token.
func (s Signer) Sign(claims Object) string {
	return s.SignPayload(claims.JSON())
}

// SignPayload makes a token of any text, JSON or not.
func (s Signer) SignPayload(payload string) string {
	header := Object{"typ": "JWT", "alg": s.method.Alg()}
	maps.Copy(header, s.header)
	message := Base64URL(header.JSON()) + "." + Base64URL(payload)
	return message + "." + Base64URL(string(must(s.method.Sign(message, s.key))))
}

// Base64URL encodes text as a token's parts are encoded.
func Base64URL(text string) string {
	return base64.RawURLEncoding.EncodeToString([]byte(text))
}

// must is for fixtures, which fail only when the test itself is wrong.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
