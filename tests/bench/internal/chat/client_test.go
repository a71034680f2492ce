package chat

import (
	"bytes"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
)

// editor changes what the model writes, as a faulty proxy would.
type editor struct {
	http.ResponseWriter
	old, replacement string
}

func (e editor) Write(chunk []byte) (int, error) {
	_, err := e.ResponseWriter.Write(bytes.Replace(chunk, []byte(e.old), []byte(e.replacement), 1))
	return len(chunk), err
}

func (e editor) Unwrap() http.ResponseWriter { return e.ResponseWriter }

func TestAProxyThatCutsCornersIsCaught(t *testing.T) {
	whole, stream := Call{PromptBytes: 500}, Call{PromptBytes: 500, Chunks: 20}
	withUsage := Call{PromptBytes: 500, Chunks: 20, AsksForUsage: true}
	for name, c := range map[string]struct {
		call             Call
		old, replacement string
		takesAnyKey      bool
		complaint        string
	}{
		"a good whole reply":       {call: whole},
		"a good stream":            {call: stream},
		"a good stream with usage": {call: withUsage},
		"any key passes":           {call: whole, takesAnyKey: true, complaint: "was not refused"},
		"the usage is wrong":       {call: whole, old: `"prompt_tokens":1`, replacement: `"prompt_tokens":2`, complaint: "usages:0"},
		"the usage is lost":        {call: withUsage, old: "prompt_tokens", complaint: "usages:0"},
		"usage comes unasked":      {call: stream, old: `"stop"`, replacement: `"stop","prompt_tokens":100,`, complaint: "usages:1"},
		"the stream has no end":    {call: stream, old: "[DONE]", complaint: "ends:0"},
	} {
		model := StartModel(c.call)
		proxy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.Header.Get("Authorization") != "Bearer good" && !c.takesAnyKey {
				w.WriteHeader(http.StatusUnauthorized)
				return
			}
			model.answer(editor{w, c.old, c.replacement}, r)
		}))
		err := model.Through(proxy.Listener.Addr().String(), []string{"good"}).CheckGuard()
		proxy.Close()
		model.Close()
		if (err == nil) != (c.complaint == "") || err != nil && !strings.Contains(err.Error(), c.complaint) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestAPromptIsJSONOfItsSize(t *testing.T) {
	body := append([]byte(bodyUpToNumber(1)), Call{PromptBytes: 200_000}.bodyAfterNumber()...)
	var request struct{ Messages []json.RawMessage }
	err := json.Unmarshal(body, &request)
	if err != nil || len(body) < 200_000 || len(body) > 205_000 || len(request.Messages) < 100 {
		t.Errorf("%d bytes in %d messages: %v", len(body), len(request.Messages), err)
	}
	t.Logf("%d bytes, %d messages, %d backslashes", len(body), len(request.Messages), bytes.Count(body, []byte(`\`)))
}
