package tidepool

import (
	"maps"
	"net/http"
	"strings"
	"time"

	"tidepool.test/auth/goshim/internal/bridge"
)

// replyGuard edits the upstream's reply as it is written.
type replyGuard struct {
	http.ResponseWriter

	// subprotocol was the client's only one, and held its token. A browser hangs up unless the
	// reply names it.
	subprotocol string
	// gate, if set, judges the reply's headers, with its own note about the request.
	gate  *gate
	note  string
	visit *visit

	isSent bool
}

// Unwrap lets http.ResponseController reach the connection.
func (g *replyGuard) Unwrap() http.ResponseWriter { return g.ResponseWriter }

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
	g.finish()
	g.isSent = g.isSent || status >= http.StatusOK || status == http.StatusSwitchingProtocols
	g.ResponseWriter.WriteHeader(status)
}

func (g *replyGuard) Write(p []byte) (int, error) {
	g.finish()
	g.isSent = true
	return g.ResponseWriter.Write(p)
}

// FlushError is what http.ResponseController calls.
func (g *replyGuard) FlushError() error {
	if !g.isSent {
		g.WriteHeader(http.StatusOK)
	}
	return http.NewResponseController(g.ResponseWriter).Flush()
}

// finish has the gate edit the headers, unless they have left. If it cannot, those in question go.
func (g *replyGuard) finish() {
	if g.gate == nil || g.isSent || g.visit.setsSession {
		return
	}
	header := g.Header()
	var s *scratch
	for name, values := range header {
		if !g.gate.watched.passes(name) {
			continue
		}
		if s == nil {
			s = scratches.Get().(*scratch)
			defer s.release()
			s.message.Add(bridge.InReply, g.note)
		}
		for _, value := range values {
			s.message.AddHeader(bridge.InHeader, name, value)
		}
	}
	if s == nil {
		return
	}
	if _, err := g.gate.consult(g.gate.object.Load(), s, nil, time.Now()); err != nil || s.reply[0] != bridge.OutcomePass {
		maps.DeleteFunc(header, func(name string, _ []string) bool { return g.gate.watched.passes(name) })
		return
	}
	for tag, field := range bridge.FieldsOf(string(s.reply)) {
		name, value, _ := strings.Cut(field, ":")
		if tag == bridge.OutAddHeader {
			header[name] = append(header[name], value)
		} else {
			maps.DeleteFunc(header, func(own string, _ []string) bool { return strings.EqualFold(own, name) })
		}
	}
}
