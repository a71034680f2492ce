package tokens

import (
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

// holder is a key and its certificate.
type holder struct {
	key         h.KeyPair
	certificate *x509.Certificate
}

// certify makes a self-signed certificate if there is no issuer.
func certify(t *testing.T, name string, isAuthority bool, issuer *holder) *holder {
	t.Helper()
	own := &holder{key: h.NewP256(), certificate: &x509.Certificate{
		Subject: pkix.Name{CommonName: name}, NotBefore: time.Now(), NotAfter: time.Now().Add(time.Hour),
		IsCA: isAuthority, BasicConstraintsValid: true,
	}}
	if issuer == nil {
		issuer = own
	}
	der, err := x509.CreateCertificate(rand.Reader, own.certificate, issuer.certificate, privateKeyOf(t, own.key).Public(), privateKeyOf(t, issuer.key))
	require.NoError(t, err)
	own.certificate, err = x509.ParseCertificate(der)
	require.NoError(t, err)
	return own
}

func TestAuthoritiesBesideALeaf(t *testing.T) {
	holders := map[string]*holder{}
	for _, each := range []struct {
		name, issuer string
		isAuthority  bool
	}{
		{"root", "", true}, {"intermediate", "root", true}, {"leaf", "intermediate", false}, {"leaf2", "root", false},
		// It is given as a key, with no certificate.
		{"bare", "intermediate", false},
		// `openssl req -x509` marks its certificates as authorities.
		{"own", "", true}, {"own2", "", true},
	} {
		holders[each.name] = certify(t, each.name, each.isAuthority, holders[each.issuer])
	}

	suite := h.Suite{Files: map[string]string{}}
	for certificates, signers := range map[string][]string{
		"leaf root":              {"leaf"},
		"root leaf":              {"leaf"},
		"intermediate leaf":      {"leaf"},
		"leaf intermediate root": {"leaf"},
		"leaf root intermediate": {"leaf"},
		"intermediate leaf root": {"leaf"},
		"intermediate root leaf": {"leaf"},
		"root leaf intermediate": {"leaf"},
		"root intermediate leaf": {"leaf"},
		"root leaf2 leaf root":   {"leaf", "leaf2"},
		"bare intermediate":      {"bare"},
		"bare root intermediate": {"bare"},
		"bare own":               {"bare", "own"},
		"own":                    {"own"},
		"own own2":               {"own", "own2"},
	} {
		names := strings.Fields(certificates)
		file := strings.Join(names, "-") + ".pem"
		for _, name := range names {
			if name == "bare" {
				suite.Files[file] += holders[name].key.PEM()
			} else {
				suite.Files[file] += h.EncodePEM("CERTIFICATE", holders[name].certificate.Raw)
			}
		}
		suite.Case(certificates, h.ChatAuthWith("public_key "+file), func(t *testing.T, site h.Site) {
			for _, name := range names {
				want := 401
				if slices.Contains(signers, name) {
					want = 200
				}
				assert.Equal(t, want, site.Get(t, "/", h.SignedBy(holders[name].key.Signer)).Status, "a token that %s signed", name)
			}
		})
	}
	suite.Run(t)
}
