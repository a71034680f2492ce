package request

import (
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"

	"tidepool.test/auth/goshim/internal/bridge"
)

// warnings logs what loads, but will not do what its author expects.
type warnings struct {
	log    *zap.Logger
	logged map[string]bool
}

func (w warnings) check(d bridge.Description, server *caddyhttp.Server) {
	if server == nil {
		return
	}
	headers := slices.Clone(d.Redact.Headers)
	for _, placeholder := range d.Placeholders {
		if name, ok := strings.CutPrefix(placeholder, "http.request.header."); ok {
			headers = append(headers, name)
		}
	}
	for _, name := range headers {
		if option := optionToExpect(server, name); option != "" {
			w.once(fmt.Sprintf("Caddy drops the request header %s before Tidepool sees it; "+
				"use a name with - in it, or add to the global servers option: %s %s", name, option, name))
		}
	}
}

func (w warnings) once(message string) {
	if !w.logged[message] {
		w.logged[message] = true
		w.log.Warn(message)
	}
}

// optionToExpect names the server option that a header with _ or . in its name is missing from.
func optionToExpect(server *caddyhttp.Server, name string) string {
	name = http.CanonicalHeaderKey(name)
	isIn := func(expected []string) bool {
		return slices.ContainsFunc(expected, func(entry string) bool {
			prefix, isPrefix := strings.CutSuffix(http.CanonicalHeaderKey(entry), "*")
			return name == prefix || (isPrefix && strings.HasPrefix(name, prefix))
		})
	}
	switch {
	case !strings.ContainsAny(name, "_.") || isIn(server.ExpectedUnderscoreHeaders) || isIn(server.ExpectedDotHeaders):
		return ""
	case strings.Contains(name, "_"):
		return "expected_underscore_headers"
	}
	return "expected_dot_headers"
}
