package bridge

import (
	"encoding/binary"
	"net/http"
	"strings"
	"time"
)

// HeaderFilter passes the headers that might be one of a few names, by first letter and length.
// The core tells which they really are.
type HeaderFilter [32]uint64

// Add has the filter pass these names too.
func (f *HeaderFilter) Add(names ...string) {
	for _, name := range names {
		f[name[0]%32] |= 1 << (len(name) % 64)
	}
}

// Passes is true of every name on a nil filter.
func (f *HeaderFilter) Passes(name string) bool {
	return f == nil || (name != "" && f[name[0]%32]&(1<<(len(name)%64)) != 0)
}

// Arrival is a request that has come to a gate.
type Arrival struct {
	Origin
	// Path is still percent-encoded. The originals are what the client sent, before any rewrite.
	Method, Path, Query         string
	OriginalPath, OriginalQuery string
	Client                      string
	IsExtendedConnect, HasBody  bool
	Header                      http.Header
	Filter                      *HeaderFilter
	// Placeholders are the values of those in the gate's Description.
	Placeholders []string

	// These are from a router's Match. One gate gets the limit, and those that have login the shares.
	RouteFacts, RouteLimit, RouteShares string
	// Caller is whom an earlier gate let through, and OutsideUser the id that another handler gave.
	Caller      Identity
	OutsideUser string
	// Meter is that of the earlier gates that have recorded the request.
	Meter string
	// ClaimHeaders are those of the gates that have run, and KeepsCredentials says that one has keep_credential.
	ClaimHeaders     []string
	KeepsCredentials bool
	// Taken and TakenQuery are as they were before a gate took its credential out.
	Taken      []TakenHeader
	TakenQuery string
	// AreRevocationsUnknown says that this node has never merged with its shared store.
	AreRevocationsUnknown bool
}

// Origin is what a request's own origin is read from, beside its X-Forwarded headers.
type Origin struct {
	Host                      string
	IsTLS, IsFromTrustedProxy bool
}

// TakenHeader is a header that held a credential.
type TakenHeader struct {
	Name   string
	Values []string
}

// AboutArrival begins a question for a gate.
func (c *Call) AboutArrival(a *Arrival) {
	m := c.begin()
	m.add(inMethod, a.Method)
	m.add(inPath, a.Path)
	m.addIfSet(inQuery, a.Query)
	if a.OriginalPath != a.Path {
		m.add(inOriginalPath, a.OriginalPath)
	}
	if a.OriginalQuery != a.Query {
		m.add(inOriginalQuery, a.OriginalQuery)
	}
	m.addOrigin(a.Origin)
	m.add(inClient, a.Client)
	m.flag(inExtendedConnect, a.IsExtendedConnect)
	m.flag(inHasBody, a.HasBody)
	m.addHeaders(a.Header, a.Filter)
	for _, value := range a.Placeholders {
		m.add(inPlaceholder, value)
	}

	*m = append(*m, a.RouteFacts...)
	m.addIfSet(inShares, a.RouteShares)
	m.addIfSet(inRouteLimit, a.RouteLimit)
	m.addIfSet(inAuthenticated, a.Caller.Method)
	m.addIfSet(inUserKey, a.Caller.userKey)
	m.addIfSet(inOwnAmounts, a.Caller.ownAmounts)
	m.addIfSet(inMeter, a.Meter)
	m.addIfSet(inAudience, a.Caller.Audience)
	m.addIfSet(inUser, a.OutsideUser)
	if a.Caller.Method != "" || len(a.ClaimHeaders) > 0 {
		m.add(inGateHeaders, strings.Join(a.ClaimHeaders, ","))
	}
	m.flag(inKeepCredentials, a.KeepsCredentials)
	for _, taken := range a.Taken {
		m.addHeader(inEarlierHeader, taken.Name, taken.Values...)
	}
	m.addIfSet(inEarlierQuery, a.TakenQuery)
	m.flag(inRevocationsUnknown, a.AreRevocationsUnknown)
}

// Question is one that a gate has passed, kept to be put again.
type Question string

// Keep returns the present question.
func (c *Call) Keep() Question { return Question(c.question) }

// AboutHeld begins a question about a request that has waited for its route since the gate passed it by that method.
func (c *Call) AboutHeld(first Question, method string, isRoutePublic bool) {
	m, isPublic := c.begin(), "\x00"
	if isRoutePublic {
		isPublic = "\x01"
	}
	*m = append(*m, first...)
	m.add(inHeld, isPublic+method)
}

// AboutTicket begins a question about a running request. isDue says that its ReviewAt has come.
func (c *Call) AboutTicket(ticket string, isDue bool) {
	m := c.begin()
	m.add(inTicket, ticket)
	m.flag(inReviewDue, isDue)
}

// AboutTrailers begins a question about which of a request's trailers must go.
func (c *Call) AboutTrailers(trailers http.Header) {
	m := c.begin()
	m.flag(inTrailers, true)
	for name := range trailers {
		m.addHeader(inHeader, name, "")
	}
}

