package harness

import (
	"crypto/sha256"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
)

// FileDelay is how soon the manual promises that a change to a file holds.
const FileDelay = 2 * time.Second

// Hashed is a key as a key file holds it when it is not in clear.
func Hashed(key string) string {
	return fmt.Sprintf("sha256:%x", sha256.Sum256([]byte(key)))
}

// KeyFile holds the keys in clear, each named after its text without the sk_.
func KeyFile(keys ...string) string {
	file := Object{}
	for _, key := range keys {
		file[key] = Object{"name": strings.TrimPrefix(key, "sk_")}
	}
	return file.JSON()
}

// KeysCLI runs `caddy tidepool keys` on keys.json.
func (c *Caddy) KeysCLI(t testing.TB, args ...string) Result {
	t.Helper()
	return c.CLI(t, append(append([]string{"keys"}, args...), "--file", "keys.json")...)
}

// NamedKey is a key pair with a kid.
type NamedKey struct {
	KeyPair
	Kid string
}

// Bearer presents claims signed with the key, under its kid.
func (k NamedKey) Bearer(claims Object) Option {
	return Bearer(k.WithHeader("kid", k.Kid).Sign(claims))
}

// NewNamedKey makes a key that signs ES256.
func NewNamedKey(kid string) NamedKey {
	return NamedKey{NewP256(), kid}
}

// NamedKeySet encodes a JWK set with each key's kid.
func NamedKeySet(keys ...NamedKey) string {
	var set []Object
	for _, key := range keys {
		set = append(set, key.JWK().With("kid", key.Kid))
	}
	return KeySet(set...)
}

// AwaitStatus polls until a change to a file holds, which it must within [FileDelay].
func AwaitStatus(t testing.TB, site Site, status int, credential Option) {
	t.Helper()
	changed := time.Now()
	Await(t, fmt.Sprint("status ", status), func() bool { return site.Get(t, "/", credential).Status == status })
	assert.Less(t, time.Since(changed), FileDelay)
}

// AwaitSource waits until /status calls a file or URL healthy, or has an error for it.
func (c *Caddy) AwaitSource(t testing.TB, location string, healthy bool) (found KeySource) {
	t.Helper()
	Await(t, fmt.Sprintf("%s to have healthy=%v", location, healthy), func() bool {
		for _, found = range c.Status(t).KeySources {
			if found.Source == location {
				return found.Healthy == healthy
			}
		}
		return false
	})
	return found
}
