package harness

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/golang-jwt/jwt/v5"
)

// KeyPair is a fresh asymmetric key: a signer, and its public half in each file format.
type KeyPair struct {
	Signer
	private crypto.Signer
}

// NewRSA makes a key that signs RS256.
func NewRSA(bits int) KeyPair {
	return newKeyPair(jwt.SigningMethodRS256, must(rsa.GenerateKey(rand.Reader, bits)))
}

// NewP256 makes a key that signs ES256.
func NewP256() KeyPair {
	return newKeyPair(jwt.SigningMethodES256, must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)))
}

// NewP384 makes a key that signs ES384.
func NewP384() KeyPair {
	return newKeyPair(jwt.SigningMethodES384, must(ecdsa.GenerateKey(elliptic.P384(), rand.Reader)))
}

// NewP521 makes a key that signs ES512.
func NewP521() KeyPair {
	return newKeyPair(jwt.SigningMethodES512, must(ecdsa.GenerateKey(elliptic.P521(), rand.Reader)))
}

// NewEd25519 makes a key that signs EdDSA.
func NewEd25519() KeyPair {
	seed := make([]byte, ed25519.SeedSize)
	must(rand.Read(seed))
	return newKeyPair(jwt.SigningMethodEdDSA, ed25519.NewKeyFromSeed(seed))
}

func newKeyPair(method jwt.SigningMethod, private crypto.Signer) KeyPair {
	return KeyPair{Signer: Signer{method: method, key: private}, private: private}
}

// PEM is the public key as `openssl pkey -pubout` writes it.
func (k KeyPair) PEM() string {
	return EncodePEM("PUBLIC KEY", must(x509.MarshalPKIXPublicKey(k.private.Public())))
}

// PrivatePEM is the private key, in PKCS #8.
func (k KeyPair) PrivatePEM() string {
	return EncodePEM("PRIVATE KEY", must(x509.MarshalPKCS8PrivateKey(k.private)))
}

// Certificate is a self-signed certificate for the public key.
func (k KeyPair) Certificate() string {
	template := &x509.Certificate{DNSNames: []string{"issuer.test"}, NotBefore: time.Now(), NotAfter: time.Now().Add(time.Hour)}
	return EncodePEM("CERTIFICATE", must(x509.CreateCertificate(rand.Reader, template, template, k.private.Public(), k.private)))
}

// JWK is the public key with no kid, alg or use.
func (k KeyPair) JWK() Object {
	var jwk Object
	encoded := must(jose.JSONWebKey{Key: k.private.Public()}.MarshalJSON())
	err := json.Unmarshal(encoded, &jwk)
	return must(jwk, err)
}

// KeySet encodes a JWK set.
func KeySet(keys ...Object) string {
	return Object{"keys": append([]Object{}, keys...)}.JSON()
}

// EncodePEM makes one PEM block.
func EncodePEM(kind string, der []byte) string {
	return string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}))
}
