package request

import (
	"cmp"
	"io"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"tidepool.test/auth/goshim/internal/bridge"
)

const (
	cacheControl  = "Cache-Control"
	contentPolicy = "Content-Security-Policy"
)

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
	gate  *gate
	state *state

	// rules has no FramePolicy, since several gates' go to one guard.
	rules         bridge.ReplyRules
	framePolicies []bridge.FramePolicy
	guardsLimits  bool
	// stripped is set if the core is to put a prefix back.
	stripped *bridge.StrippedPrefix
	// isNotModified says that each header will replace its namesake in the browser's stored reply,
	// which has ours already.
	isNotModified bool

	isSent bool
}

// guardReply returns nil if a gate's rules need no guard in its own place.
func (s *state) guardReply(g *gate, rules bridge.ReplyRules, guardsLimits bool) *replyGuard {
	if rules == (bridge.ReplyRules{}) && !guardsLimits {
		return nil
	}
	own := &s.firstGuard
	if own.gate != nil {
		own = new(replyGuard)
	}
	own.gate, own.state, own.rules, own.guardsLimits = g, s, rules, guardsLimits
	own.rules.FramePolicy = bridge.FramePolicy{}
	last := own
	if s.entranceGuard.gate != nil {
		last = &s.entranceGuard
	}
	// Both make it private: a cache inside Caddy stands between them, and so may a header directive.
	last.rules.PrivateCacheControl = cmp.Or(rules.PrivateCacheControl, last.rules.PrivateCacheControl)
	if rules.FramePolicy.Text != "" {
		last.framePolicies = append(last.framePolicies, rules.FramePolicy)
	}
	return own
}

// serve, like around and finish, takes a nil guard for none.
func (g *replyGuard) serve(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	// An error, or a handler that writes nothing, leaves the headers for Caddy to send.
	defer g.finish()
	return next.ServeHTTP(g.around(w), r)
}

func (g *replyGuard) around(w http.ResponseWriter) http.ResponseWriter {
	if g == nil {
		return w
	}
	g.ResponseWriter = w
	return g
}

// WriteHeader guards every status, since a 101 or 103 may set a cookie too.
func (g *replyGuard) WriteHeader(status int) {
	// Over HTTP/2 and 3 a WebSocket opens with a 200.
	if g.rules.Subprotocol != "" && (status == http.StatusSwitchingProtocols || status == http.StatusOK) {
		const spelledByProxy = "Sec-WebSocket-Protocol"
		header := map[string][]string(g.Header())
		if len(header[spelledByProxy])+len(header["Sec-Websocket-Protocol"]) == 0 {
			header[spelledByProxy] = []string{g.rules.Subprotocol}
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
	if g == nil {
		return
	}
	g.editIfNeeded()
	if g.isSent || g.state.isRefused {
		return
	}
	header := g.Header()
	if private := g.rules.PrivateCacheControl; private != "" {
		if len(header[cacheControl]) == 0 && !g.isNotModified {
			header[cacheControl] = g.state.headerValue(private)
		}
		if len(header[cacheControl]) > 0 {
			g.state.privateCacheControl = header[cacheControl][0]
		}
	}
	// Not sooner: the proxy clears the headers after an upstream's 103.
	if !g.isNotModified || header[contentPolicy] != nil {
		for _, policy := range g.framePolicies {
			g.addFramePolicy(policy, header)
		}
		g.framePolicies = nil
	}
}

func (g *replyGuard) addFramePolicy(policy bridge.FramePolicy, header http.Header) {
	if policy.Yields && header["X-Frame-Options"] != nil {
		reply := bridge.Reply{Header: http.Header{}, ReplyRules: bridge.ReplyRules{FramePolicy: policy}}
		for _, name := range g.gate.edge.replies.Framing {
			reply.Header[name] = header[name]
		}
		if g.ask(reply, header) {
			return
		}
	}
	header[contentPolicy] = append(header[contentPolicy], policy.Text)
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
	case g.rules.PrivateCacheControl != "" && !g.state.isRefused && isCaching(names, name):
		return values
	case g.guardsLimits && !g.state.isRefused && isAmong(names.Limits, name):
		// Ours was set first, and the proxy adds the upstream's after it.
		if len(values) > 0 && slices.Contains(g.state.limitHeaders[:], bridge.Header{Name: name, Value: values[0]}) {
			return values[1:]
		}
		return values
	case g.stripped != nil && isAmong(names.Prefixed, name):
		return values
	case g.rules.GuardsCookies && g.gate.cookieHeaders.Passes(name):
		return values
	}
	return nil
}

// edit applies the gate's edits. If the gate cannot be asked, the headers in question go.
func (g *replyGuard) edit(header http.Header) {
	s := g.state
	reply := bridge.Reply{Header: http.Header{}, ReplyRules: g.rules, Stripped: g.stripped}
	if s.isRefused {
		reply.PrivateCacheControl = ""
	} else if g.guardsLimits {
		reply.LimitHeaders = s.limitHeaders[:s.limitHeaderCount]
	}
	for name, values := range header {
		reply.Header[name] = g.toJudge(name, values)
	}
	if !g.ask(reply, header) {
		maps.DeleteFunc(header, func(name string, _ []string) bool { return len(reply.Header[name]) > 0 })
		header.Set(cacheControl, "no-store")
	}
}

func (g *replyGuard) ask(reply bridge.Reply, header http.Header) bool {
	c := bridge.NewCall()
	defer c.Release()
	c.AboutReply(reply)
	return g.gate.editHeaders(c, header)
}

// editHeaders puts the call's question and makes the answer's edits. It reports whether there was an answer.
func (g *gate) editHeaders(c *bridge.Call, header http.Header) bool {
	verdict := g.askAgain(c, nil)
	for _, edit := range verdict.Edits {
		if edit.Kind == bridge.AddHeader {
			header[edit.Name] = append(header[edit.Name], edit.Value)
		} else {
			maps.DeleteFunc(header, func(own string, _ []string) bool { return strings.EqualFold(own, edit.Name) })
		}
	}
	return verdict.Refusal == nil
}
