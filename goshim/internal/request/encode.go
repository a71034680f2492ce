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

// headerFilter passes the headers that might be one of a few names, by first letter and length.
// The core tells which they really are.
type headerFilter [32]uint64

func (f *headerFilter) add(names ...string) {
	for _, name := range names {
		f[name[0]%32] |= 1 << (len(name) % 64)
	}
}

func (f *headerFilter) passes(name string) bool {
	return name != "" && f[name[0]%32]&(1<<(len(name)%64)) != 0
}

// encode writes the fields of a request that the gate reads.
func (g *Gate) encode(m *bridge.Message, r *http.Request, s *state) {
	// Any gate may have to tell a preflight, whose limits are its own.
	mayBePreflight := r.Method == http.MethodOptions
	if g.kind != meterGate || mayBePreflight {
		encodeURL(m, r)
	}
	m.Add(bridge.InClient, s.clientAddress(r))
	for _, key := range g.description.Placeholders {
		m.Add(bridge.InPlaceholder, s.placeholderForGate(r, key))
	}
	if s.route != nil {
		*m = append(*m, s.route.facts...)
		if (g.kind == authGate || g.kind == scrubGate) && s.route.limit != "" && !s.route.isLimitCharged {
			m.Add(bridge.InRouteLimit, s.route.limit)
			s.route.isLimitCharged = true
		}
	}
	switch g.kind {
	case meterGate:
		if s.encodeUser(m); !mayBePreflight {
			return
		}
	case authGate:
		if g.edge.Redis != nil && !g.edge.Store.HasMerged() {
			m.Add(bridge.InRevocationsUnknown, "")
		}
		m.AddIfSet(bridge.InGateHeaders, strings.Join(s.gateHeaders, ","))
	case routerGate, scrubGate:
		m.Add(bridge.InHost, r.Host)
		if s.method != "" {
			m.Add(bridge.InAuthenticated, s.method)
			m.Add(bridge.InGateHeaders, strings.Join(s.gateHeaders, ","))
		}
	}
	if g.kind == scrubGate && s.keepsCredentials {
		m.Add(bridge.InKeepCredentials, "")
	}
	if g.description.ReadsOrigin {
		encodeOrigin(m, r, s)
	}
	m.Add(bridge.InMethod, r.Method)
	if inflight.IsExtendedConnect(r) {
		m.Add(bridge.InExtendedConnect, "")
	}
	// A stray credential can be in any header.
	g.encodeHeaders(m, r.Header, mayBePreflight || g.kind == scrubGate)
	for _, taken := range s.taken {
		for _, value := range taken.values {
			m.AddHeader(bridge.InEarlierHeader, taken.name, value)
		}
	}
	m.AddIfSet(bridge.InEarlierQuery, s.takenQuery)
}

func (g *Gate) encodeHeaders(m *bridge.Message, header http.Header, needsAll bool) {
	for name, values := range header {
		if !needsAll && !g.requestHeaders.passes(name) {
			continue
		}
		for _, value := range values {
			m.AddHeader(bridge.InHeader, name, value)
		}
	}
}

func encodeOrigin(m *bridge.Message, r *http.Request, s *state) {
	m.Add(bridge.InHost, r.Host)
	if r.TLS != nil {
		m.Add(bridge.InTls, "")
	}
	if isTrusted, _ := s.vars[caddyhttp.TrustedProxyVarKey].(bool); isTrusted {
		m.Add(bridge.InTrustedProxy, "")
	}
}

func encodeURL(m *bridge.Message, r *http.Request) {
	path := r.URL.EscapedPath()
	m.Add(bridge.InPath, path)
	m.AddIfSet(bridge.InQuery, r.URL.RawQuery)
	original := originalURL(r)
	// Go gives up an encoding that it would not have chosen itself, and with it any %2F.
	if original.RawPath != "" && original.RawPath != path {
		m.Add(bridge.InOriginalPath, original.RawPath)
	} else if original.Path != r.URL.Path {
		m.Add(bridge.InOriginalPath, original.EscapedPath())
	}
	if original.RawQuery != r.URL.RawQuery {
		m.Add(bridge.InOriginalQuery, original.RawQuery)
	}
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
