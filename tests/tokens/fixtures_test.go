// Package tokens tests tokens: their keys, claims and places, the identity that they give, and minting them.
package tokens

import (
	"crypto"
	"crypto/rsa"
	"crypto/x509"
	"encoding/base64"
	"encoding/binary"
	"encoding/pem"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

var (
	rsaKey     = h.NewRSA(2048)
	p256Key    = h.NewP256()
	p384Key    = h.NewP384()
	p521Key    = h.NewP521()
	ed25519Key = h.NewEd25519()
)

// derOf is the content of a PEM block.
func derOf(t *testing.T, text string) string {
	t.Helper()
	block, _ := pem.Decode([]byte(text))
	require.NotNil(t, block)
	return string(block.Bytes)
}

// bodyOf is a PEM block without its BEGIN and END lines.
func bodyOf(text string) string {
	lines := strings.Split(strings.TrimSpace(text), "\n")
	return strings.Join(lines[1:len(lines)-1], "\n")
}

func inBase64(text string) string {
	return base64.StdEncoding.EncodeToString([]byte(text))
}

func privateKeyOf(t *testing.T, pair h.KeyPair) crypto.Signer {
	t.Helper()
	key, err := x509.ParsePKCS8PrivateKey([]byte(derOf(t, pair.PrivatePEM())))
	require.NoError(t, err)
	return key.(crypto.Signer)
}

// sshBlob is the base64 part of an SSH public key (RFC 4253, section 6.6).
func sshBlob(fields ...string) string {
	var blob []byte
	for _, field := range fields {
		blob = append(binary.BigEndian.AppendUint32(blob, uint32(len(field))), field...)
	}
	return inBase64(string(blob))
}

// openSSH is a key as in id_ed25519.pub.
func openSSH(kind string, fields ...string) string {
	return kind + " " + sshBlob(append([]string{kind}, fields...)...) + " alice@example.test\n"
}

// member decodes a binary member of the key's JWK.
func member(t *testing.T, pair h.KeyPair, name string) string {
	t.Helper()
	value, err := base64.RawURLEncoding.DecodeString(pair.JWK()[name].(string))
	require.NoError(t, err)
	return string(value)
}

// pkcs1Of is an RSA public key in the DER of PKCS #1.
func pkcs1Of(t *testing.T, pair h.KeyPair) string {
	t.Helper()
	return string(x509.MarshalPKCS1PublicKey(privateKeyOf(t, pair).Public().(*rsa.PublicKey)))
}
