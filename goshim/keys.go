package tidepool

import (
	"errors"
	"slices"

	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"tidepool.test/auth/goshim/internal/keysource"
	"tidepool.test/auth/goshim/internal/option"
)

// KeyOptions say which keys and issuers are trusted.
type KeyOptions struct {
	Keys

	// An issuer with no keys is one that tokens must name in iss. One with keys has them to itself.
	Issuers []Issuer `json:"issuers,omitempty"`

	// The URLs of OpenID issuers. Each has the keys that its discovery document names to itself.
	OIDC []string `json:"oidc,omitempty"`
}

// Keys verify tokens.
type Keys struct {
	// HMAC keys. The first signs, and all verify.
	Secrets []Secret `json:"secrets,omitempty"`

	// Lets the secrets beside it be shorter than 32 bytes, for an outside signer.
	AllowWeakSecret bool `json:"allow_weak_secret,omitempty"`
	// Files with a PEM public key or certificate, a JWK, or a JWK set.
	PublicKeys []string `json:"public_keys,omitempty"`

	// The URLs of remote JWK sets.
	JWKS []string `json:"jwks,omitempty"`

	// A PEM file with the authorities that are trusted for the URLs beside it, in place of the system's.
	JWKSCA string `json:"jwks_ca,omitempty"`

	// A bearer token for those URLs, which must have one origin. A {file.PATH} is read for each fetch.
	JWKSBearer string `json:"jwks_bearer,omitempty"`
}

// Secret is an HMAC key. Text and Base64 take {env.X} and {file.PATH}; a final line break is
// dropped.
type Secret struct {
	// The key is this text's bytes.
	Text string `json:"text,omitempty"`

	// Or the key is this, decoded: base64 or base64url, padded or not.
	Base64 string `json:"base64,omitempty"`

	// With Text: the key is HMAC-SHA256 with Label as key and Text as message.
	Label string `json:"label,omitempty"`
}

// Issuer is a value of the iss claim, and the keys that are good for it alone.
type Issuer struct {
	Name string `json:"name"`
	Keys
}

// options reads the key options:
//
//	secret TEXT
//	secret_base64 TEXT
//	secret_derived TEXT LABEL
//	allow_weak_secret
//	public_key FILE
//	jwks URL
//	jwks_ca FILE
//	jwks_bearer TEXT
//	oidc ISSUER_URL
//	issuer ISS [{ KEY_OPTION... }]
func (k *KeyOptions) options(d *caddyfile.Dispenser) option.Set {
	issuer := option.Line("ISS [{ KEY_OPTION... }]", 1, 1, func(arguments []string) error {
		issuer := Issuer{Name: arguments[0]}
		if issuer.Name == "" {
			return errors.New("it is empty; name the tokens' iss")
		}
		err := issuer.options().ParseBlock(d)
		k.Issuers = append(k.Issuers, issuer)
		return err
	})
	issuer.HasBlock = true
	return k.Keys.options().With(option.Set{"issuer": issuer.ReadAtLoad(), "oidc": option.List("ISSUER_URL", &k.OIDC).ReadAtLoad()})
}

func (k *Keys) options() option.Set {
	add := func(secret Secret) error {
		k.Secrets = append(k.Secrets, secret)
		return keysource.Secret(secret).CheckLiteral(false)
	}
	return option.Set{
		"secret":        option.Line("TEXT", 1, 1, func(a []string) error { return add(Secret{Text: a[0]}) }).ReadAtLoad(),
		"secret_base64": option.Line("TEXT", 1, 1, func(a []string) error { return add(Secret{Base64: a[0]}) }).ReadAtLoad(),
		"secret_derived": option.Line("TEXT LABEL", 2, 2, func(a []string) error {
			if a[1] == "" {
				return option.ErrUsage
			}
			return add(Secret{Text: a[0], Label: a[1]})
		}).ReadAtLoad(),
		"allow_weak_secret": option.Flag(&k.AllowWeakSecret),
		"public_key":        option.List("FILE", &k.PublicKeys).ReadAtLoad(),
		"jwks":              option.List("URL", &k.JWKS).ReadAtLoad(),
		"jwks_ca":           option.Text("FILE", &k.JWKSCA).ReadAtLoad(),
		"jwks_bearer":       option.Text("TEXT", &k.JWKSBearer).ReadAtLoad(),
	}
}

func (k Keys) isEmpty() bool { return len(k.Secrets)+len(k.PublicKeys)+len(k.JWKS) == 0 }

func (k KeyOptions) namesKey() bool {
	return !k.isEmpty() || len(k.OIDC) > 0 || slices.ContainsFunc(k.Issuers, func(issuer Issuer) bool { return !issuer.isEmpty() })
}

func (k KeyOptions) namesSecret() bool {
	return len(k.Secrets) > 0 || slices.ContainsFunc(k.Issuers, func(issuer Issuer) bool { return len(issuer.Secrets) > 0 })
}
