package harness

import (
	"io"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"testing"
)

// NewPuppet starts an upstream that answers as [Replying] and [WithStatus] tell it to, with a page
// that names the user.
func NewPuppet(t testing.TB) string {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		status, err := strconv.Atoi(r.Header.Get("X-Status"))
		if status == http.StatusEarlyHints {
			w.WriteHeader(status)
		}
		for name, values := range HeaderOf(r.Header.Values("X-Reply")) {
			w.Header()[name] = values
		}
		if err == nil && status != http.StatusEarlyHints {
			w.WriteHeader(status)
		}
		_, _ = io.WriteString(w, "the page of "+r.Header.Get("X-Authenticated-User"))
	}))
	t.Cleanup(server.Close)
	return server.Listener.Addr().String()
}

// Replying has the puppet send header lines such as "Expires: 0".
func Replying(site Site, reply ...string) Site {
	for _, line := range reply {
		site = site.With(Header("X-Reply", line))
	}
	return site
}

// WithStatus has the puppet send this status. A 103 is followed by a 200.
func WithStatus(status int) Option {
	return Header("X-Status", strconv.Itoa(status))
}

// HeaderOf parses header lines such as "Expires: 0".
func HeaderOf(all []string) http.Header {
	header := http.Header{}
	for _, line := range all {
		name, value, _ := strings.Cut(line, ": ")
		header.Add(name, value)
	}
	return header
}
