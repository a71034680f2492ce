package request

import (
	"cmp"
	"net/http"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/inflight"
	"tidepool.test/auth/goshim/internal/metrics"
	"tidepool.test/auth/goshim/internal/upstream"
)

const (
	stateKey        = "tidepool.request"
	userPlaceholder = "http.auth.user."
)

// state is what one request's Tidepool handlers tell each other, and its placeholders.
type state struct {
	identity
	vars     map[string]any
	replacer *caddy.Replacer
	route    *routeMatch

	// taken is where credentials were before they were removed, for a later tidepool_auth.
	taken      []takenHeader
	takenQuery string
	// hasEntered says that the entrance has seen the request, and forged has the headers that it removed.
	hasEntered bool
	forged     http.Header
	// keepsCredentials says that a block with keep_credential has judged the request.
	keepsCredentials bool
	// client is set by clientAddress.
	client string
	// refusesInPlace keeps refusals from the error routes.
	refusesInPlace bool
	// setsSession says that the reply is the edge's own answer to a link, which no guard is to edit.
	setsSession     bool
	isCountedSocket bool
	// isRefused says that the reply is a refusal of our own.
	isRefused bool
	// gateHeaders are the claim headers of the gates that have run.
	gateHeaders []string

	// outermost is the first writer through which the request can be cut off, and cutOff the answer
	// that a later one has left it to give.
	outermost *inflight.Request
	cutOff    *cutOff
	// privateCacheControl is the reply's Cache-Control, once a guard has made it private.
	privateCacheControl string
	// entranceGuard is in use while its gate is set.
	entranceGuard replyGuard

	// refusalHeaders go with a refusal by any of the gates.
	refusalHeaders []string
	// isReplayed says that an earlier config has held the request, and charged its limits.
	isReplayed bool
	// arrival and admissions are kept only in a config that may hold requests.
	arrival    *arrival
	admissions []admission

	// remaining is the OutRemaining of the limit whose headers the reply has.
	remaining string
	// limitHeaders are the RateLimit headers that we have set.
	limitHeaders [3]limitHeader

	// These save the usual request an allocation for each header, and one for its reply.
	usedValues uint8
	values     [6]string
	firstTaken [1]takenHeader
	firstGuard replyGuard
}

type identity struct {
	user, scopes, audience, method string
	userKey                        string
	claimNames, claims             []string
	isSet                          bool
}

type limitHeader struct{ name, value string }

type takenHeader struct {
	name   string
	values []string
}

func stateOf(r *http.Request) *state {
	ctx := r.Context()
	vars := ctx.Value(caddyhttp.VarsCtxKey).(map[string]any)
	if s, ok := vars[stateKey].(*state); ok {
		return s
	}
	s := &state{vars: vars, replacer: ctx.Value(caddy.ReplacerCtxKey).(*caddy.Replacer)}
	s.taken, s.isReplayed = s.firstTaken[:0], ctx.Value(replayKey{}) != nil
	vars[stateKey] = s
	s.replacer.Map(s.placeholder)
	return s
}

// RefuseInPlace keeps the request's refusals from the listener's error routes.
func RefuseInPlace(r *http.Request) { stateOf(r).refusesInPlace = true }

// OfferQuery has gates look for credentials in this query too.
func OfferQuery(r *http.Request, query string) { stateOf(r).takenQuery = query }

// String keeps {http.vars.*} from printing the credentials.
func (*state) String() string { return "" }

func (s *state) placeholder(key string) (any, bool) {
	name, ok := strings.CutPrefix(key, userPlaceholder)
	if !ok {
		return s.routePlaceholder(key)
	}
	if !s.isSet {
		return nil, false
	}
	switch name {
	case "id":
		return s.user, true
	case "scopes":
		return s.scopes, true
	case "audience":
		return s.audience, true
	case "method":
		return s.method, true
	}
	if index := slices.Index(s.claimNames, name); index >= 0 && index < len(s.claims) {
		return s.claims[index], true
	}
	// Unknown, it would go upstream as literal text.
	return "", true
}

