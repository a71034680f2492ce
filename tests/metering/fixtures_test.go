//go:build slow

package metering

import (
	"crypto/rand"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

const (
	monthly = "quota monthly 1000000000/month tokens"
	slice   = 128 // tokens of output that a stream reserves at a time
	// slack is for what an estimate counts beside the text, such as roles.
	slack = 40
)

var (
	chat = h.OpenAIChat
	// longPrompt is 1,000 tokens by estimate, and longWord 10.
	longPrompt = strings.Repeat("ask ", 1000)
	longWord   = "LONG" + strings.Repeat("o", 36)
)

// service is a Caddy in front of a model.
type service struct {
	*h.Caddy
	model *h.Model
}

// run gives the test a Caddy that is not yet started.
func run(t *testing.T, test func(*testing.T, service)) {
	h.Run(t, withModel(test))
}

// runOnce is [run] on one bridge.
func runOnce(t *testing.T, test func(*testing.T, service)) {
	h.RunOnce(t, withModel(test))
}

func withModel(test func(*testing.T, service)) func(*testing.T, *h.Caddy) {
	return func(t *testing.T, c *h.Caddy) {
		h.AvoidMonthEnd()
		test(t, service{c, c.Upstream.Model(t)})
	}
}

// site has an auth block with these lines in front of the model.
func (s service) site(port string, lines ...string) string {
	return h.SiteBlock(port, h.ChatAuthWith(lines...), s.model.Proxy())
}

// metered is the usual site, on {$PORT}.
func (s service) metered() string { return s.site("PORT", "meter llm", monthly) }

// caller is one user of one site.
type caller struct {
	service
	t          *testing.T
	who        string
	port       string
	prefix     string
	credential h.Option
}

// newCaller has used nothing yet.
func (s service) newCaller(t *testing.T, port string) caller {
	name := rand.Text()
	return caller{service: s, t: t, who: "user:" + name, port: port, credential: h.Signed(h.Chat(name))}
}

// keyHolder presents the key sk_NAME.
func (s service) keyHolder(t *testing.T, port, name string) caller {
	return caller{service: s, t: t, who: "key:" + name, port: port, credential: h.Bearer("sk_" + name)}
}

func (u caller) on(node *h.Caddy) caller {
	u.Caddy = node
	return u
}

// token is for clients other than the harness's.
func (u caller) token() string { return h.SharedKey.Sign(h.Chat(strings.TrimPrefix(u.who, "user:"))) }

func (u caller) client() h.Site { return u.SiteOn(u.port).With(u.credential) }

func (u caller) post(path, body string, options ...h.Option) *h.Reply {
	u.t.Helper()
	return u.client().With(h.JSONBody(body)).Do(u.t, http.MethodPost, u.prefix+path, options...)
}

// ask makes a call with a short prompt.
func (u caller) ask(d h.Dialect, stream bool, options ...h.Option) *h.Reply {
	u.t.Helper()
	return u.post(d.Path, d.Request("Hello.", stream).JSON(), options...)
}

// spend makes a call that costs so many tokens.
func (u caller) spend(tokens int) *h.Reply {
	u.t.Helper()
	return u.ask(chat, false, u.model.Follows(h.Script{Tokens: h.Tokens{Input: tokens}})).Is(200)
}

// stream opens one with [longPrompt].
func (u caller) stream(d h.Dialect, call *h.Call, options ...h.Option) *h.Exchange {
	u.t.Helper()
	return u.client().With(options...).Open(u.t, u.prefix+d.Path, h.JSONBody(d.Request(longPrompt, true).JSON()), call.Option())
}

// hold starts a call that the model does not finish.
func (u caller) hold(d h.Dialect, body h.Object) (leave func()) {
	u.t.Helper()
	return u.client().Begin(u.t, u.prefix+d.Path, u.model.Prepare(h.Script{Hold: true}), h.JSONBody(body.JSON()))
}

// heldStream is one that has had 1,000 tokens of input and of output by estimate, and now waits.
func (u caller) heldStream(d h.Dialect) (*h.Exchange, *h.Call) {
	u.t.Helper()
	call := u.model.Prepare(h.Script{Word: longWord, Words: 100, Hold: true})
	stream := u.stream(d, call)
	stream.Receive(longWord, 100)
	return stream, call
}

const admitted = "admitted"

// probe returns [admitted] or a refusal's code. The model fails the call, so it costs no tokens.
func (u caller) probe() string {
	u.t.Helper()
	reply := u.ask(chat, false, u.model.Follows(h.Script{Status: http.StatusTeapot}))
	if reply.Status == http.StatusTeapot {
		return admitted
	}
	return reply.Code()
}

func (u caller) awaitProbe(wanted string) {
	u.t.Helper()
	h.Await(u.t, "a call to be "+wanted, func() bool { return u.probe() == wanted })
}

// allow sets the caller's monthly quota.
func (u caller) allow(tokens int) {
	u.t.Helper()
	u.SetAmount(u.t, u.who, "monthly", tokens)
}

func (u caller) used() h.Used {
	u.t.Helper()
	return u.Used(u.t, u.who)
}

// awaitEstimate waits for a call to settle that its client has left.
func (u caller) awaitEstimate() h.Used {
	u.t.Helper()
	var last h.Used
	h.Await(u.t, "an estimate, and no reservation", func() bool {
		last = u.used()
		if last.Estimated == 0 {
			return false
		}
		u.allow(last.Input + last.Output + 1)
		return u.probe() == admitted
	})
	return last
}

// assertCharged finds that the quota has been charged exactly this, and that nothing stays reserved.
func (u caller) assertCharged(tokens int) {
	u.t.Helper()
	u.allow(tokens)
	assert.Equal(u.t, "quota_exceeded", u.probe(), "less than %d is charged", tokens)
	u.allow(tokens + 1)
	assert.Equal(u.t, admitted, u.probe(), "more than %d is charged or reserved", tokens)
}

// assertUsed holds both /usage and the quota to the counts.
func (u caller) assertUsed(wanted h.Used) {
	u.t.Helper()
	assert.Equal(u.t, wanted, u.used())
	u.assertCharged(wanted.Input + wanted.Output)
}

func assertBetween(t *testing.T, least, most, actual int, what string) {
	t.Helper()
	assert.True(t, least <= actual && actual <= most, "%s is %d, not from %d to %d", what, actual, least, most)
}

var streamingDialects = slices.DeleteFunc(slices.Clone(h.Dialects), func(d h.Dialect) bool { return !d.Streams() })

// eachForm runs a subtest for each dialect's whole reply, and for its stream.
func eachForm(t *testing.T, name string, test func(t *testing.T, d h.Dialect, stream bool)) {
	for _, d := range h.Dialects {
		t.Run(name+"/"+d.Name, func(t *testing.T) { test(t, d, false) })
	}
	eachStream(t, name, func(t *testing.T, d h.Dialect) { test(t, d, true) })
}

func eachStream(t *testing.T, name string, test func(*testing.T, h.Dialect)) {
	for _, d := range streamingDialects {
		t.Run(name+"/"+d.Name+" stream", func(t *testing.T) { test(t, d) })
	}
}
