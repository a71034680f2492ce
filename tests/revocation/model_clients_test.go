//go:build slow

package revocation

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

// dialect is how a vendor's API streams an answer: the events before, for and after its words.
type dialect struct{ path, opening, word, closing string }

func anthropicEvent(kind, members string) string {
	return fmt.Sprintf("event: %s\ndata: {\"type\":%q%s}\n\n", kind, kind, members)
}

var dialects = map[string]dialect{
	"openai": {
		path:    "/v1/chat/completions",
		word:    `data: {"id":"1","object":"chat.completion.chunk","created":1,"model":"mock","choices":[{"index":0,"delta":{"content":"more "}}]}` + "\n\n",
		closing: "data: [DONE]\n\n",
	},
	"anthropic": {
		path: "/v1/messages",
		opening: anthropicEvent("message_start", `,"message":{"id":"1","type":"message","role":"assistant","model":"mock","content":[],"usage":{"input_tokens":1,"output_tokens":1}}`) +
			anthropicEvent("content_block_start", `,"index":0,"content_block":{"type":"text","text":""}`),
		word: anthropicEvent("content_block_delta", `,"index":0,"delta":{"type":"text_delta","text":"more "}`),
		closing: anthropicEvent("content_block_stop", `,"index":0`) +
			anthropicEvent("message_delta", `,"delta":{"stop_reason":"end_turn"},"usage":{"output_tokens":9}`) + anthropicEvent("message_stop", ""),
	},
}

// newModel serves answers that go on until finish is closed, and returns its address.
func newModel(t *testing.T, d dialect, finish <-chan struct{}) string {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		assert.Equal(t, d.path, r.URL.Path)
		assert.NotContains(t, r.Header.Get("Accept"), "event-stream", "nothing in the request may announce a stream")
		_, _ = io.Copy(io.Discard, r.Body)
		w.Header().Set("Content-Type", "text/event-stream")
		_, _ = io.WriteString(w, d.opening)
		for {
			_, _ = io.WriteString(w, d.word)
			_ = http.NewResponseController(w).Flush()
			select {
			case <-finish:
				_, _ = io.WriteString(w, d.closing)
				return
			case <-r.Context().Done():
				return
			case <-time.After(50 * time.Millisecond):
			}
		}
	}))
	t.Cleanup(server.Close)
	return server.Listener.Addr().String()
}

func TestModelClientsLoseTheirStreams(t *testing.T) {
	t.Parallel()
	for vendor, d := range dialects {
		t.Run(vendor, func(t *testing.T) {
			h.Run(t, func(t *testing.T, c *h.Caddy) {
				finish := make(chan struct{})
				c.WriteFile(t, "keys.json", h.KeyFile("sk_goes", "sk_stays"))
				c.Start(t, h.Config("http://:{$PORT} {\n"+h.Auth("audience svc:chat", "api_keys keys.json")+"reverse_proxy "+newModel(t, d, finish)+"\n}\n"))

				command := exec.Command(h.Python(t), "testdata/stream.py", vendor, "http://"+c.Site().Address,
					"key=sk_goes", "token="+c.MintFor(t, "alice", "svc:chat"), "bystander=sk_stays")
				// The clients would take a proxy or further credentials from the environment.
				command.Env = []string{"HOME=" + c.Path("home")}
				client := h.StartProcess(t, command)
				for _, label := range []string{"key", "token", "bystander"} {
					client.AwaitOutput(t, label+": streaming")
				}
				assertFails := func(label string, delay time.Duration) {
					failed := func() bool { return strings.Contains(client.Output(), label+": failed") }
					if assert.Eventually(t, failed, delay+drainTime, 10*time.Millisecond, "the stream of the %s runs on, or looks complete", label) {
						client.AwaitOutput(t, label+", again: failed with AuthenticationError")
					}
				}

				c.Revoke(t, "sub", "alice")
				assertFails("token", h.CloseDelay)
				c.KeysCLI(t, "revoke", "goes").Succeeds()
				assertFails("key", h.CloseDelay)

				close(finish)
				client.AwaitOutput(t, "bystander: finished")
			})
		})
	}
}
