package request

import (
	"net/http"
	"slices"
	"strings"

	"tidepool.test/auth/goshim/internal/upstream"
)

const userPlaceholder = "http.auth.user."

func (s *state) placeholder(key string) (any, bool) {
	switch key {
	case "tidepool.name":
		return s.route.Name, true
	case "tidepool.port":
		return s.route.Port, true
	case upstream.Placeholder:
		return s.route.Upstream, true
	}
	name, ok := strings.CutPrefix(key, userPlaceholder)
	if !ok || !s.wasJudged {
		return nil, false
	}
	switch name {
	case "id":
		return s.User, true
	case "scopes":
		return s.Scopes, true
	case "audience":
		return s.Audience, true
	case "method":
		return s.Method, true
	}
	if index := slices.Index(s.claimNames, name); index >= 0 && index < len(s.Claims) {
		return s.Claims[index], true
	}
	// Unknown, it would go upstream as literal text.
	return "", true
}

// placeholderForGate is a placeholder's value, as the first tidepool_auth would find it with no entrance before it.
func (s *state) placeholderForGate(r *http.Request, key string) string {
	if key == clientPlaceholder {
		return s.clientAddress(r)
	}
	value, _ := s.replacer.GetString(key)
	if name, isHeader := strings.CutPrefix(key, "http.request.header."); isHeader && value == "" && !s.wasJudged {
		return strings.Join(s.forged.Values(name), ",")
	}
	return value
}
