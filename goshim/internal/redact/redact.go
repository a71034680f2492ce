// Package redact keeps credentials out of logs.
package redact

import (
	"net/http"
	"slices"
	"sync"
	"sync/atomic"

	"tidepool.test/auth/goshim/internal/bridge"
)

// redactor knows the names from every config that this process has loaded: a log's encoder cannot
// reach an app, and an old config's requests may be logged long after it is gone.
var redactor struct {
	mutex  sync.Mutex
	names  bridge.RedactorSpec
	object atomic.Pointer[bridge.Object]
}

// Learn adds to the names that are hidden. It must be called once before any other function here.
func Learn(more bridge.RedactorSpec) error {
	redactor.mutex.Lock()
	defer redactor.mutex.Unlock()
	union := func(a, b []string) []string { return slices.Compact(slices.Sorted(slices.Values(slices.Concat(a, b)))) }
	old := redactor.names
	names := bridge.RedactorSpec{Headers: union(old.Headers, more.Headers), Parameters: union(old.Parameters, more.Parameters)}
	if redactor.object.Load() != nil && len(names.Headers) == len(old.Headers) && len(names.Parameters) == len(old.Parameters) {
		return nil
	}
	object, err := bridge.SharedPool().Open(names)
	if err == nil {
		redactor.names = names
		redactor.object.Store(object)
	}
	return err
}

// Header returns a copy of header that is safe to log. If the core cannot be asked, it is empty.
func Header(header http.Header) http.Header {
	safe, err := bridge.Redact(redactor.object.Load(), header)
	if err != nil {
		return http.Header{}
	}
	return safe
}

// Text treats text as the URL or token that it may be.
func Text(text string) string {
	return Header(http.Header{"Text": {text}}).Get("Text")
}
