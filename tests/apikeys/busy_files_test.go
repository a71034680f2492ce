package apikeys

import (
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

// keepReplacing gives a file the content every 150 ms, each time at a new length, until t ends.
func keepReplacing(t *testing.T, path, content string) {
	var writer sync.WaitGroup
	t.Cleanup(writer.Wait)
	writer.Go(func() {
		for round := 1; t.Context().Err() == nil; round++ {
			assert.NoError(t, os.WriteFile(path+".new", []byte(content+strings.Repeat("\n", round)), 0o600))
			assert.NoError(t, os.Rename(path+".new", path))
			time.Sleep(150 * time.Millisecond)
		}
	})
}

func TestFilesThatNeverHoldStillAreRead(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		goes, stays := h.NewNamedKey("goes"), h.NewNamedKey("stays")
		c.WriteFile(t, "keys.json", h.KeyFile("sk_goes", "sk_stays"))
		c.WriteFile(t, "issuer.json", h.NamedKeySet(goes, stays))
		c.Start(t, h.Guarded("audience svc:chat", "api_keys keys.json", "public_key issuer.json"))
		passes := func(credential h.Option) bool { return c.Site().Get(t, "/", credential).Status == 200 }
		token := goes.Bearer(h.Chat("alice"))
		assert.True(t, passes(h.APIKey("sk_goes")) && passes(token))

		keepReplacing(t, c.Path("keys.json"), h.KeyFile("sk_stays", "sk_comes"))
		keepReplacing(t, c.Path("issuer.json"), h.NamedKeySet(stays))
		for deadline := time.Now().Add(h.FileDelay); time.Now().Before(deadline) && (passes(h.APIKey("sk_goes")) || passes(token)); {
			time.Sleep(20 * time.Millisecond)
		}
		c.Site().Get(t, "/", h.APIKey("sk_goes")).Refused(401, "unknown_key")
		c.Site().Get(t, "/", token).Refused(401, "unknown_key")
		for _, credential := range []h.Option{h.APIKey("sk_stays"), h.APIKey("sk_comes"), stays.Bearer(h.Chat("alice"))} {
			c.Site().Get(t, "/", credential).Passes()
		}
	})
}
