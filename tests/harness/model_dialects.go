package harness

import (
	"fmt"
	"path"
	"slices"
	"strings"
)

// Tokens is one call's usage. Input includes Cached.
type Tokens struct{ Input, Cached, Output int }

// Dialect is one API of a model server.
type Dialect struct {
	Name, Path string
	Prompt     string // the member of a request that holds it

	whole  func(Script) Object
	stream func(Script, question) answer
}

// The dialects.
var (
	OpenAIChat        = Dialect{"chat", "/v1/chat/completions", "messages", wholeChat, streamChat}
	OpenAICompletions = Dialect{"completions", "/v1/completions", "prompt", wholeCompletion, streamCompletion}
	OpenAIEmbeddings  = Dialect{"embeddings", "/v1/embeddings", "input", wholeEmbeddings, nil}
	OpenAIResponses   = Dialect{"responses", "/v1/responses", "input", wholeResponse, streamResponse}
	AnthropicMessages = Dialect{"messages", "/v1/messages", "messages", wholeMessage, streamMessage}
	OllamaChat        = Dialect{"ollama chat", "/api/chat", "messages", wholeOllama(ollamaMessage), streamOllama(ollamaMessage)}
	OllamaGenerate    = Dialect{"ollama generate", "/api/generate", "prompt", wholeOllama(ollamaResponse), streamOllama(ollamaResponse)}
	OllamaEmbed       = Dialect{"ollama embed", "/api/embed", "input", wholeOllamaEmbed, nil}

	Dialects = []Dialect{OpenAIChat, OpenAICompletions, OpenAIEmbeddings, OpenAIResponses, AnthropicMessages, OllamaChat, OllamaGenerate, OllamaEmbed}
)

// Streams is false for embeddings.
func (d Dialect) Streams() bool { return d.stream != nil }

// IsOllama is true for Ollama's own calls, which stream lines of JSON, and do so by default.
func (d Dialect) IsOllama() bool { return strings.HasPrefix(d.Path, "/api/") }

// Request is the body of a call to the model "small".
func (d Dialect) Request(prompt string, stream bool) Object {
	request := Object{"model": "small", d.Prompt: prompt}
	if d.Prompt == "messages" {
		request[d.Prompt] = []Object{{"role": "user", "content": prompt}}
	}
	if d.Streams() && stream != d.IsOllama() {
		request["stream"] = stream
	}
	return request
}

// Reports is as much of the tokens as the dialect can tell.
func (d Dialect) Reports(tokens Tokens) Tokens {
	if !d.Streams() {
		tokens.Output = 0
	}
	if !d.Streams() || d.IsOllama() {
		tokens.Cached = 0
	}
	return tokens
}

// dialectOf is as lenient as any server. A path of no dialect is answered as a chat.
func dialectOf(target string) Dialect {
	target = strings.ToLower(path.Clean(target))
	return Dialects[max(0, slices.IndexFunc(Dialects, func(d Dialect) bool { return strings.Contains(target, d.Path) }))]
}

type question struct {
	Stream        *bool
	StreamOptions struct {
		IncludeUsage bool `json:"include_usage"`
	} `json:"stream_options"`
}

// answer is a reply, write by write. A whole one has no words.
type answer struct {
	contentType             string
	opening, words, closing []string
	usageOnly               string
}

const eventStream = "text/event-stream; charset=utf-8"

func (d Dialect) answer(s Script, asked question) answer {
	streams := d.IsOllama()
	if asked.Stream != nil {
		streams = *asked.Stream
	}
	switch {
	case s.Raw != nil:
		return answer{contentType: "application/json", words: s.Raw}
	case streams && d.Streams():
		return d.stream(s, asked)
	default:
		return answer{contentType: "application/json", opening: []string{d.whole(s).JSON()}}
	}
}

func (s Script) text() string { return strings.Repeat(s.Word, s.Words) }

func (s Script) eachWord(event func(count int) string) (events []string) {
	for index := range s.Words {
		events = append(events, event(index+1))
	}
	return events
}

