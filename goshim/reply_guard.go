package tidepool

import (
	"net/http"
)

// replyGuard edits the upstream's reply as it is written.
type replyGuard struct {
	http.ResponseWriter

	// subprotocol was the client's only one, and held its token. A browser hangs up unless the
	// reply names it.
	subprotocol string
}

// Unwrap lets http.ResponseController reach the connection.
func (g *replyGuard) Unwrap() http.ResponseWriter { return g.ResponseWriter }

func (g *replyGuard) WriteHeader(status int) {
	// Over HTTP/2 and 3 a WebSocket opens with a 200.
	if g.subprotocol != "" && (status == http.StatusSwitchingProtocols || status == http.StatusOK) {
		const spelledByProxy = "Sec-WebSocket-Protocol"
		header := map[string][]string(g.Header())
		if len(header[spelledByProxy])+len(header["Sec-Websocket-Protocol"]) == 0 {
			header[spelledByProxy] = []string{g.subprotocol}
		}
	}
	g.ResponseWriter.WriteHeader(status)
}
