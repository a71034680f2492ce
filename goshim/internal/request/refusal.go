package request

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"

	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/metrics"
)

// cannotJudge answers when the core itself cannot.
var cannotJudge = newRefusal(http.StatusServiceUnavailable, "unavailable", "the request could not be checked; try again")

// newRefusal is for what only the shim can see, such as a failed dial. It takes constants that need no escaping in JSON.
func newRefusal(status int, reason, message string) *bridge.Refusal {
	body := fmt.Sprintf(`{"error":{"code":"%s","message":"%s"}}`+"\n", reason, message)
	f := &bridge.Refusal{Status: status, Reason: reason, Message: message, Body: body, Header: http.Header{}}
	challenge := `Bearer realm="tidepool"`
	if reason != "missing" {
		challenge += `, error="invalid_token", error_description="` + message + `"`
	}
	if status == http.StatusUnauthorized {
		f.Header.Set("Www-Authenticate", challenge)
	}
	return f
}

// refuse writes the refusal, or returns it as an error where the listener has error routes.
func (g *gate) refuse(w http.ResponseWriter, r *http.Request, s *state, f *bridge.Refusal) error {
	s.isRefused = true
	// The answer to a link has no reason, since it has passed.
	if f.Reason != "" {
		g.noteRefusal(r, s, f.Reason)
	}
	header := w.Header()
	header.Set("Cache-Control", "no-store")
	header.Del("Www-Authenticate")
	for name, values := range f.Header {
		if name == "Set-Cookie" {
			header[name], s.setsSession = append(header[name], values...), true
		} else {
			header[name] = slices.Clone(values)
		}
	}
	// A running request's refusal is made without its block's sources.
	if len(s.otherChallenges) > 0 && strings.HasPrefix(header.Get("Www-Authenticate"), "Bearer ") {
		header["Www-Authenticate"] = slices.Clone(s.otherChallenges)
	}
	if f.Redirect != "" {
		header.Del("Www-Authenticate")
		header.Set("Location", f.Redirect)
		w.WriteHeader(f.Status)
		return nil
	}
	for _, own := range s.refusalHeaders {
		header.Set(own.Name, own.Value)
	}
	if !s.refusesInPlace && hasErrorRouteAhead(r) {
		return caddyhttp.Error(f.Status, errors.New(f.Message))
	}
	contentType, body := "application/json", f.Body
	if f.Page != "" {
		// It names the user, which is not for another page's frame.
		header.Set("Content-Security-Policy", "frame-ancestors 'self'")
		contentType, body = "text/html; charset=utf-8", f.Page
	} else if r.Header.Get("Sec-Fetch-Mode") == "navigate" && !s.refusesInPlace && pages()[f.Reason] != "" {
		contentType, body = "text/html; charset=utf-8", pages()[f.Reason]
	} else if s.modelGate != nil {
		body = s.modelGate.wordForModelClients(f, r)
	}
	header.Set("Content-Type", contentType)
	w.WriteHeader(f.Status)
	_, _ = io.WriteString(w, body)
	return nil
}

// wordForModelClients gives the plain body if the core cannot give theirs.
func (g *gate) wordForModelClients(f *bridge.Refusal, r *http.Request) string {
	c := bridge.NewCall()
	defer c.Release()
	body, _ := c.RefusalForModelClients(g.object, f, r.URL.EscapedPath())
	return cmp.Or(body, f.Body)
}

func (g *gate) noteRefusal(r *http.Request, s *state, reason string) {
	metrics.Refused(g.handler, reason)
	s.replacer.Set("tidepool.reason", reason)
	addToAccessLog(r, "tidepool_reason", reason)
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
