package tokens

import (
	"crypto/rand"
	"encoding/hex"
	"fmt"
	"net/url"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

// publicMaterial is what anyone may know, so a secret made of it would let anyone sign.
func publicMaterial(t *testing.T) map[string]string {
	rsa, p256, ed25519 := h.NewRSA(2048), h.NewP256(), h.NewEd25519()
	modulus, exponent := member(t, rsa, "n"), member(t, rsa, "e")
	forms := map[string]string{
		"an RSA JWK":           rsa.JWK().JSON(),
		"an indented JWK":      strings.ReplaceAll(ed25519.JWK().JSON(), `,"`, ",\n  \""),
		"a JWK set":            h.KeySet(p256.JWK().With("kid", "one"), rsa.JWK()),
		"a JWK in base64":      inBase64(p256.JWK().JSON()),
		"a PEM":                rsa.PEM(),
		"a PEM in base64":      inBase64(rsa.PEM()),
		"a PEM's body":         bodyOf(rsa.PEM()),
		"OpenSSH RSA":          openSSH("ssh-rsa", exponent, "\x00"+modulus),
		"OpenSSH Ed25519":      openSSH("ssh-ed25519", member(t, ed25519, "x")),
		"OpenSSH ECDSA":        openSSH("ecdsa-sha2-nistp256", "nistp256", "\x04"+member(t, p256, "x")+member(t, p256, "y")),
		"a Keycloak realm":     h.Object{"realm": "main", "public_key": inBase64(derOf(t, rsa.PEM()))}.JSON(),
		"SAML":                 "<ds:X509Certificate>" + bodyOf(p256.Certificate()) + "</ds:X509Certificate>",
		"a PEM with no spaces": strings.Join(strings.Fields(ed25519.PEM()), ""),
		"a PEM in a URL":       url.QueryEscape(p256.PEM()),
		"DER and a newline":    inBase64(derOf(t, p256.PEM()) + "\n"),
		"a JWK in YAML":        "n: " + h.Base64URL(modulus) + "\ne: AQAB\n",
		"the URL of a set":     "https://id.example.test/.well-known/jwks.json",
		"SPKI in base64url":    h.Base64URL(derOf(t, rsa.PEM())),
		"SPKI in upper case":   strings.ToUpper(hex.EncodeToString([]byte(derOf(t, p256.PEM())))),
		"RFC 4716": fmt.Sprintf("---- BEGIN SSH2 PUBLIC KEY ----\nComment: \"alice\"\n%s\n---- END SSH2 PUBLIC KEY ----\n",
			sshBlob("ssh-ed25519", member(t, ed25519, "x"))),
		"XML": fmt.Sprintf("<RSAKeyValue><Modulus>%s</Modulus><Exponent>%s</Exponent></RSAKeyValue>", inBase64(modulus), inBase64(exponent)),
	}
	for name, der := range map[string]string{
		"RSA SPKI":      derOf(t, rsa.PEM()),
		"P-256 SPKI":    derOf(t, p256.PEM()),
		"Ed25519 SPKI":  derOf(t, ed25519.PEM()),
		"P-521 SPKI":    derOf(t, h.NewP521().PEM()),
		"PKCS 1":        pkcs1Of(t, rsa),
		"a certificate": derOf(t, p256.Certificate()),
	} {
		forms[name], forms[name+" in base64"], forms[name+" in hex"] = der, inBase64(der), hex.EncodeToString([]byte(der))
	}
	return forms
}

func TestPublicMaterialIsNoSecret(t *testing.T) {
	forms := publicMaterial(t)
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, h.GuardedChat())
		for name, material := range forms {
			t.Run(name, func(t *testing.T) {
				c.WriteFile(t, "plain", material)
				c.WriteFile(t, "encoded", inBase64(material))
				for _, line := range []string{
					"secret {file.plain}", "secret_derived {file.plain} label", "admin_token {file.plain}",
					"secret_base64 {file.plain}", "secret_base64 {file.encoded}",
				} {
					assert.ErrorContains(t, c.TryReload(t, h.GuardedChat(line)), "public_key", line)
				}
			})
		}

		t.Run("in the other places that take a secret", func(t *testing.T) {
			jwk := forms["an RSA JWK"]
			c.WriteFile(t, "plain", jwk)
			for _, config := range []string{
				h.GuardedChat("secret `" + jwk + "`"),
				h.GuardedChat("issuer https://id.example.test {\nsecret {file.plain}\n}"),
				"{\ntidepool {\nsecret {file.plain}\n}\n}",
				"http://:{$PORT} {\ntidepool_api {\nadmin_token {file.plain}\n}\n}",
			} {
				assert.ErrorContains(t, c.TryReload(t, config), "public_key", config)
			}
		})
	})
}

func TestRandomSecretsLoad(t *testing.T) {
	// Each starts as some public form does.
	texts := []string{"MIIB" + rand.Text() + rand.Text(), "3082" + strings.Repeat("5a", 30), "ssh-" + rand.Text() + rand.Text(), "eyJ" + rand.Text() + rand.Text()}
	var lines []string
	for index := range 60 {
		random := make([]byte, 32+index)
		_, _ = rand.Read(random)
		if index%2 == 0 {
			// The header of a DER sequence of the right length, which 1 in 65,536 random keys has.
			random[0], random[1] = 0x30, byte(len(random)-2)
		}
		texts = append(texts, hex.EncodeToString(random), inBase64(string(random)))
		lines = append(lines, "secret_base64 "+inBase64(string(random)))
	}
	for _, text := range texts {
		lines = append(lines, "secret "+text)
	}

	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, h.GuardedChat(lines...))
		for _, text := range texts {
			c.Site().Get(t, "/", h.SignedBy(h.HMAC(text))).Passes()
		}
	})
}
