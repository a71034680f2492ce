package request

import (
	"fmt"
	"net/http"
	"net/url"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/inflight"
)

// arrival is what every gate is told of a request.
func (g *gate) arrival(r *http.Request, s *state) bridge.Arrival {
	original := originalURL(r)
	a := bridge.Arrival{
		Origin: s.origin(r), Method: r.Method, Client: s.clientAddress(r),
		Path: r.URL.EscapedPath(), Query: r.URL.RawQuery, OriginalPath: original.RawPath, OriginalQuery: original.RawQuery,
		IsExtendedConnect: inflight.IsExtendedConnect(r), HasBody: r.ContentLength != 0, Header: r.Header,
		RouteFacts: s.route.Facts, Caller: s.Identity, ClaimHeaders: s.claimHeaders,
	}
	// RawPath comes first: Go gives up an encoding that it would not have chosen itself, and with it any %2F.
	if a.OriginalPath == "" && original.Path == r.URL.Path {
		a.OriginalPath = a.Path
	} else if a.OriginalPath == "" {
		a.OriginalPath = original.EscapedPath()
	}
	// Any gate may have to tell a preflight, whose limits are its own.
	if r.Method != http.MethodOptions {
		a.Filter = &g.requestHeaders
	}
	for _, key := range g.description.Placeholders {
		a.Placeholders = append(a.Placeholders, s.placeholderForGate(r, key))
	}
	return a
}

func (s *state) origin(r *http.Request) bridge.Origin {
	return bridge.Origin{Host: r.Host, IsTLS: r.TLS != nil, IsFromTrustedProxy: s.isFromTrustedProxy}
}

// originalURL is the URL before any rewrite. Caddy hands it to error routes.
func originalURL(r *http.Request) *url.URL {
	if original, ok := r.Context().Value(caddyhttp.OriginalRequestCtxKey).(http.Request); ok {
		return original.URL
	}
	return r.URL
}

// keepEscapes encodes the bytes that the client should have. Go would otherwise encode the whole
// path anew, and turn each %2F into a slash.
func keepEscapes(u *url.URL) {
	if u.RawPath == "" || u.RawPath == u.EscapedPath() {
		return
	}
	var escaped strings.Builder
	for _, b := range []byte(u.RawPath) {
		if b > ' ' && b <= '~' && !strings.ContainsRune("\"#<>?\\^`{|}", rune(b)) {
			escaped.WriteByte(b)
		} else {
			fmt.Fprintf(&escaped, "%%%02X", b)
		}
	}
	u.RawPath = escaped.String()
}
