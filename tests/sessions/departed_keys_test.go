package sessions

import (
	"fmt"
	"io"
	"net/http"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

// visit is a session, and what it and its link's token hold open.
type visit struct {
	site    h.Site
	sockets []*h.Socket
	stream  *h.Stream
}

const visitPath = "/ws/alice/"

func startVisit(t *testing.T, s h.Site, key h.Signer) visit {
	t.Helper()
	token := key.Sign(claims("alice", "svc:alice"))
	signedIn := s.With(cookies(pair(redeem(t, s, visitPath, token))))
	return visit{
		site:    signedIn,
		sockets: []*h.Socket{signedIn.Dial(t, visitPath), s.With(h.Bearer(token)).Dial(t, visitPath)},
		stream:  signedIn.Stream(t, visitPath+"stream"),
	}
}

func (v visit) assertGoesOn(t *testing.T) {
	t.Helper()
	v.site.Get(t, visitPath).Passes()
	for _, socket := range v.sockets {
		assert.NoError(t, socket.Echo())
	}
	assert.NoError(t, v.stream.Flows())
}

func (v visit) assertEnds(t *testing.T) {
	t.Helper()
	deadline := time.Now().Add(slack)
	for _, socket := range v.sockets {
		assert.True(t, socket.EndsBy(deadline), "a socket stayed open")
	}
	assert.True(t, v.stream.EndsBy(deadline), "the stream stayed open")
	v.site.Get(t, visitPath).Blocked().Is(401)
}

func linkedWorkspaces(keys string) string {
	return h.SiteBlock("PORT", workspaces("session\n"+keys, "path /ws/<name>"))
}

func startWorkspace(t *testing.T, c *h.Caddy, config string) {
	t.Helper()
	c.Start(t, config)
	c.PutRoute(t, "alice", h.To(c.Upstream.Address))
}

func TestSessionsEndWhenTheirKeyLeavesItsFile(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		goes, stays := h.NewP256(), h.NewP256()
		c.WriteFile(t, "links.pem", goes.PEM()+stays.PEM())
		startWorkspace(t, c, h.Global()+linkedWorkspaces("public_key links.pem"))
		ended, spared := startVisit(t, c.Site(), goes.Signer), startVisit(t, c.Site(), stays.Signer)

		// The key that stays changes its place and its form.
		c.ReplaceFile(t, "links.pem", h.KeySet(stays.JWK(), h.NewP256().JWK()))
		ended.assertEnds(t)
		spared.assertGoesOn(t)

		c.Kill(t)
		c.Restart(t)
		ended.site.Get(t, visitPath).Refused(401, "unknown_key")
		spared.site.Get(t, visitPath).Passes()
	})
}

func TestSessionsEndWhenTheirKeyLeavesItsSet(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		goes, stays, next := h.NewP256(), h.NewEd25519(), h.NewP256()
		var set atomic.Value
		set.Store(h.KeySet(goes.JWK().With("kid", "goes"), stays.JWK().With("kid", "stays")))
		serveOn(t, c, "PORT_ISSUER", http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			_, _ = io.WriteString(w, set.Load().(string))
		}))
		config := h.Global() + linkedWorkspaces("jwks http://127.0.0.1:{$PORT_ISSUER}/keys")
		startWorkspace(t, c, config)
		ended, spared := startVisit(t, c.Site(), goes.WithHeader("kid", "goes")), startVisit(t, c.Site(), stays.WithHeader("kid", "stays"))
		c.Reload(t, config)
		ended.assertGoesOn(t)

		// Another key takes over the kid. A token with a new one has the set fetched.
		set.Store(h.KeySet(h.NewP256().JWK().With("kid", "goes"), stays.JWK().With("kid", "stays"), next.JWK().With("kid", "next")))
		fresh := h.Bearer(next.WithHeader("kid", "next").Sign(claims("alice", "svc:alice")))
		h.Await(t, "the new set", func() bool { return c.Site().Get(t, visitPath, fresh).Status == 200 })
		ended.assertEnds(t)
		spared.assertGoesOn(t)
	})
}

func TestSessionsEndWhenTheirSecretLeavesTheConfig(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		const next, partners = "the next " + h.Secret, "the partner's " + h.Secret
		config := func(secrets ...string) (text string) {
			for _, each := range secrets {
				text += fmt.Sprintf("secret %q\n", each)
			}
			return "{\ntidepool {\n" + text + "}\n}\n" + linkedWorkspaces("")
		}
		startWorkspace(t, c, config(h.Secret, partners))
		first := startVisit(t, c.Site(), h.SharedKey)

		c.Reload(t, config(next, h.Secret, partners))
		second, partner := startVisit(t, c.Site(), h.HMAC(next)), startVisit(t, c.Site(), h.HMAC(partners))
		first.assertGoesOn(t)

		c.Reload(t, config(next, partners))
		first.assertEnds(t)
		partner.assertGoesOn(t)

		t.Log("the secret that signed only the link")
		c.Reload(t, config(next))
		partner.assertEnds(t)
		second.assertGoesOn(t)
	})
}
