package request

import (
	"cmp"
	"errors"
	"net/http"
	"net/url"
	"strings"

	"tidepool.test/auth/goshim/internal/bridge"
)

// PrefixMode is what a proxy does with the part of a path that names the route.
type PrefixMode string

const (
	stripsPrefix   PrefixMode = "strip"
	keepsPrefix    PrefixMode = "keep"
	rewritesPrefix PrefixMode = "rewrite"
)

// ParsePrefixMode takes an empty text for the default.
func ParsePrefixMode(text string) (PrefixMode, error) {
	mode := cmp.Or(PrefixMode(text), stripsPrefix)
	if mode != stripsPrefix && mode != keepsPrefix && mode != rewritesPrefix {
		return "", errors.New("give strip, keep or rewrite")
	}
	return mode, nil
}

// handlePrefix edits the request, and returns the writer for its reply.
func (g *Proxy) handlePrefix(w http.ResponseWriter, r *http.Request, s *state) http.ResponseWriter {
	// What the client's path has, and the upstream's will not.
	missing := s.route.OuterPrefix
	if g.prefix == keepsPrefix {
		missing = strings.TrimSuffix(missing, s.route.Prefix)
	} else {
		stripPrefix(r, s.route.Prefix)
	}
	if missing != "" {
		r.Header["X-Forwarded-Prefix"] = s.headerValue(missing)
	}
	if g.prefix != rewritesPrefix {
		return w
	}
	forwarded := http.Header{"X-Forwarded-Host": r.Header["X-Forwarded-Host"], "X-Forwarded-Proto": r.Header["X-Forwarded-Proto"]}
	guard := &replyGuard{gate: &g.gate, state: s, stripped: &bridge.StrippedPrefix{Prefix: missing, Origin: s.origin(r), Forwarded: forwarded}}
	return guard.around(w)
}

// stripPrefix leaves the rest byte for byte, where Caddy's own stripping would clean it. If a
// rewrite has removed the prefix already, there is nothing to do.
func stripPrefix(r *http.Request, prefix string) {
	rest, ok := strings.CutPrefix(r.URL.EscapedPath(), prefix)
	if !ok || (rest != "" && rest[0] != '/') {
		return
	}
	stripped := *r.URL
	stripped.RawPath = cmp.Or(rest, "/")
	stripped.Path, _ = url.PathUnescape(stripped.RawPath)
	r.URL, r.RequestURI = &stripped, stripped.RequestURI()
}
