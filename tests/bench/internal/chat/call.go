// Package chat is both ends of calls to a model, in OpenAI's dialect: a stand-in for the model, and its clients.
// They share a process, so that the model can hold each chunk back until the client has the last one.
package chat

import (
	"encoding/json"
	"fmt"
	"strings"
	"time"
)

// ModelName is the model that every call names.
const ModelName = "bench-model"

const (
	maxTokens = 256
	// callMark begins the prompt, before the call's number. It is in the text, since a proxy may drop headers.
	callMark = "This is conversation "
)

// A Call is the shape of a request and of its reply.
type Call struct {
	// PromptBytes is the least size of the messages, as JSON.
	PromptBytes int
	// Chunks is the number of chunks with text. With none, the reply is whole.
	Chunks int
	// Pause is the least time between two chunks.
	Pause        time.Duration
	AsksForUsage bool
}

// InputTokens is what the model reports. It differs from an estimate, which is a quarter of the bytes.
func (c Call) InputTokens() int { return c.PromptBytes / 5 }

// OutputTokens is what the model reports.
func (c Call) OutputTokens() int {
	if c.Chunks == 0 {
		return len(words)
	}
	return c.Chunks
}

// JSON escapes the quotes, line ends, tabs and backslashes of these, and some have letters beyond ASCII.
var paragraphs = []string{
	"The nightly import failed again, and the log only says \"unexpected end of input\". Could you look at the function below?\n\n",
	"It reads the whole file before it checks the header, so a short download looks like a damaged one. " +
		"Compare the length with the one that the server announced, and try again if they differ.\n\n",
	"```go\nfunc load(path string) error {\n\tdata, err := os.ReadFile(path)\n\tif err != nil {\n" +
		"\t\treturn fmt.Errorf(\"reading %q: %w\", path, err)\n\t}\n\treturn parse(data)\n}\n```\n\n",
	"Our office in Zürich sends its figures on Mondays — usually before nine — and the café in Besançon pays in €. " +
		"Their files are under C:\\Reports\\Weekly, and nobody remembers who set that up.\n\n",
	"There are three things to try:\n\n1. Keep the last good file until the new one has been read.\n" +
		"2. Write the size of each download to the log.\n3. Ask the supplier whether the export can run an hour earlier.\n\n",
	"That seems reasonable, although I would rather not change the schedule before the end of the quarter, " +
		"since the people in accounting rely on having the totals when they arrive in the morning. ",
}

// words are the tokens of every reply.
var words = strings.SplitAfter("Check the \"length\" first, and keep yesterday's file until today's has been read.\n", " ")

// bodyAfterNumber is the request from the call's number on: a conversation in turns of about 1 KB.
func (c Call) bodyAfterNumber() []byte {
	body := []byte(`. Answer briefly."}`)
	for turn := 0; len(body) < c.PromptBytes || turn%2 == 0; turn++ {
		var text strings.Builder
		for n := turn; text.Len() < min(c.PromptBytes, 900); n++ {
			text.WriteString(paragraphs[n%len(paragraphs)])
		}
		body = fmt.Appendf(body, `,{"role":%q,"content":%s}`, []string{"user", "assistant"}[turn%2], quoted(text.String()))
	}
	// OpenAI's client for Python also puts the options after the messages.
	body = fmt.Appendf(body, `],"model":%q,"max_tokens":%d,"stream":%t`, ModelName, maxTokens, c.Chunks > 0)
	if c.AsksForUsage {
		body = append(body, `,"stream_options":{"include_usage":true}`...)
	}
	return append(body, '}')
}

func bodyUpToNumber(number int64) string {
	return fmt.Sprintf(`{"messages":[{"role":"system","content":"%s%d`, callMark, number)
}

func quoted(text string) []byte {
	encoded, _ := json.Marshal(text) // a string cannot fail
	return encoded
}
