// Package e2e tests the built binaries through their public interface alone.
package e2e

import (
	h "tidepool.test/auth/tests/harness"
)

var (
	rsaKey     = h.NewRSA(2048)
	p256Key    = h.NewP256()
	p384Key    = h.NewP384()
	p521Key    = h.NewP521()
	ed25519Key = h.NewEd25519()
)

// Short names for start_test.go.
const globalSecret = h.GlobalSecret

var bearer, chat, chatAuthWith, drain, oneSite = h.Signed, h.Chat, h.ChatAuthWith, h.Drain, h.OneSite
