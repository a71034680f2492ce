package request

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"

	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/metrics"
)

// refusal is the answer to a request that goes no further. Its zero value is none.
type refusal struct {
	status                int
	reason, message, body string
	// redirect is where the browser is to go, if anywhere.
	redirect string
	cookies  []string
	// challenge is its WWW-Authenticate, if the reply does not have that yet.
	challenge string
}

// cannotJudge answers when the core itself cannot.
var cannotJudge = newRefusal(http.StatusServiceUnavailable, "unavailable", "the request could not be checked; try again")

// newRefusal takes constants that need no escaping in JSON.
func newRefusal(status int, reason, message string) refusal {
	body := fmt.Sprintf(`{"error":{"code":"%s","message":"%s"}}`+"\n", reason, message)
	f := refusal{status: status, reason: reason, message: message, body: body}
	if status == http.StatusUnauthorized {
		f.challenge = `Bearer realm="tidepool"`
	}
	if f.challenge != "" && reason != "missing" {
		f.challenge += `, error="invalid_token", error_description="` + message + `"`
	}
	return f
}

func (f *refusal) read(tag byte, value string) {
	switch tag {
	case bridge.OutStatus:
		f.status = int(bridge.Uint16(value))
	case bridge.OutReason:
		f.reason = value
	case bridge.OutMessage:
		f.message = value
	case bridge.OutBody:
		f.body = value
	case bridge.OutRedirect:
		f.redirect = value
	case bridge.OutReplyHeader:
		if challenge, ok := strings.CutPrefix(value, "Www-Authenticate:"); ok {
			f.challenge = challenge
		}
	}
}

// refuse writes the refusal, or returns it as an error where the listener has error routes.
func (g *Gate) refuse(w http.ResponseWriter, r *http.Request, s *state, f refusal) error {
	s.isRefused = true
	// The answer to a link has no reason, since it has passed.
	if f.reason != "" {
		metrics.Refused(g.handler, f.reason)
		s.replacer.Set("tidepool.reason", f.reason)
		addToAccessLog(r, "tidepool_reason", f.reason)
	}
	w.Header()["Cache-Control"] = []string{"no-store"}
	if f.redirect != "" {
		delete(w.Header(), "Www-Authenticate")
		for _, cookie := range f.cookies {
			w.Header().Add("Set-Cookie", cookie)
			s.setsSession = true
		}
		w.Header()["Location"] = []string{f.redirect}
		w.WriteHeader(f.status)
		return nil
	}
	if f.challenge != "" {
		w.Header()["Www-Authenticate"] = []string{f.challenge}
	}
	for _, header := range s.refusalHeaders {
		name, value, _ := strings.Cut(header, ":")
		w.Header()[name] = []string{value}
	}
	if !s.refusesInPlace && hasErrorRouteAhead(r) {
		return caddyhttp.Error(f.status, errors.New(f.message))
	}
	contentType, body := "application/json", f.body
	if r.Header.Get("Sec-Fetch-Mode") == "navigate" && !s.refusesInPlace && pages()[f.reason] != "" {
		contentType, body = "text/html; charset=utf-8", pages()[f.reason]
	}
	w.Header()["Content-Type"] = []string{contentType}
	w.WriteHeader(f.status)
	_, _ = io.WriteString(w, body)
	return nil
}

// pages has the HTML for each code. If the core cannot give it, people get the JSON.
var pages = sync.OnceValue(func() (byCode map[string]string) {
	byCode, _ = bridge.RefusalPages()
	return byCode
})

func addToAccessLog(r *http.Request, key, value string) {
	if fields, ok := r.Context().Value(caddyhttp.ExtraLogFieldsCtxKey).(*caddyhttp.ExtraLogFields); ok {
		fields.Set(zap.String(key, value))
	}
}

// hasErrorRouteAhead is false inside an error route, where an error has nowhere further to go.
func hasErrorRouteAhead(r *http.Request) bool {
	return errorRoutes(r) != nil && r.Context().Value(caddyhttp.ErrorCtxKey) == nil
}

func errorRoutes(r *http.Request) *caddyhttp.HTTPErrorConfig {
	server, _ := r.Context().Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server)
	if server == nil || server.Errors == nil || len(server.Errors.Routes) == 0 {
		return nil
	}
	return server.Errors
}