// Reply is an upstream's, with what the gates have asked for it.
type Reply struct {
	// Header has those of its headers that the question is about.
	Header http.Header
	ReplyRules
	// LimitHeaders are the edge's own.
	LimitHeaders []Header
	// Stripped is set if the core is to put a prefix back.
	Stripped *StrippedPrefix
}

// StrippedPrefix is what a request's path has lost on its way to the upstream.
type StrippedPrefix struct {
	Prefix string
	Origin
	// Forwarded has the request's X-Forwarded-Host and X-Forwarded-Proto.
	Forwarded http.Header
}

// AboutReply begins a question about how to edit a reply's headers.
func (c *Call) AboutReply(r Reply) {
	m := c.begin()
	if r.GuardsCookies {
		m.add(inReply, r.CookieNote)
	}
	m.addIfSet(inPrivateReply, r.PrivateCacheControl)
	m.addIfSet(inFramePolicy, r.FramePolicy.Text)
	for _, own := range r.LimitHeaders {
		m.addHeader(inLimitHeader, own.Name, own.Value)
	}
	if r.Stripped != nil {
		m.add(inReplyPrefix, r.Stripped.Prefix)
		m.addOrigin(r.Stripped.Origin)
		m.addHeaders(r.Stripped.Forwarded, nil)
	}
	m.addHeaders(r.Header, nil)
}

// AddScreening answers Need.Screen with the ledger's answer to it.
func (c *Call) AddScreening(answer *LedgerAnswer) { c.question = append(c.question, answer.carry...) }

// AddKeysFetched answers Need.KeySets, whether or not the fetches succeeded.
func (c *Call) AddKeysFetched() { c.question.flag(inKeysFetched, true) }

// AddRandom answers Need.Random.
func (c *Call) AddRandom() { c.question.add(inRandom, string(random(16))) }

// AddCaughtUp answers Need.CatchUp.
func (c *Call) AddCaughtUp() { c.question.add(inCaughtUp, "") }

// AddSignIn answers Need.SignIn with the record's value, if it has one, or with why it cannot be read.
func (c *Call) AddSignIn(key string, value []byte, err error) {
	couldBeRead := "\x01"
	if err != nil {
		couldBeRead = "\x00"
	}
	c.question.addHeader(inSignIn, couldBeRead+key, string(value))
}

// AddShares answers Need.Shares from the table.
func (c *Call) AddShares(table Table, question string) error {
	reply, err := table.ask(new(int), 0, []byte(question), nil)
	if err != nil {
		return err
	}
	for _, shares := range fields(string(reply[1:])) {
		c.question.add(inShares, shares)
	}
	return nil
}

// AddOverLimit answers Need.BodyLimit if one of the probes was refused.
func (c *Call) AddOverLimit() { c.question.flag(inOverLimit, true) }

// AddBody answers Need.BodyLimit with what reading the body gave.
func (c *Call) AddBody(body []byte, isTooLarge bool, err error) {
	switch {
	case err != nil:
		c.question.flag(inBodyUnreadable, true)
	case isTooLarge:
		c.question.flag(inBodyTooLarge, true)
	default:
		c.question.add(inBody, string(body))
	}
}

// SessionAnswer is what a session service has said.
type SessionAnswer struct {
	// Key is the question's Key or, if the answer repeats the audience, its SharedKey.
	Key string
	// Status is 0 if there was no answer.
	Status  int
	AskedAt time.Time
	Headers []Header
}

// AddSessionAnswer answers one of Need.Sessions.
func (c *Call) AddSessionAnswer(a SessionAnswer) {
	m := message(binary.LittleEndian.AppendUint16(nil, uint16(a.Status)))
	m = binary.LittleEndian.AppendUint64(m, uint64(a.AskedAt.UnixNano()))
	m.add(outQuestion, a.Key)
	for _, header := range a.Headers {
		m.addHeader(inHeader, header.Name, header.Value)
	}
	c.question.add(inSessionAnswer, string(m))
}

// Redact returns a copy of header that is safe to log.
func Redact(redactor *Object, header http.Header) (http.Header, error) {
	var m message
	var sent []*string
	safe := header.Clone()
	for name, values := range safe {
		for index, value := range values {
			m.addHeader(inHeader, strings.TrimPrefix(name, ":"), value)
			sent = append(sent, &values[index])
		}
	}
	reply, err := redactor.ask(new(int), 0, m, nil)
	if err != nil {
		return nil, err
	}
	for _, value := range fields(string(reply[1:])) {
		*sent[readUint32(value)] = value[4:]
	}
	return safe, nil
}

func (c *Call) begin() *message {
	c.question = c.question[:0]
	return &c.question
}

func (m *message) addOrigin(origin Origin) {
	m.add(inHost, origin.Host)
	m.flag(inTls, origin.IsTLS)
	m.flag(inTrustedProxy, origin.IsFromTrustedProxy)
}

func (m *message) addHeaders(header http.Header, filter *HeaderFilter) {
	for name, values := range header {
		if filter.Passes(name) {
			m.addHeader(inHeader, name, values...)
		}
	}
}
