// Package config tests loading and reloading a config, its logs, and the manual's configs and links.
package config

import (
	h "tidepool.test/auth/tests/harness"
)

var (
	rsaKey     = h.NewRSA(2048)
	p256Key    = h.NewP256()
	ed25519Key = h.NewEd25519()
)
