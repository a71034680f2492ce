package tidepool

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/keysource"
	"tidepool.test/auth/goshim/internal/place"
)

// KeyOptions say which keys and issuers are trusted.
type KeyOptions struct {
	Keys

	// An issuer with no keys is one that tokens must name in iss. One with keys has them to itself.
	Issuers []Issuer `json:"issuers,omitempty"`
}

// Keys verify tokens.
type Keys struct {
	// HMAC keys. The first signs, and all verify.
	Secrets []Secret `json:"secrets,omitempty"`

	// Files with a PEM public key or certificate, a JWK, or a JWK set.
	PublicKeys []string `json:"public_keys,omitempty"`

	// The URLs of remote JWK sets.
	JWKS []string `json:"jwks,omitempty"`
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
//	public_key FILE
//	jwks URL
//	issuer ISS [{ KEY_OPTION... }]
func (k *KeyOptions) options(d *caddyfile.Dispenser) options {
	issuer := line("ISS [{ KEY_OPTION... }]", 1, 1, func(arguments []string) error {
		issuer := Issuer{Name: arguments[0]}
		if issuer.Name == "" {
			return errors.New("it is empty; name the tokens' iss")
		}
		err := issuer.options().parseBlock(d)
		k.Issuers = append(k.Issuers, issuer)
		return err
	})
	issuer.hasBlock = true
	return k.Keys.options().with(options{"issuer": issuer.readAtLoad()})
}

func (k *Keys) options() options {
	add := func(secret Secret) error {
		k.Secrets = append(k.Secrets, secret)
		return secret.checkLiteral()
	}
	return options{
		"secret":        line("TEXT", 1, 1, func(a []string) error { return add(Secret{Text: a[0]}) }).readAtLoad(),
		"secret_base64": line("TEXT", 1, 1, func(a []string) error { return add(Secret{Base64: a[0]}) }).readAtLoad(),
		"secret_derived": line("TEXT LABEL", 2, 2, func(a []string) error {
			if a[1] == "" {
				return errUsage
			}
			return add(Secret{Text: a[0], Label: a[1]})
		}).readAtLoad(),
		"public_key": list("FILE", &k.PublicKeys).readAtLoad(),
		"jwks":       list("URL", &k.JWKS).readAtLoad(),
	}
}

func (k Keys) isEmpty() bool { return len(k.Secrets)+len(k.PublicKeys)+len(k.JWKS) == 0 }

func (k KeyOptions) namesKey() bool {
	return !k.isEmpty() || slices.ContainsFunc(k.Issuers, func(issuer Issuer) bool { return !issuer.isEmpty() })
}

func (k KeyOptions) namesSecret() bool {
	return len(k.Secrets) > 0 || slices.ContainsFunc(k.Issuers, func(issuer Issuer) bool { return len(issuer.Secrets) > 0 })
}

// keyringSpec is KeyOptions as the core takes them: secrets read, and files and URLs as links.
type keyringSpec struct {
	General  groupSpec   `json:"general"`
	ByIssuer []groupSpec `json:"by_issuer,omitempty"`
}

type groupSpec struct {
	Issuers []string `json:"issuers,omitempty"`
	Secrets [][]byte `json:"secrets,omitempty"`
	Sets    []int    `json:"sets,omitempty"`
}

func (a *App) resolveKeys(keys KeyOptions, links *[]*bridge.Object) (spec keyringSpec, err error) {
	if spec.General, err = a.resolveGroup(keys.Keys, links); err != nil {
		return spec, err
	}
	for _, issuer := range keys.Issuers {
		name, err := expand("issuer", issuer.Name)
		if err != nil {
			return spec, err
		}
		if issuer.isEmpty() {
			spec.General.Issuers = append(spec.General.Issuers, name)
			continue
		}
		group, err := a.resolveGroup(issuer.Keys, links)
		if err != nil {
			return spec, err
		}
		group.Issuers = []string{name}
		spec.ByIssuer = append(spec.ByIssuer, group)
	}
	return spec, nil
}

func (a *App) resolveGroup(keys Keys, links *[]*bridge.Object) (group groupSpec, err error) {
	for _, secret := range keys.Secrets {
		key, err := secret.resolve(secret.option(), a.log)
		if err != nil {
			return group, err
		}
		group.Secrets = append(group.Secrets, key)
	}
	for index, location := range slices.Concat(keys.PublicKeys, keys.JWKS) {
		kind := keysource.PublicKey
		if index >= len(keys.PublicKeys) {
			kind = keysource.JWKS
		}
		source, err := a.source(kind, location)
		if err != nil {
			return group, err
		}
		group.Sets = append(group.Sets, link(links, source.Keys))
	}
	return group, nil
}

// source opens a file or URL once per config, however many blocks name it.
func (a *App) source(kind, argument string) (*keysource.Source, error) {
	location, err := expand(kind, argument)
	if err != nil {
		return nil, err
	}
	id := keysource.ID{Kind: kind, Location: location}
	if a.sources[id] == nil {
		source, err := keysource.Acquire(id)
		if err != nil {
			return nil, place.Of(kind, argument, fmt.Errorf("%s %s: %w", kind, cmp.Or(keysource.Redact(argument), `""`), err))
		}
		a.sources[id] = source
	}
	return a.sources[id], nil
}

// link adds an object to the links of a spec, and returns the index that the spec names it by.
func link(links *[]*bridge.Object, object *bridge.Object) int {
	*links = append(*links, object)
	return len(*links) - 1
}
