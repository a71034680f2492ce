package bridge

import (
	"errors"
	"net/http"
	"strings"
	"time"
)

// Verdict is a gate's answer. The request may go on only if it has neither a Need nor a Refusal,
// once the Edits are made and the ledger has passed the Slots and each of the Tasks.
type Verdict struct {
	Need    *Need
	Refusal *Refusal
	Edits   []Edit
	Slots   Slots
	Tasks   []Task

	// Match is a router's. Its Name is empty if an earlier one stands.
	Match    Match
	Identity Identity
	Watch    Watch
	Reply    ReplyRules
	Call     ModelCall
	// RefusalHeaders go with a refusal by this gate or any later one.
	RefusalHeaders []Header
	// NoWake and NoActivity are a proxy's, for a request that the browser has sent by itself.
	NoWake, NoActivity bool

	// The rest is for logs and metrics. WasCached counts only if the request HasValidCredential.
	HasValidCredential, WasCached bool
	UsedKey, Problem              string
}

// Need is what the gate must be given before it can decide.
type Need struct {
	// Screen is for the ledger, if set.
	Screen   Task
	KeySets  []string
	Sessions []SessionQuestion
	// BodyLimit is above 0 if it needs the body, which is not worth reading if the ledger refuses one of the Probes.
	BodyLimit int64
	Probes    []Task
	// PromptReader is set if the body is to go to that, piece by piece.
	PromptReader string
	// PromptRoom is to be taken for each MiB after the first, while the body arrives.
	PromptRoom Slots
	// SignIn is the key of a record. If it IsUnknown, another node may have just written it.
	SignIn    string
	IsUnknown bool
	// Shares is a question for the route table.
	Shares string
	Random bool
	// CatchUp is for a key that another node may have just stored.
	CatchUp bool
}

// SessionQuestion is for a control plane's verify URL.
type SessionQuestion struct {
	// An answer is cached by Key or, if it repeats the audience, by SharedKey.
	Key, SharedKey string
	CacheTime      time.Duration
	Header         http.Header
}

// Refusal is the edge's own answer to a request. One with no Reason answers a link, which has passed.
type Refusal struct {
	Status                int
	Reason, Message, Body string
	Header                http.Header
	// Redirect is where the browser is to go, if anywhere.
	Redirect string
	// Page is HTML that stands in for the Body.
	Page string
}

// Header is one value of a header.
type Header struct{ Name, Value string }

// Edit is a change to a request, or to a reply's headers. Only those of a header have a Name.
type Edit struct {
	Kind EditKind
	Header
}

// EditKind says what an Edit does.
type EditKind byte

// The kinds of Edit.
const (
	SetHeader    EditKind = outSetHeader
	AddHeader    EditKind = outAddHeader
	RemoveHeader EditKind = outRemoveHeader
	// TakeHeader removes one that holds a credential.
	TakeHeader       EditKind = outTakeHeader
	SetQuery         EditKind = outQuery
	SetOriginalQuery EditKind = outOriginalQuery
)

// Identity is who is calling.
type Identity struct {
	User, Scopes, Audience, Method string
	// Claims are the values of those in the gate's Description.
	Claims              []string
	userKey, ownAmounts string
}

// Match is what a router has read.
type Match struct {
	Destination
	// Prefix is the start of the path that names the route, and OuterPrefix the same as the client knows it.
	Prefix, OuterPrefix string
	// IsBare says that the path has no more than the Prefix.
	IsPublic, IsAsleep, IsBare bool
	// These go back to the core in later Arrivals.
	Facts, Limit, Shares string
}

// Watch says when a running request is to be judged again, or cut off. Times are nanoseconds since
// the epoch, or 0 for never. The Ticket is empty if the request has no credential.
type Watch struct {
	Ticket            string
	ReviewAt, CloseAt int64
}

// ReplyRules are what a gate asks for the upstream's reply.
type ReplyRules struct {
	// Subprotocol was the client's only one, and held its token. A browser hangs up unless the reply names it.
	Subprotocol string
	// CookieNote is the gate's own note about the request, if it GuardsCookies.
	GuardsCookies bool
	CookieNote    string
	// PrivateCacheControl is set if the reply is one user's. It is the Cache-Control of one that has no caching header.
	PrivateCacheControl string
	FramePolicy         FramePolicy
}

// FramePolicy is a Content-Security-Policy that says which pages may hold the reply in a frame.
type FramePolicy struct {
	Text string
	// Yields says that it must not loosen the reply's X-Frame-Options.
	Yields bool
}

var errNoOutcome = errors.New("the core's reply has no known outcome")

// Ask puts the present question to a gate.
func (c *Call) Ask(gate *Object, now time.Time) (*Verdict, error) {
	reply, err := gate.ask(&c.instance, now.UnixNano(), c.question, c.reply[:0])
	if err != nil {
		return nil, err
	}
	c.reply = reply
	v := &c.verdict
	*v = Verdict{Edits: v.Edits[:0], Tasks: v.Tasks[:0]}
	switch reply[0] {
	case outcomePass:
	case outcomeRefuse, outcomeRedirect:
		v.Refusal = &Refusal{Header: http.Header{}}
	case outcomeNeed:
		v.Need = readNeed(string(reply[1:]))
		return v, nil
	default:
		return nil, errNoOutcome
	}
	for tag, value := range fields(string(reply[1:])) {
		if !v.Refusal.read(tag, value) {
			v.read(tag, value)
		}
	}
	return v, nil
}

