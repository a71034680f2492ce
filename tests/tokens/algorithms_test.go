package tokens

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

func TestAlgorithms(t *testing.T) {
	otherRSA := h.NewRSA(2048)
	suite := h.Suite{Global: h.GlobalSecret, Files: map[string]string{
		"rsa.pem":     rsaKey.PEM(),
		"p256.pem":    p256Key.PEM(),
		"p384.pem":    p384Key.PEM(),
		"p521.pem":    p521Key.PEM(),
		"ed25519.pem": ed25519Key.PEM(),
	}}

	for _, family := range []struct {
		directives string
		key, other h.Signer
		algorithms []string
	}{
		{h.ChatAuth, h.SharedKey, h.Stranger, []string{"HS256", "HS384", "HS512"}},
		{h.ChatAuthWith("public_key rsa.pem"), rsaKey.Signer, otherRSA.Signer, []string{"RS256", "RS384", "RS512", "PS256", "PS384", "PS512"}},
		{h.ChatAuthWith("public_key p256.pem"), p256Key.Signer, h.NewP256().Signer, []string{"ES256"}},
		{h.ChatAuthWith("public_key p384.pem"), p384Key.Signer, h.NewP384().Signer, []string{"ES384"}},
		{h.ChatAuthWith("public_key p521.pem"), p521Key.Signer, h.NewP521().Signer, []string{"ES512"}},
		{h.ChatAuthWith("public_key ed25519.pem"), ed25519Key.Signer, h.NewEd25519().Signer, []string{"EdDSA"}},
	} {
		for _, algorithm := range family.algorithms {
			suite.Case(algorithm, family.directives, func(t *testing.T, site h.Site) {
				token := family.key.Using(algorithm).Sign(h.Chat("alice"))
				assert.Equal(t, "alice", site.Get(t, "/", h.Bearer(token)).Passes().User())

				// The good token is cached by now, and must lend nothing to its near copies.
				parts := strings.Split(token, ".")
				for _, forged := range []string{
					family.other.Using(algorithm).Sign(h.Chat("alice")),
					parts[0] + "." + h.Base64URL(h.Chat("mallory").JSON()) + "." + parts[2],
					parts[0] + "." + parts[1] + "." + strings.Repeat("A", len(parts[2])),
				} {
					site.Get(t, "/", h.Bearer(forged)).Refused(401, "bad_signature")
				}
				for _, wrongLength := range []string{"", parts[2][:8], parts[2] + "AAAA"} {
					reply := site.Get(t, "/", h.Bearer(parts[0]+"."+parts[1]+"."+wrongLength))
					assert.Contains(t, []string{"bad_signature", "malformed"}, reply.Blocked().Is(401).Code())
				}
			})
		}
	}

	suite.Case("a public key is never an HMAC secret", h.ChatAuthWith("public_key rsa.pem"), func(t *testing.T, site h.Site) {
		site.Get(t, "/", h.Bearer(h.HMAC(rsaKey.PEM()).Sign(h.Chat("alice")))).Refused(401, "unknown_key")
	})

	suite.Case("the key's type and curve decide the algorithm", h.ChatAuthWith("public_key p256.pem"), func(t *testing.T, site h.Site) {
		for _, key := range []h.KeyPair{rsaKey, p384Key, ed25519Key} {
			site.Get(t, "/", h.Bearer(key.Sign(h.Chat("alice")))).Refused(401, "unknown_key")
		}
	})

	suite.Case("a key that the token brings is ignored", h.ChatAuthWith("public_key rsa.pem"), func(t *testing.T, site h.Site) {
		token := otherRSA.WithHeader("jwk", otherRSA.JWK()).Sign(h.Chat("alice"))
		site.Get(t, "/", h.Bearer(token)).Refused(401, "bad_signature")
	})

	suite.Case("none and unknown algorithms are malformed", h.ChatAuth, func(t *testing.T, site h.Site) {
		for _, algorithm := range []any{"none", "None", "hs256", "HS1", "", nil, 256} {
			token := h.SharedKey.WithHeader("alg", algorithm).Sign(h.Chat("alice"))
			site.Get(t, "/", h.Bearer(token)).Refused(401, "malformed")
			site.Get(t, "/", h.Bearer(strings.TrimSuffix(token, h.SignatureOf(token)))).Refused(401, "malformed")
		}
	})

	suite.Run(t)
}
