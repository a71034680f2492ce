package request

import (
	"fmt"
	"net/http"
	"reflect"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"
)

// warnings logs what loads, but will not do what its author expects.
type warnings struct {
	log    *zap.Logger
	logged map[string]bool
}

func (w warnings) check(d Description, server *caddyhttp.Server) {
	if server == nil {
		return
	}
	if d.CountsAddresses && believesFirstAddress(server) {
		w.once("behind a proxy that appends to X-Forwarded-For, clients can choose the address that limits count them by; " +
			"add trusted_proxies_strict beside trusted_proxies, for " + strings.Join(server.Listen, " "))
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

// believesFirstAddress reports whether the server takes the client's address from the start of
// X-Forwarded-For, where the client can write it.
func believesFirstAddress(server *caddyhttp.Server) bool {
	// Caddy has cleared the exported field by now.
	proxies := reflect.ValueOf(server).Elem().FieldByName("trustedProxies")
	trustsAny := server.TrustedProxiesUnix || (proxies.IsValid() && !proxies.IsZero())
	readsList := slices.ContainsFunc(server.ClientIPHeaders, func(name string) bool { return strings.EqualFold(name, "X-Forwarded-For") })
	return trustsAny && readsList && server.TrustedProxiesStrict == 0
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
