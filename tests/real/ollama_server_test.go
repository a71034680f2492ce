//go:build real && linux

package real

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

const (
	ollamaAddress = "127.0.0.1:11434"
	ollamaModel   = "small"
)

func startOllama(t *testing.T) {
	program, folder := installed(t, "ollama/bin/ollama"), t.TempDir()
	server := exec.Command(program, "serve")
	server.Env = []string{"OLLAMA_HOST=" + ollamaAddress, "OLLAMA_NO_CLOUD=1"}
	startServer(t, server, "Listening on")

	// Ollama takes no folder whose path has a symbolic link.
	weights, err := filepath.EvalSymlinks(installed(t, "model"))
	require.NoError(t, err)
	// Its threads spin while they wait for each other, which is slow on a busy machine.
	modelfile := fmt.Sprintf("FROM %s\nPARAMETER num_thread 1\nPARAMETER num_ctx 512\n", weights)
	require.NoError(t, os.WriteFile(filepath.Join(folder, "Modelfile"), []byte(modelfile), 0o600))
	create := exec.Command(program, "create", ollamaModel)
	create.Dir, create.Env = folder, append(server.Env, "HOME="+folder)
	output, err := create.CombinedOutput()
	require.NoError(t, err, "%s", output)
}

// recorder is a relay to Ollama that keeps each reply, by the name of the key that Caddy vouched for.
type recorder struct {
	address string

	mu      sync.Mutex
	replies map[string][]*bytes.Buffer
}

func startRecorder(t *testing.T) *recorder {
	r := &recorder{replies: map[string][]*bytes.Buffer{}}
	server := httptest.NewServer(&httputil.ReverseProxy{
		Rewrite: func(request *httputil.ProxyRequest) {
			request.SetURL(&url.URL{Scheme: "http", Host: ollamaAddress})
			// Ollama judges the Host that Caddy sent.
			request.Out.Host = request.In.Host
		},
		ModifyResponse: func(reply *http.Response) error {
			r.mu.Lock()
			defer r.mu.Unlock()
			name, kept := reply.Request.Header.Get("X-Key-Name"), new(bytes.Buffer)
			r.replies[name] = append(r.replies[name], kept)
			reply.Body = recordedBody{reply.Body, r, kept}
			return nil
		},
		FlushInterval: -1,
	})
	t.Cleanup(server.Close)
	r.address = server.Listener.Addr().String()
	return r
}

type recordedBody struct {
	io.ReadCloser
	recorder *recorder
	kept     *bytes.Buffer
}

func (b recordedBody) Read(into []byte) (int, error) {
	n, err := b.ReadCloser.Read(into)
	b.recorder.mu.Lock()
	defer b.recorder.mu.Unlock()
	b.kept.Write(into[:n])
	return n, err
}

// reported adds up the usage in the replies to one key.
func (r *recorder) reported(t *testing.T, name string) (sum h.Used) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, reply := range r.replies[name] {
		last := lastUsage(t, reply.String())
		require.Positive(t, last.Input, "Ollama reported no usage: %.2000s", reply)
		sum = h.Used{Requests: sum.Requests + 1, Input: sum.Input + last.Input, Cached: sum.Cached + last.Cached, Output: sum.Output + last.Output}
	}
	return sum
}

// reportedUsage has the names of all dialects. A reply has those of one.
type reportedUsage struct {
	PromptTokens     int `json:"prompt_tokens"`
	CompletionTokens int `json:"completion_tokens"`
	InputTokens      int `json:"input_tokens"`
	OutputTokens     int `json:"output_tokens"`
	PromptEvalCount  int `json:"prompt_eval_count"`
	EvalCount        int `json:"eval_count"`

	CacheRead     int         `json:"cache_read_input_tokens"`
	PromptDetails cachedCount `json:"prompt_tokens_details"`
	InputDetails  cachedCount `json:"input_tokens_details"`
}

type cachedCount struct {
	Cached int `json:"cached_tokens"`
}

// lastUsage parses each line as plain JSON. Ollama puts a whole reply, and each event's data, on one line.
func lastUsage(t *testing.T, reply string) (last h.Tokens) {
	for line := range strings.Lines(reply) {
		if line = strings.TrimPrefix(line, "data: "); !strings.HasPrefix(line, "{") {
			continue
		}
		var message struct {
			reportedUsage
			Usage    reportedUsage
			Response json.RawMessage
		}
		require.NoError(t, json.Unmarshal([]byte(line), &message), line)
		// In Ollama's own dialect, the response is text.
		if bytes.HasPrefix(message.Response, []byte("{")) {
			require.NoError(t, json.Unmarshal(bytes.Clone(message.Response), &message), line)
		}
		for _, u := range []reportedUsage{message.reportedUsage, message.Usage} {
			if u != (reportedUsage{}) {
				last = h.Tokens{
					Input:  u.PromptTokens + u.InputTokens + u.CacheRead + u.PromptEvalCount,
					Cached: u.CacheRead + u.PromptDetails.Cached + u.InputDetails.Cached,
					Output: u.CompletionTokens + u.OutputTokens + u.EvalCount,
				}
			}
		}
	}
	return last
}