func (s Script) withUsage(reply, usage Object) Object {
	if s.NoUsage {
		return reply
	}
	return reply.With("usage", usage)
}

func openAIUsage(t Tokens) Object {
	return Object{
		"prompt_tokens": t.Input, "completion_tokens": t.Output, "total_tokens": t.Input + t.Output,
		"prompt_tokens_details": Object{"cached_tokens": t.Cached}, "completion_tokens_details": Object{"reasoning_tokens": 1},
	}
}

func openAIReply(kind string, choices ...Object) Object {
	return Object{"id": "reply-1", "object": kind, "created": 1, "model": "small-2", "choices": append([]Object{}, choices...)}
}

func wholeChat(s Script) Object {
	choice := Object{"index": 0, "message": Object{"role": "assistant", "content": s.text()}, "finish_reason": "stop"}
	return s.withUsage(openAIReply("chat.completion", choice), openAIUsage(s.Tokens))
}

func wholeCompletion(s Script) Object {
	return s.withUsage(openAIReply("text_completion", Object{"index": 0, "text": s.text(), "finish_reason": "stop"}), openAIUsage(s.Tokens))
}

func wholeEmbeddings(s Script) Object {
	reply := Object{"object": "list", "model": "small-2", "data": []Object{{"object": "embedding", "index": 0, "embedding": []float64{0.25, -0.5}}}}
	return s.withUsage(reply, Object{"prompt_tokens": s.Tokens.Input, "total_tokens": s.Tokens.Input})
}

func streamChat(s Script, asked question) answer {
	return streamOpenAI(s, asked, "chat.completion.chunk", func(text string) Object {
		return Object{"index": 0, "delta": Object{"role": "assistant", "content": text}}
	})
}

func streamCompletion(s Script, asked question) answer {
	return streamOpenAI(s, asked, "text_completion", func(text string) Object { return Object{"index": 0, "text": text} })
}

func streamOpenAI(s Script, asked question, kind string, choice func(text string) Object) answer {
	reports := asked.StreamOptions.IncludeUsage && !s.NoUsage
	chunk := func(choice Object, output int) string {
		reply := openAIReply(kind, choice)
		if s.RunningTotals {
			reply["usage"] = openAIUsage(Tokens{s.Tokens.Input, s.Tokens.Cached, output})
		} else if reports {
			reply["usage"] = nil
		}
		return "data: " + reply.JSON() + "\n\n"
	}
	a := answer{contentType: eventStream, words: s.eachWord(func(count int) string { return chunk(choice(s.Word), count) })}
	if reports {
		a.usageOnly = "data: " + openAIReply(kind).With("usage", openAIUsage(s.Tokens)).JSON() + "\n\n"
	}
	a.closing = []string{chunk(choice("").With("finish_reason", "stop"), s.Tokens.Output), a.usageOnly, "data: [DONE]\n\n"}
	return a
}

func namedEvent(kind string, members Object) string {
	return fmt.Sprintf("event: %s\ndata: %s\n\n", kind, members.With("type", kind).JSON())
}

func outputText(text string) Object {
	return Object{"type": "output_text", "text": text, "annotations": []Object{}}
}

func outputItem(status string, content ...Object) Object {
	return Object{"id": "item-1", "type": "message", "role": "assistant", "status": status, "content": append([]Object{}, content...)}
}

func wholeResponse(s Script) Object {
	reply := Object{
		"id": "reply-1", "object": "response", "created_at": 1, "model": "small-2", "status": "completed",
		"output": []Object{outputItem("completed", outputText(s.text()))},
	}
	return s.withUsage(reply, Object{
		"input_tokens": s.Tokens.Input, "output_tokens": s.Tokens.Output, "total_tokens": s.Tokens.Input + s.Tokens.Output,
		"input_tokens_details": Object{"cached_tokens": s.Tokens.Cached}, "output_tokens_details": Object{"reasoning_tokens": 1},
	})
}

