package tokens

import (
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

// accepts is a case in which a token of each signer passes, and a stranger's does not.
func accepts(signers ...h.Signer) func(*testing.T, h.Site) {
	return func(t *testing.T, site h.Site) {
		for _, each := range signers {
			assert.Equal(t, "alice", site.Get(t, "/", h.Bearer(each.Sign(h.Chat("alice")))).Passes().User())
		}
		site.Get(t, "/", h.Bearer(h.Stranger.Sign(h.Chat("alice")))).Blocked().Is(401)
	}
}

func TestSecrets(t *testing.T) {
	// Its base64 needs padding, and uses the characters in which the two alphabets differ.
	binary := strings.Repeat("\xfb\xff\xbe", 11) + "\x00"
	looksEncoded := base64.StdEncoding.EncodeToString([]byte(h.OtherSecret))
	derived, err := hex.DecodeString("f61bb9649f89521635da1a6731213a9586449895b9da756e95dcf84e750f81a7")
	require.NoError(t, err)

	suite := h.Suite{
		Global: h.GlobalSecret,
		Env:    map[string]string{"SECRET": h.OtherSecret, "SECRET_LINE": h.OtherSecret + "\n", "BEARER": "test-admin-bearer"},
		Files: map[string]string{
			"bare":    h.OtherSecret,
			"unix":    h.OtherSecret + "\n",
			"windows": h.OtherSecret + "\r\n",
			"spaced":  " " + h.OtherSecret + " \n",
			"encoded": looksEncoded + "\n",
		},
	}

	suite.Case("the global secret serves a block with no key", h.ChatAuth, accepts(h.SharedKey))
	suite.Case("repeated, all verify",
		h.ChatAuthWith(fmt.Sprintf("secret %q", h.OtherSecret), fmt.Sprintf("secret %q", h.Secret)), accepts(h.HMAC(h.OtherSecret), h.SharedKey))
	suite.Case("a token's kid does not matter to a secret", h.ChatAuth, accepts(h.SharedKey.WithHeader("kid", "2031")))

	for _, placeholder := range []string{"{env.SECRET}", "{env.SECRET_LINE}", "{file.bare}", "{file.unix}", "{file.windows}"} {
		suite.Case("from "+placeholder, h.ChatAuthWith("secret "+placeholder), accepts(h.HMAC(h.OtherSecret)))
	}
	suite.Case("only the line break is dropped", h.ChatAuthWith("secret {file.spaced}"), accepts(h.HMAC(" "+h.OtherSecret+" ")))

	for name, encoding := range map[string]*base64.Encoding{
		"base64":             base64.StdEncoding,
		"base64 unpadded":    base64.RawStdEncoding,
		"base64url":          base64.URLEncoding,
		"base64url unpadded": base64.RawURLEncoding,
	} {
		suite.Case(name, h.ChatAuthWith("secret_base64 "+encoding.EncodeToString([]byte(binary))), accepts(h.HMAC(binary)))
	}
	suite.Case("base64 from a file", h.ChatAuthWith("secret_base64 {file.encoded}"), accepts(h.HMAC(h.OtherSecret)))

	for _, text := range []string{"test-admin-bearer", "{env.BEARER}"} {
		suite.Case("derived from "+text,
			h.ChatAuthWith("secret_derived "+text+" angee-operator/jwt-derive/v1", "allow_weak_secret"), accepts(h.HMAC(string(derived))))
	}

	suite.Case("the encoding is never guessed", h.ChatAuthWith("secret "+looksEncoded), func(t *testing.T, site h.Site) {
		site.Get(t, "/", h.Bearer(h.HMAC(looksEncoded).Sign(h.Chat("alice")))).Passes()
		site.Get(t, "/", h.Bearer(h.HMAC(h.OtherSecret).Sign(h.Chat("alice")))).Refused(401, "bad_signature")
	})

	suite.Case("a block's own key replaces the global one", h.ChatAuthWith("secret {env.SECRET}"), func(t *testing.T, site h.Site) {
		site.Get(t, "/", h.Signed(h.Chat("alice"))).Refused(401, "bad_signature")
	})

	suite.Case("a short secret works, if that is asked for", h.ChatAuthWith("secret hunter2", "allow_weak_secret"), func(t *testing.T, site h.Site) {
		site.Get(t, "/", h.Bearer(h.HMAC("hunter2").Sign(h.Chat("alice")))).Passes()
		assert.NotContains(t, site.Caddy.Log(), "hunter2")
	})

	suite.Case("placeholders stay unexpanded in the stored config", "", func(t *testing.T, site h.Site) {
		config := site.Caddy.Admin().Get(t, "/config/").Is(200).Body
		assert.Contains(t, config, "{env.SECRET}")
		assert.Contains(t, config, "{file.unix}")
	})

	suite.Run(t)
}

func TestPublicKeys(t *testing.T) {
	secondP256, encryptionKey := h.NewP256(), h.NewP256()
	suite := h.Suite{Files: map[string]string{
		"rsa.pem":     rsaKey.PEM(),
		"windows.pem": strings.ReplaceAll(p256Key.PEM(), "\n", "\r\n"),
		"pinned.jwk":  rsaKey.JWK().With("alg", "PS256").With("use", "sig").JSON(),
		"named.json":  h.KeySet(p256Key.JWK().With("kid", "one"), secondP256.JWK().With("kid", "two")),
		"shared.json": h.KeySet(rsaKey.JWK().With("kid", "same"), p256Key.JWK().With("kid", "same")),
		"mixed.json": h.KeySet(
			h.Object{"kty": "from-the-future", "kid": "future"},
			h.Object{"kty": "OKP", "crv": "X25519", "x": ed25519Key.JWK()["x"]},
			p256Key.JWK().With("crv", "secp256k1"),
			encryptionKey.JWK().With("use", "enc"),
			rsaKey.JWK().With("alg", "RSA-OAEP"),
			p256Key.JWK(),
			ed25519Key.JWK(),
		),
	}}

	for name, key := range map[string]h.KeyPair{"rsa": rsaKey, "p256": p256Key, "p384": p384Key, "p521": p521Key, "ed25519": ed25519Key} {
		suite.Files[name+".crt"] = key.Certificate()
		suite.Files[name+".jwk"] = key.JWK().JSON()
		suite.Case(name+" certificate", h.ChatAuthWith("public_key "+name+".crt"), accepts(key.Signer))
		suite.Case(name+" JWK with no alg or use", h.ChatAuthWith("public_key "+name+".jwk"), accepts(key.Signer))
	}

	suite.Case("a PEM with Windows line breaks", h.ChatAuthWith("public_key windows.pem"), accepts(p256Key.Signer))
	suite.Case("a PEM has no kid to disagree with", h.ChatAuthWith("public_key rsa.pem"), accepts(rsaKey.WithHeader("kid", "any")))
	suite.Case("several files and a secret together",
		h.ChatAuthWith("public_key rsa.pem", "public_key ed25519.jwk", fmt.Sprintf("secret %q", h.Secret)),
		accepts(rsaKey.Signer, ed25519Key.Signer, h.SharedKey))
	suite.Case("a token with no kid tries the keys that fit", h.ChatAuthWith("public_key named.json"),
		accepts(p256Key.Signer, secondP256.Signer))
	suite.Case("keys of two types share a kid", h.ChatAuthWith("public_key shared.json"),
		accepts(rsaKey.WithHeader("kid", "same"), p256Key.WithHeader("kid", "same")))

	suite.Case("a kid chooses the key", h.ChatAuthWith("public_key named.json"), func(t *testing.T, site h.Site) {
		naming := func(kid string) h.Option { return h.Bearer(secondP256.WithHeader("kid", kid).Sign(h.Chat("alice"))) }
		site.Get(t, "/", naming("two")).Passes()
		site.Get(t, "/", naming("one")).Refused(401, "bad_signature")
		site.Get(t, "/", naming("three")).Refused(401, "unknown_key")
	})

	suite.Case("a JWK's alg is the only one it verifies", h.ChatAuthWith("public_key pinned.jwk"), func(t *testing.T, site h.Site) {
		site.Get(t, "/", h.Bearer(rsaKey.Using("PS256").Sign(h.Chat("alice")))).Passes()
		site.Get(t, "/", h.Bearer(rsaKey.Using("RS256").Sign(h.Chat("alice")))).Refused(401, "unknown_key")
	})

	suite.Case("encryption keys and unknown types are skipped", h.ChatAuthWith("public_key mixed.json"), func(t *testing.T, site h.Site) {
		accepts(p256Key.Signer, ed25519Key.Signer)(t, site)
		site.Get(t, "/", h.Bearer(encryptionKey.Sign(h.Chat("alice")))).Refused(401, "bad_signature")
		site.Get(t, "/", h.Bearer(rsaKey.Sign(h.Chat("alice")))).Refused(401, "unknown_key")
	})

	suite.Run(t)
}

func TestIssuers(t *testing.T) {
	suite := h.Suite{
		Global: fmt.Sprintf("tidepool {\nsecret %q\nissuer https://edge.test\n}", h.Secret),
		Files:  map[string]string{"a.pem": p256Key.PEM()},
		Env:    map[string]string{"B": h.OtherSecret, "OWN": h.Secret},
	}
	from := func(issuer string, key h.Signer) h.Option {
		return h.Bearer(key.Sign(h.Chat("alice").With("iss", issuer)))
	}

	suite.Case("the global issuer is required", h.ChatAuth, func(t *testing.T, site h.Site) {
		site.Get(t, "/", from("https://edge.test", h.SharedKey)).Passes()
		for _, issuer := range []string{"https://edge.test/", "https://EDGE.test", "https://other.test", ""} {
			site.Get(t, "/", from(issuer, h.SharedKey)).Refused(401, "wrong_issuer")
		}
		site.Get(t, "/", h.Signed(h.Chat("alice"))).Refused(401, "wrong_issuer")
	})

	suite.Case("minted tokens carry it", h.ChatAuth, func(t *testing.T, site h.Site) {
		token := site.Caddy.MintAt(t, "/tokens/route", `{"actor":"alice","service":"chat"}`).Token
		assert.Equal(t, "https://edge.test", h.VerifiedClaims(t, token, h.Secret)["iss"])
		site.Get(t, "/", h.Bearer(token)).Passes()
	})

	suite.Case("a block's own issuer", h.ChatAuthWith("secret {env.OWN}", "issuer https://own.test"), func(t *testing.T, site h.Site) {
		site.Get(t, "/", from("https://own.test", h.SharedKey)).Passes()
		site.Get(t, "/", from("https://edge.test", h.SharedKey)).Refused(401, "wrong_issuer")
	})

	suite.Case("an issuer's keys are good for it alone", h.ChatAuthWith(`
		issuer https://a.test {
			public_key a.pem
			secret {env.OWN}
		}
		issuer https://b.test {
			secret {env.B}
		}`), func(t *testing.T, site h.Site) {
		site.Get(t, "/", from("https://a.test", p256Key.Signer)).Passes()
		site.Get(t, "/", from("https://a.test", h.SharedKey)).Passes()
		site.Get(t, "/", from("https://b.test", h.HMAC(h.OtherSecret))).Passes()

		site.Get(t, "/", from("https://b.test", p256Key.Signer)).Blocked().Is(401)
		site.Get(t, "/", from("https://b.test", h.SharedKey)).Blocked().Is(401)
		site.Get(t, "/", from("https://a.test", h.HMAC(h.OtherSecret))).Blocked().Is(401)
		site.Get(t, "/", from("https://c.test", h.SharedKey)).Refused(401, "wrong_issuer")
		site.Get(t, "/", h.Signed(h.Chat("alice"))).Refused(401, "wrong_issuer")
	})

	suite.Run(t)
}
