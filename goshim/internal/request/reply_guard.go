package request

import (
	"io"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"tidepool.test/auth/goshim/internal/bridge"
)

const cacheControl = "Cache-Control"

func isCaching(h *bridge.ReplyHeaders, name string) bool {
	return isAmong(h.Caching, name) || (len(name) > len(h.CachingSuffix) && strings.EqualFold(name[len(name)-len(h.CachingSuffix):], h.CachingSuffix))
}

func isAmong(names []string, name string) bool {
	for _, own := range names {
		if len(own) == len(name) && strings.EqualFold(own, name) {
			return true
		}
	}
	return false
}

// replyGuard edits the upstream's reply as it is written.
type replyGuard struct {
	caddyhttp.ResponseWriterWrapper
	gate  *Gate
	state *state

	// subprotocol was the client's only one, and held its token. A browser hangs up unless the
	// reply names it.
	subprotocol string
	// cookieNote is the gate's own note about the request.
	cookieNote          string
	defaultCacheControl string
	// prefixNote has the fields by which the core puts a stripped prefix back, if it is to.
	prefixNote    bridge.Message
	framePolicies []framePolicy
	// isNotModified says that each header will replace its namesake in the browser's stored reply,
	// which has ours already.
	isNotModified bool

	guardsCookies, isPrivate, guardsLimits bool
	isSent                                 bool
}

// WriteHeader guards every status, since a 101 or 103 may set a cookie too.
func (g *replyGuard) WriteHeader(status int) {
	// Over HTTP/2 and 3 a WebSocket opens with a 200.
	if g.subprotocol != "" && (status == http.StatusSwitchingProtocols || status == http.StatusOK) {
		const spelledByProxy = "Sec-WebSocket-Protocol"
		header := map[string][]string(g.Header())
		if len(header[spelledByProxy])+len(header["Sec-Websocket-Protocol"]) == 0 {
			header[spelledByProxy] = []string{g.subprotocol}
		}
	}
	g.isNotModified = status == http.StatusNotModified
	if status >= http.StatusOK || status == http.StatusSwitchingProtocols {
		g.finish()
		g.isSent = true
	} else {
		g.editIfNeeded()
	}
	g.ResponseWriter.WriteHeader(status)
}

func (g *replyGuard) Write(p []byte) (int, error) {
	g.finish()
	g.isSent = true
	return g.ResponseWriter.Write(p)
}

func (g *replyGuard) ReadFrom(source io.Reader) (int64, error) {
	g.finish()
	g.isSent = true
	return g.ResponseWriterWrapper.ReadFrom(source)
}

// FlushError is what http.ResponseController calls.
func (g *replyGuard) FlushError() error {
	if !g.isSent {
		g.WriteHeader(http.StatusOK)
	}
	return http.NewResponseController(g.ResponseWriter).Flush()
}

// finish makes the headers fit for the final reply, unless they have left.
func (g *replyGuard) finish() {
	g.editIfNeeded()
	if g.isSent || g.state.isRefused {
		return
	}
	header := g.Header()
	if g.isPrivate && len(header[cacheControl]) == 0 && !g.isNotModified {
		header[cacheControl] = g.state.headerValue(g.defaultCacheControl)
	}
	if g.isPrivate && len(header[cacheControl]) > 0 {
		g.state.privateCacheControl = header[cacheControl][0]
	}
	if !g.isNotModified || header[contentPolicy] != nil {
		g.addFramePolicies(header)
	}
}

func (g *replyGuard) editIfNeeded() {
	if g.isSent || g.state.setsSession {
		return
	}
	header, s := g.Header(), g.state
	for name, values := range header {
		isMadePrivate := name == cacheControl && len(values) == 1 && values[0] != "" && values[0] == s.privateCacheControl
		if !isMadePrivate && !s.isOwnLimitHeader(name, values) && len(g.toJudge(name, values)) > 0 {
			g.edit(header)
			return
		}
	}
}

// toJudge returns those of a header's values that the gate must see.
func (g *replyGuard) toJudge(name string, values []string) []string {
	names := &g.gate.edge.replies
	switch {
	case g.isPrivate && !g.state.isRefused && isCaching(names, name):
		return values
	case g.guardsLimits && !g.state.isRefused && isAmong(names.Limits, name):
		// Ours was set first, and the proxy adds the upstream's after it.
		if len(values) > 0 && slices.Contains(g.state.limitHeaders[:], limitHeader{name, values[0]}) {
			return values[1:]
		}
		return values
	case g.prefixNote != nil && isAmong(names.Prefixed, name):
		return values
	case g.guardsCookies && g.gate.cookieHeaders.passes(name):
		return values
	}
	return nil
}

// edit applies the gate's edits. If the gate cannot be asked, the headers in question go.
func (g *replyGuard) edit(header http.Header) {
	c := newCall()
	defer c.release()
	g.encode(&c.message, header)
	if !g.gate.passes(c) {
		maps.DeleteFunc(header, func(name string, values []string) bool { return len(g.toJudge(name, values)) > 0 })
		header.Set(cacheControl, "no-store")
		return
	}
	applyHeaderEdits(c.reply, header)
}

func applyHeaderEdits(edits []byte, header http.Header) {
	for tag, field := range bridge.FieldsOf(string(edits)) {
		name, value, _ := strings.Cut(field, ":")
		if tag == bridge.OutAddHeader {
			header[name] = append(header[name], value)
		} else {
			maps.DeleteFunc(header, func(own string, _ []string) bool { return strings.EqualFold(own, name) })
		}
	}
}

func (g *replyGuard) encode(m *bridge.Message, header http.Header) {
	*m = append(*m, g.prefixNote...)
	if g.guardsCookies {
		m.Add(bridge.InReply, g.cookieNote)
	}
	if g.isPrivate && !g.state.isRefused {
		m.Add(bridge.InPrivateReply, g.defaultCacheControl)
	}
	if g.guardsLimits && !g.state.isRefused {
		for _, own := range g.state.limitHeaders {
			if own.name != "" {
				m.AddHeader(bridge.InLimitHeader, own.name, own.value)
			}
		}
	}
	for name, values := range header {
		for _, value := range g.toJudge(name, values) {
			m.AddHeader(bridge.InHeader, name, value)
		}
	}
}