func (s *state) routePlaceholder(key string) (any, bool) {
	route := cmp.Or(s.route, &unrouted)
	switch key {
	case "tidepool.name":
		return route.Name, true
	case "tidepool.port":
		return route.Port, true
	case upstream.Placeholder:
		return route.Upstream, true
	}
	return nil, false
}

var unrouted routeMatch

// readIdentity takes the fields of a verdict that say who is calling.
func (s *state) readIdentity(tag byte, value string) {
	switch tag {
	case bridge.OutUser:
		s.user = value
		// What an earlier basic_auth set would otherwise hide it.
		s.replacer.Delete(userPlaceholder + "id")
	case bridge.OutUserKey:
		s.userKey = value
	case bridge.OutScopes:
		s.scopes = value
	case bridge.OutAudience:
		s.audience = value
	case bridge.OutMethod:
		s.method = value
	case bridge.OutClaim:
		s.claims = append(s.claims, value)
	}
}

// encodeUser names whoever was authenticated last, by a gate or by another of Caddy's handlers.
func (s *state) encodeUser(m *bridge.Message) {
	if user, _ := s.replacer.GetString(userPlaceholder + "id"); user != s.user {
		m.Add(bridge.InUser, user)
	} else {
		m.AddIfSet(bridge.InUserKey, s.userKey)
	}
	m.AddIfSet(bridge.InAudience, s.audience)
}

// placeholderForGate is a placeholder's value, as the first tidepool_auth would find it with no entrance before it.
func (s *state) placeholderForGate(r *http.Request, key string) string {
	if key == clientPlaceholder {
		return s.clientAddress(r)
	}
	value, _ := s.replacer.GetString(key)
	if name, isHeader := strings.CutPrefix(key, "http.request.header."); isHeader && value == "" && !s.isSet {
		return strings.Join(s.forged.Values(name), ",")
	}
	return value
}

func (s *state) newReplyGuard(gate *Gate) *replyGuard {
	guard := &s.firstGuard
	if guard.gate != nil {
		guard = new(replyGuard)
	}
	guard.gate, guard.state = gate, s
	return guard
}

// lastGuard returns the guard that edits the reply after all other handlers, if there is one.
func (s *state) lastGuard() *replyGuard {
	if s.entranceGuard.gate == nil {
		return nil
	}
	return &s.entranceGuard
}

// headerValue returns value as the only one of a header.
func (s *state) headerValue(value string) []string {
	index := int(s.usedValues)
	if index == len(s.values) {
		return []string{value}
	}
	s.usedValues++
	s.values[index] = value
	return s.values[index : index+1 : index+1]
}

// take and takeQuery remember what a credential is removed from.
func (s *state) take(name string, values []string) {
	s.taken = append(s.taken, takenHeader{name, values})
}

func (s *state) takeQuery(r *http.Request, query string) {
	if s.takenQuery == "" {
		s.takenQuery = r.URL.RawQuery
	}
	r.URL.RawQuery = query
	r.RequestURI = r.URL.RequestURI()
}

// cleanOriginalQuery is for error routes and {http.request.orig_uri}, which read two copies.
func (s *state) cleanOriginalQuery(r *http.Request, query string) {
	original := originalURL(r)
	original.RawQuery = query
	s.replacer.Set("http.request.orig_uri", original.RequestURI())
}

// noteLimitHeader reports whether this is the request's first.
func (s *state) noteLimitHeader(name, value string) bool {
	isFirst := s.limitHeaders[0].name == ""
	for index, own := range s.limitHeaders {
		if own.name == name || own.name == "" {
			s.limitHeaders[index] = limitHeader{name, value}
			break
		}
	}
	return isFirst
}

// isOwnLimitHeader reports that a reply's header is one of those, and has no other value.
func (s *state) isOwnLimitHeader(name string, values []string) bool {
	return len(values) == 1 && slices.Contains(s.limitHeaders[:], limitHeader{name, values[0]})
}

// countSocket reports whether it has counted the request as an open socket, which it does once.
func (s *state) countSocket(r *http.Request) bool {
	if s.isCountedSocket || !inflight.IsUpgrade(r) {
		return false
	}
	s.isCountedSocket = true
	metrics.Sockets.Add(1)
	return true
}
