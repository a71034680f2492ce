package request

import (
	"net/http"
	"slices"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/inflight"
)

const stateKey = "tidepool.request"

// state is what one request's Tidepool handlers tell each other.
type state struct {
	vars     map[string]any
	replacer *caddy.Replacer
	// client is set by clientAddress.
	client             string
	isFromTrustedProxy bool
	// hasEntered says that the entrance has seen the request, and forged has the headers that it removed.
	hasEntered bool
	forged     http.Header

	// The route's Name is empty until a router matches.
	route               route
	isRouteLimitCharged bool
	isActivity          bool

	// Identity and claimNames are the last tidepool_auth's, if the request wasJudged by one.
	bridge.Identity
	claimNames []string
	wasJudged  bool
	// claimHeaders are those of all that have run, and keepsCredentials says that one has keep_credential.
	keepsCredentials bool
	claimHeaders     []string
	// taken is where credentials were before they were removed, for a later tidepool_auth.
	taken      []bridge.TakenHeader
	takenQuery string

	// meter is the most that a tidepool_auth which has passed the request records of it.
	meter string
	// modelGate is one with meter llm that has judged it, and prompt is the body that such a gate has read.
	modelGate *gate
	prompt    *prompt

	// running is the request's one tracker, while it isTracked.
	running             *inflight.Request
	isTracked, isSocket bool
	// isReplayed says that an earlier config has held the request, and charged its limits.
	isReplayed bool
	// These are kept only in a config that may hold requests.
	asArrived  *asArrived
	admissions []admission

	// isRefused says that the reply is our own. With setsSession it answers a link, and no guard is to edit it.
	isRefused, setsSession bool
	// refusesInPlace keeps refusals from the error routes.
	refusesInPlace bool
	// refusalHeaders go with a refusal by any of the gates.
	refusalHeaders []bridge.Header
	// otherChallenges are those of the last tidepool_auth, if it reads no bearer.
	otherChallenges []string
	// limitHeaders are the RateLimit headers that we have set, and remaining is what they say.
	limitHeaders     [3]bridge.Header
	limitHeaderCount int
	remaining        bridge.Remaining
	// privateCacheControl is the reply's Cache-Control, once a guard has made it private.
	privateCacheControl string
	// entranceGuard is in use while its gate is set.
	entranceGuard replyGuard

	// These save the usual request an allocation for each header, and one for its reply.
	usedValues int
	values     [7]string
	firstTaken [1]bridge.TakenHeader
	firstGuard replyGuard
}

func stateOf(r *http.Request) *state {
	ctx := r.Context()
	vars := ctx.Value(caddyhttp.VarsCtxKey).(map[string]any)
	if s, ok := vars[stateKey].(*state); ok {
		return s
	}
	s := &state{vars: vars, replacer: ctx.Value(caddy.ReplacerCtxKey).(*caddy.Replacer)}
	s.taken, s.isReplayed = s.firstTaken[:0], ctx.Value(replayKey{}) != nil
	s.isFromTrustedProxy, _ = vars[caddyhttp.TrustedProxyVarKey].(bool)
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

// noteCaller is for a tidepool_auth's verdict, be it a pass or not.
func (s *state) noteCaller(verdict *bridge.Verdict, gate *bridge.Description) {
	s.Identity, s.claimNames, s.wasJudged = verdict.Identity, gate.Claims, true
	s.otherChallenges = gate.OtherChallenges
	s.claimHeaders = append(s.claimHeaders, gate.ClaimHeaders...)
	s.keepsCredentials = s.keepsCredentials || gate.KeepsCredential
	s.refusalHeaders = append(s.refusalHeaders, verdict.RefusalHeaders...)
	if s.User != "" {
		// What an earlier basic_auth set would otherwise hide it.
		s.replacer.Delete(userPlaceholder + "id")
	}
}

// takeRouteLimit gives the route's own limit to the first gate that asks.
func (s *state) takeRouteLimit() string {
	if s.isRouteLimitCharged {
		return ""
	}
	s.isRouteLimitCharged = s.route.Limit != ""
	return s.route.Limit
}

// edit makes one of a verdict's edits, and remembers what a credential is removed from.
func (s *state) edit(r *http.Request, edit bridge.Edit) {
	switch edit.Kind {
	case bridge.SetHeader:
		r.Header[edit.Name] = s.headerValue(edit.Value)
	case bridge.AddHeader:
		r.Header[edit.Name] = append(r.Header[edit.Name], edit.Value)
	case bridge.RemoveHeader:
		delete(r.Header, edit.Name)
	case bridge.TakeHeader:
		s.taken = append(s.taken, bridge.TakenHeader{Name: edit.Name, Values: r.Header[edit.Name]})
		delete(r.Header, edit.Name)
	case bridge.SetQuery:
		if s.takenQuery == "" {
			s.takenQuery = r.URL.RawQuery
		}
		r.URL.RawQuery = edit.Value
		r.RequestURI = r.URL.RequestURI()
	case bridge.SetOriginalQuery:
		// Error routes and {http.request.orig_uri} read two copies.
		original := originalURL(r)
		original.RawQuery = edit.Value
		s.replacer.Set("http.request.orig_uri", original.RequestURI())
	}
}

// headerValue returns value as the only one of a header.
func (s *state) headerValue(value string) []string {
	index := s.usedValues
	if index == len(s.values) {
		return []string{value}
	}
	s.usedValues++
	s.values[index] = value
	return s.values[index : index+1 : index+1]
}

// setLimitHeaders replaces those of an earlier limit, unless the answer has none. Each has the same names.
func (s *state) setLimitHeaders(reply http.Header, answer *bridge.LedgerAnswer) {
	if answer.Remaining != "" {
		s.remaining = answer.Remaining
	}
	if len(answer.Headers) > 0 {
		s.limitHeaderCount = copy(s.limitHeaders[:], answer.Headers)
	}
	for _, header := range answer.Headers {
		reply[header.Name] = s.headerValue(header.Value)
	}
}

// isOwnLimitHeader reports that a reply's header is one of those, and has no other value.
func (s *state) isOwnLimitHeader(name string, values []string) bool {
	return len(values) == 1 && slices.Contains(s.limitHeaders[:], bridge.Header{Name: name, Value: values[0]})
}
