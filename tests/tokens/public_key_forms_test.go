package tokens

import (
	"crypto/ed25519"
	"crypto/x509"
	"encoding/hex"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

func TestPublicKeyForms(t *testing.T) {
	rsa, p256, edwards := h.NewRSA(2048), h.NewP256(), h.NewEd25519()
	escaped := func(text string) string { return strings.ReplaceAll(text, "\n", `\n`) }

	h.Run(t, func(t *testing.T, c *h.Caddy) {
		variables := map[string]string{"PEM": rsa.PEM(), "ESCAPED_PEM": escaped(rsa.PEM())}
		for name, value := range variables {
			c.Setenv(name, value)
		}
		c.Start(t, h.GuardedChat())
		assertVerifies := func(t *testing.T, argument string, key h.KeyPair) {
			c.Reload(t, h.GuardedChat("public_key "+argument))
			c.Site().Get(t, "/", h.SignedBy(key.Signer)).Passes()
			c.Site().Get(t, "/", h.SignedBy(h.NewP256().Signer)).Blocked().Is(401)
		}

		for index, each := range []struct {
			name, file string
			key        h.KeyPair
		}{
			{"a PEM with escaped line breaks", escaped(rsa.PEM()), rsa},
			{"a PEM with escaped CRLF", strings.ReplaceAll(p256.PEM(), "\n", `\r\n`), p256},
			{"a quoted PEM", strconv.Quote(p256.PEM()) + "\n", p256},
			{"a certificate with escaped line breaks", escaped(p256.Certificate()), p256},
			{"RSA in DER", derOf(t, rsa.PEM()), rsa},
			{"P-256 in DER", derOf(t, p256.PEM()), p256},
			{"Ed25519 in DER", derOf(t, edwards.PEM()), edwards},
			{"PKCS 1 in DER", pkcs1Of(t, rsa), rsa},
			{"a certificate in DER", derOf(t, p256.Certificate()), p256},
			{"DER in base64", inBase64(derOf(t, rsa.PEM())) + "\n", rsa},
			{"a certificate's body", bodyOf(p256.Certificate()), p256},
		} {
			t.Run(each.name, func(t *testing.T) {
				// A name of its own, since a file that the running config reads keeps its last good keys.
				file := "key" + strconv.Itoa(index)
				c.WriteFile(t, file, each.file)
				assertVerifies(t, file, each.key)
			})
		}

		for name := range variables {
			t.Run("the text itself, in "+name, func(t *testing.T) { assertVerifies(t, "{env."+name+"}", rsa) })
		}

		t.Run("an OpenSSH key is named, with its cure", func(t *testing.T) {
			for _, key := range []string{
				openSSH("ssh-rsa", member(t, rsa, "e"), "\x00"+member(t, rsa, "n")),
				openSSH("ssh-ed25519", member(t, edwards, "x")),
			} {
				c.WriteFile(t, "id.pub", key)
				err := c.TryReload(t, h.GuardedChat("public_key id.pub"))
				assert.ErrorContains(t, err, "OpenSSH")
				assert.ErrorContains(t, err, "ssh-keygen")
			}
		})
	})
}

// Anyone can make a signature that such a key verifies, and all zeros is a common stand-in.
func TestEd25519KeysOfSmallOrder(t *testing.T) {
	zeros, ones := strings.Repeat("00", 30), strings.Repeat("ff", 30)
	points := []string{
		"00" + zeros + "00", "00" + zeros + "80", "01" + zeros + "00", "ec" + ones + "7f",
		"26e8958fc2b227b045c3f489f2ef98f0d5dfac05d3c63339b13802886d53fc05",
		"26e8958fc2b227b045c3f489f2ef98f0d5dfac05d3c63339b13802886d53fc85",
		"c7176a703d4dd84fba3c0b760d10670f2a2053fa2c39ccc64ec7fd7792ac037a",
		"c7176a703d4dd84fba3c0b760d10670f2a2053fa2c39ccc64ec7fd7792ac03fa",
		// Other spellings of the first four.
		"01" + zeros + "80", "ec" + ones + "ff", "ed" + ones + "7f", "ed" + ones + "ff", "ee" + ones + "7f", "ee" + ones + "ff",
	}
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, h.GuardedChat())
		for _, digits := range points {
			point, err := hex.DecodeString(digits)
			require.NoError(t, err)
			der, err := x509.MarshalPKIXPublicKey(ed25519.PublicKey(point))
			require.NoError(t, err)
			for file, content := range map[string]string{
				digits + ".pem": h.EncodePEM("PUBLIC KEY", der),
				digits + ".jwk": h.Object{"kty": "OKP", "crv": "Ed25519", "x": h.Base64URL(string(point))}.JSON(),
			} {
				c.WriteFile(t, file, content)
				assert.ErrorContains(t, c.TryReload(t, h.GuardedChat("public_key "+file)), file)
			}
		}
	})
}
