package credentials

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
		goes, stays := newKey("goes"), newKey("stays")
		c.WriteFile(t, "keys.json", keyFile("sk_goes", "sk_stays"))
		c.WriteFile(t, "issuer.json", keySet(goes, stays))
		c.Start(t, oneSite("audience svc:chat", "api_keys keys.json", "public_key issuer.json"))
		passes := func(credential h.Option) bool { return c.Site().Get(t, "/", credential).Status == 200 }
		token := goes.bearer(chat("alice"))
		assert.True(t, passes(apiKey("sk_goes")) && passes(token))

		keepReplacing(t, c.Path("keys.json"), keyFile("sk_stays", "sk_comes"))
		keepReplacing(t, c.Path("issuer.json"), keySet(stays))
		for deadline := time.Now().Add(fileDelay); time.Now().Before(deadline) && (passes(apiKey("sk_goes")) || passes(token)); {
			time.Sleep(20 * time.Millisecond)
		}
		c.Site().Get(t, "/", apiKey("sk_goes")).Refused(401, "unknown_key")
		c.Site().Get(t, "/", token).Refused(401, "unknown_key")
		for _, credential := range []h.Option{apiKey("sk_stays"), apiKey("sk_comes"), stays.bearer(chat("alice"))} {
			c.Site().Get(t, "/", credential).Passes()
		}
	})
}
