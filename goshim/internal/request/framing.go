package request

import (
	"net/http"

	"tidepool.test/auth/goshim/internal/bridge"
)

const contentPolicy = "Content-Security-Policy"

// framePolicy says which pages may hold the reply in a frame.
type framePolicy struct {
	text string
	// yields says that it must not loosen the reply's X-Frame-Options.
	yields bool
}

func (g *replyGuard) addFramePolicies(header http.Header) {
	for _, policy := range g.framePolicies {
		if !policy.yields || header["X-Frame-Options"] == nil || !g.addYielding(policy.text, header) {
			header[contentPolicy] = append(header[contentPolicy], policy.text)
		}
	}
	g.framePolicies = nil
}

// addYielding reports whether the core has said what to add.
func (g *replyGuard) addYielding(policy string, header http.Header) bool {
	c := newCall()
	defer c.release()
	c.message.Add(bridge.InFramePolicy, policy)
	for _, name := range g.gate.edge.replies.Framing {
		for _, value := range header[name] {
			c.message.AddHeader(bridge.InHeader, name, value)
		}
	}
	if !g.gate.passes(c) {
		return false
	}
	applyHeaderEdits(c.reply, header)
	return true
}