func (v *Verdict) read(tag byte, value string) {
	switch tag {
	case outSetHeader, outAddHeader:
		v.Edits = append(v.Edits, Edit{EditKind(tag), readHeader(value)})
	case outRemoveHeader, outTakeHeader:
		v.Edits = append(v.Edits, Edit{EditKind(tag), Header{Name: value}})
	case outQuery, outOriginalQuery:
		v.Edits = append(v.Edits, Edit{EditKind(tag), Header{Value: value}})
	case outPlace:
		v.Slots = v.Slots.with(value)
	case outLedger:
		v.Tasks = append(v.Tasks, readTask(value))

	case outUser:
		v.Identity.User = value
	case outUserKey:
		v.Identity.userKey = value
	case outOwnAmounts:
		v.Identity.ownAmounts = value
	case outScopes:
		v.Identity.Scopes = value
	case outAudience:
		v.Identity.Audience = value
	case outMethod:
		v.Identity.Method = value
	case outClaim:
		v.Identity.Claims = append(v.Identity.Claims, value)

	case outTicket:
		v.Watch.Ticket = value
	case outReviewAt:
		v.Watch.ReviewAt = readInt64(value)
	case outCloseAt:
		v.Watch.CloseAt = readInt64(value)

	case outReader:
		v.Call.Reader = value
	case outStream:
		v.Call.IsStream = true
	case outSplice:
		v.Call.Splice = Splice{int64(readUint32(value)), int64(readUint32(value[4:])), value[8:]}

	case outSubprotocol:
		v.Reply.Subprotocol = value
	case outGuardReply:
		v.Reply.GuardsCookies, v.Reply.CookieNote = true, value
	case outPrivateReply:
		v.Reply.PrivateCacheControl = value
	case outAddReplyHeader:
		// It is the only one that a pass has.
		v.Reply.FramePolicy.Text = readHeader(value).Value
	case outFramePolicyYields:
		v.Reply.FramePolicy.Yields = true
	case outRefusalHeader:
		v.RefusalHeaders = append(v.RefusalHeaders, readHeader(value))

	case outNoWake:
		v.NoWake = true
	case outNoActivity:
		v.NoActivity = true
	case outCacheHit:
		v.HasValidCredential, v.WasCached = true, value[0] == 1
	case outKeyUsed:
		v.UsedKey = value
	case outProblem:
		v.Problem = value
	default:
		v.Match.read(tag, value)
	}
}

func (m *Match) read(tag byte, value string) {
	switch tag {
	case outRouteName:
		m.Name = value
	case outRoutePort:
		m.Port = value
	case outRouteFacts:
		m.Facts = value
	case outRouteShares:
		m.Shares = value
	case outRouteUpstream:
		m.Upstream = value
	case outRouteCreated:
		m.Created = readInt64(value)
	case outRouteAsleep:
		m.IsAsleep = true
	case outRouteProtocol:
		m.Protocol = value
	case outRoutePublic:
		m.IsPublic = true
	case outRouteLimit:
		m.Limit = value
	case outRoutePrefix:
		m.Prefix = value
	case outRouteOuterPrefix:
		m.OuterPrefix = value
	case outRouteBare:
		m.IsBare = true
	}
}

// read reports whether the field is the refusal's. A nil one has none.
func (f *Refusal) read(tag byte, value string) bool {
	if f == nil {
		return false
	}
	switch tag {
	case outStatus:
		f.Status = int(value[0]) | int(value[1])<<8
	case outReason:
		f.Reason = value
	case outMessage:
		f.Message = value
	case outBody:
		f.Body = value
	case outPage:
		f.Page = value
	case outRedirect:
		f.Redirect = value
	case outReplyHeader, outAddReplyHeader, outTokenHeader:
		// A link's verdict has the policy that its page would get, which a redirect has no use for.
		if header := readHeader(value); header.Name != "Content-Security-Policy" {
			f.Header.Add(header.Name, header.Value)
		}
	default:
		return false
	}
	return true
}

func readNeed(reply string) *Need {
	var need Need
	var slots Slots
	for tag, value := range fields(reply) {
		switch tag {
		case outLedger:
			need.Screen = readTask(value)
		case outNeedKeys:
			need.KeySets = append(need.KeySets, value)
		case outNeedSession:
			need.Sessions = append(need.Sessions, readSessionQuestion(value))
		case outNeedBody, outNeedPrompt:
			need.BodyLimit = int64(readUint32(value))
		case outReader:
			need.PromptReader = value
		case outPromptRoom:
			need.PromptRoom = need.PromptRoom.with(value)
		case outNeedSignIn:
			need.IsUnknown, need.SignIn = value[0] == 1, value[1:]
		case outNeedShares:
			need.Shares = value
		case outNeedCatchUp:
			need.CatchUp = true
		case outNeedRandom:
			need.Random = true
		case outProbe:
			need.Probes = append(need.Probes, readTask(value))
		case outPlace:
			slots = slots.with(value)
		}
	}
	if slots != "" {
		need.Probes = append(need.Probes, slots.task(ledgerProbe))
	}
	return &need
}

func readSessionQuestion(text string) SessionQuestion {
	question := SessionQuestion{Header: http.Header{}}
	for tag, value := range fields(text) {
		switch tag {
		case outQuestion:
			question.Key = value
		case outSharedQuestion:
			question.SharedKey = value
		case outCacheTime:
			question.CacheTime = time.Duration(readInt64(value))
		case outSetHeader:
			header := readHeader(value)
			question.Header.Set(header.Name, header.Value)
		}
	}
	return question
}

func readHeader(field string) Header {
	name, value, _ := strings.Cut(field, ":")
	return Header{name, value}
}