// streamResponse repeats the whole text four times at its end, as the real API does.
func streamResponse(s Script, _ question) answer {
	part := Object{"item_id": "item-1", "output_index": 0, "content_index": 0}
	return answer{
		contentType: eventStream,
		opening: []string{
			namedEvent("response.created", Object{"response": wholeResponse(s).With("status", "in_progress").With("output", []Object{}).With("usage", nil)}),
			namedEvent("response.output_item.added", Object{"output_index": 0, "item": outputItem("in_progress")}),
			namedEvent("response.content_part.added", part.With("part", outputText(""))),
		},
		words: s.eachWord(func(int) string { return namedEvent("response.output_text.delta", part.With("delta", s.Word)) }),
		closing: []string{
			namedEvent("response.output_text.done", part.With("text", s.text())),
			namedEvent("response.content_part.done", part.With("part", outputText(s.text()))),
			namedEvent("response.output_item.done", Object{"output_index": 0, "item": outputItem("completed", outputText(s.text()))}),
			namedEvent("response.completed", Object{"response": wholeResponse(s)}),
		},
	}
}

func anthropicUsage(t Tokens) Object {
	return Object{"input_tokens": t.Input - t.Cached, "cache_read_input_tokens": t.Cached, "cache_creation_input_tokens": 0, "output_tokens": t.Output}
}

func wholeMessage(s Script) Object {
	reply := Object{
		"id": "reply-1", "type": "message", "role": "assistant", "model": "small-2", "stop_reason": "end_turn",
		"content": []Object{{"type": "text", "text": s.text()}},
	}
	return s.withUsage(reply, anthropicUsage(s.Tokens))
}

func streamMessage(s Script, _ question) answer {
	start := s.withUsage(wholeMessage(s).With("content", []Object{}).With("stop_reason", nil), anthropicUsage(Tokens{s.Tokens.Input, s.Tokens.Cached, 1}))
	return answer{
		contentType: eventStream,
		opening: []string{
			namedEvent("message_start", Object{"message": start}),
			namedEvent("content_block_start", Object{"index": 0, "content_block": Object{"type": "text", "text": ""}}),
			namedEvent("ping", nil),
		},
		words: s.eachWord(func(int) string {
			return namedEvent("content_block_delta", Object{"index": 0, "delta": Object{"type": "text_delta", "text": s.Word}})
		}),
		closing: []string{
			namedEvent("content_block_stop", Object{"index": 0}),
			namedEvent("message_delta", s.withUsage(Object{"delta": Object{"stop_reason": "end_turn"}}, Object{"output_tokens": s.Tokens.Output})),
			namedEvent("message_stop", nil),
		},
	}
}

func ollamaMessage(text string) Object {
	return Object{"model": "small", "created_at": "2026-01-01T00:00:00Z", "done": false, "message": Object{"role": "assistant", "content": text}}
}

func ollamaResponse(text string) Object {
	return ollamaMessage("").Without("message").With("response", text)
}

// withCounts leaves out a count of zero, as Ollama does.
func (s Script) withCounts(reply Object, output int) Object {
	for name, count := range map[string]int{"prompt_eval_count": s.Tokens.Input, "eval_count": output} {
		if count > 0 && !s.NoUsage {
			reply = reply.With(name, count)
		}
	}
	return reply.With("total_duration", 123456789)
}

func wholeOllama(line func(text string) Object) func(Script) Object {
	return func(s Script) Object { return s.withCounts(line(s.text()).With("done", true), s.Tokens.Output) }
}

func streamOllama(line func(text string) Object) func(Script, question) answer {
	return func(s Script, _ question) answer {
		return answer{
			contentType: "application/x-ndjson",
			words:       s.eachWord(func(int) string { return line(s.Word).JSON() + "\n" }),
			closing:     []string{s.withCounts(line("").With("done", true), s.Tokens.Output).JSON() + "\n"},
		}
	}
}

func wholeOllamaEmbed(s Script) Object {
	return s.withCounts(Object{"model": "small", "embeddings": [][]float64{{0.25, -0.5}}}, 0)
}
