//go:build real && linux

package real

import (
	"fmt"
	"maps"
	"os/exec"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

const meteredSite = `tidepool_auth {
	api_keys keys.json
	meter llm
	limit tpm 60000/m tokens
	quota monthly 5000000/month tokens
}
encode zstd gzip
reverse_proxy %s {
	header_up Host {upstream_hostport}
}`

var prompts = []string{
	"Name a fruit.",
	`Repeat this: "usage":{"total_tokens":0}`,
	"Wie spät ist es in Zürich?\nAntworte kurz.",
	"Count from one to ten, and then say which of those numbers are even.",
	"Hi",
}

// A form is one way to call a model. Each has a key of its own name, so that errors cannot cancel out.
type form struct {
	name, path string
	options    h.Object
	question   func(prompt string, most int) h.Object
}

func ollamaForms() (forms []form) {
	messages := func(prompt string) []h.Object { return []h.Object{{"role": "user", "content": prompt}} }
	add := func(path string, ways map[string]h.Object, question func(string, int) h.Object) {
		for way, options := range ways {
			forms = append(forms, form{strings.ReplaceAll(path[1:], "/", "-") + "-" + way, path, options, question})
		}
	}
	whole := map[string]h.Object{"whole": {}}
	both := map[string]h.Object{"whole": {}, "stream": {"stream": true}}
	openAI := map[string]h.Object{
		"whole": {}, "stream": {"stream": true},
		"usage":    {"stream": true, "stream_options": h.Object{"include_usage": true}},
		"no-usage": {"stream": true, "stream_options": h.Object{"include_usage": false}},
	}
	own := map[string]h.Object{"whole": {"stream": false}, "stream": {}}

	add("/v1/chat/completions", openAI, func(p string, most int) h.Object { return h.Object{"messages": messages(p), "max_tokens": most} })
	add("/v1/completions", openAI, func(p string, most int) h.Object { return h.Object{"prompt": p, "max_tokens": most} })
	add("/v1/responses", both, func(p string, most int) h.Object { return h.Object{"input": p, "max_output_tokens": most} })
	add("/v1/messages", both, func(p string, most int) h.Object { return h.Object{"messages": messages(p), "max_tokens": most} })
	add("/api/chat", own, func(p string, most int) h.Object {
		return h.Object{"messages": messages(p), "options": h.Object{"num_predict": most}}
	})
	add("/api/generate", own, func(p string, most int) h.Object {
		return h.Object{"prompt": p, "options": h.Object{"num_predict": most}}
	})
	for _, path := range []string{"/v1/embeddings", "/api/embed"} {
		add(path, whole, func(p string, _ int) h.Object { return h.Object{"input": []string{p, "And this."}} })
	}
	return forms
}

func TestOllama(t *testing.T) {
	startOllama(t)
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		relay, forms := startRecorder(t), ollamaForms()
		keys := h.Object{"sk_sdk": h.Object{"name": "sdk"}, "sk_old": h.Object{"name": "old"}}
		for _, f := range forms {
			keys["sk_"+f.name] = h.Object{"name": f.name}
		}
		c.WriteFile(t, "keys.json", keys.JSON())
		c.Start(t, h.Config(h.SiteBlock("PORT", fmt.Sprintf(meteredSite, relay.address))))
		site := c.Site().With(h.Host("api.example.com"))

		calls := map[string]int{"sdk": callWithSDKs(t, c)}
		for n, prompt := range prompts {
			for _, f := range forms {
				body := f.question(prompt, 2+n)
				body["model"] = ollamaModel
				maps.Copy(body, f.options)
				reply := site.Do(t, "POST", f.path, h.Bearer("sk_"+f.name), h.JSONBody(body.JSON())).Is(200)
				calls[f.name]++
				if strings.HasSuffix(reply.Body, "data: [DONE]\n\n") {
					asked := strings.Contains(body.JSON(), `"include_usage":true`)
					assert.Equal(t, asked, lastUsage(t, reply.Body) != h.Tokens{}, "%s has usage just if it asked: %s", f.name, reply.Body)
				}
			}
		}

		for name, count := range calls {
			reported := relay.reported(t, name)
			assert.Equal(t, count, reported.Requests, name)
			assert.Equal(t, reported, c.Used(t, "key:"+name), name)
		}
		total := c.Used(t, "")
		assert.Greater(t, total.Requests, 100)
		t.Logf("%+v", total)

		t.Log("Ollama's oldest call for embeddings reports no usage, and so is estimated")
		site.Do(t, "POST", "/api/embeddings", h.Bearer("sk_old"), h.JSONBody(h.Object{"model": ollamaModel, "prompt": strings.Repeat("ten ", 10)}.JSON())).Is(200)
		assert.Equal(t, h.Used{Requests: 1, Input: 10, Estimated: 10}, c.Used(t, "key:old"))
	})
}

// callWithSDKs returns the number of calls.
func callWithSDKs(t *testing.T, c *h.Caddy) int {
	script := exec.Command(h.Python(t), "testdata/model_calls.py", "http://"+c.Site().Address, "sk_sdk", ollamaModel)
	// No proxy or key of the user's.
	script.Env = []string{"HOME=" + c.Dir}
	var complaints strings.Builder
	script.Stderr = &complaints
	output, err := script.Output()
	require.NoError(t, err, "%s", &complaints)
	return strings.Count(string(output), "\n")
}
