package tidepool

import (
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"tidepool.test/auth/goshim/internal/bridge"
)

// redactions are the headers and query parameters that a config reads credentials from.
type redactions struct {
	Headers    []string `json:"headers,omitempty"`
	Parameters []string `json:"parameters,omitempty"`
}

// redactor knows the names from every config that this process has loaded: a log's encoder cannot
// reach an app, and an old config's requests may be logged long after it is gone.
var redactor struct {
	mutex  sync.Mutex
	names  redactions
	object atomic.Pointer[bridge.Object]
}

func redactAlso(more redactions) error {
	redactor.mutex.Lock()
	defer redactor.mutex.Unlock()
	union := func(a, b []string) []string { return slices.Compact(slices.Sorted(slices.Values(slices.Concat(a, b)))) }
	old := redactor.names
	names := redactions{union(old.Headers, more.Headers), union(old.Parameters, more.Parameters)}
	if redactor.object.Load() != nil && len(names.Headers) == len(old.Headers) && len(names.Parameters) == len(old.Parameters) {
		return nil
	}
	object, err := bridge.Pool().Open("redactor", names)
	if err == nil {
		redactor.names = names
		redactor.object.Store(object)
	}
	return err
}

// redact returns a copy of header that is safe to log. If the core cannot be asked, it is empty.
func redact(header http.Header) http.Header {
	s := scratches.Get().(*scratch)
	defer s.release()
	safe := header.Clone()
	var slots []*string
	for name, values := range safe {
		for index, value := range values {
			s.message.AddHeader(bridge.InHeader, strings.TrimPrefix(name, ":"), value)
			slots = append(slots, &values[index])
		}
	}
	reply, err := redactor.object.Load().Ask(&s.instance, 0, s.message, s.reply)
	if err != nil {
		return http.Header{}
	}
	s.reply = reply
	for _, value := range bridge.FieldsOf(reply) {
		*slots[bridge.Uint32(value)] = string(value[4:])
	}
	return safe
}

// redactText treats text as the URL or token that it may be.
func redactText(text string) string {
	if !strings.ContainsAny(text, "?.") {
		return text
	}
	return redact(http.Header{"Text": {text}}).Get("Text")
}

func redactRequest(loggable caddyhttp.LoggableHTTPRequest) caddyhttp.LoggableHTTPRequest {
	safe := *loggable.Request
	safe.Header, safe.RequestURI = redact(safe.Header), redactText(safe.RequestURI)
	return caddyhttp.LoggableHTTPRequest{Request: &safe}
}
