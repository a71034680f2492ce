package tokens

import (
	"bytes"
	"crypto/rand"
	"mime/multipart"
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

func TestSources(t *testing.T) {
	suite := h.Suite{Global: h.GlobalSecret}
	alice, bob := h.SharedKey.Sign(h.Chat("alice")), h.SharedKey.Sign(h.Chat("bob"))
	expired, forged := h.SharedKey.Sign(h.Chat("alice").With("exp", 1)), h.Stranger.Sign(h.Chat("alice"))

	suite.Case("the bearer scheme in any case and spacing", h.ChatAuth, func(t *testing.T, site h.Site) {
		site.Get(t, "/", h.Header("authorization", "bearer  "+alice)).Passes()
		site.Get(t, "/", h.Header("AUTHORIZATION", "BEARER "+alice+" ")).Passes()
	})

	suite.Case("nothing else is a credential by default", h.ChatAuth, func(t *testing.T, site h.Site) {
		site.Get(t, "/").Refused(401, "missing")
		site.Get(t, "/?access_token="+alice).Refused(401, "missing")
		site.Get(t, "/?mytoken="+alice).Refused(401, "missing")
		site.Get(t, "/", h.Header("Authorization", "Digest "+alice)).Refused(401, "missing")
		site.Get(t, "/", h.Header("Authorization", "Bearer"+alice)).Refused(401, "missing")
		site.Get(t, "/", h.Header("Cookie", "token="+alice)).Refused(401, "missing")
		site.Do(t, http.MethodPost, "/", h.Body("application/x-www-form-urlencoded", "token="+alice)).Refused(401, "missing")
	})

	suite.Case("a query token may be percent-encoded", h.ChatAuth, func(t *testing.T, site h.Site) {
		assert.Equal(t, "/", site.Get(t, "/?token="+strings.ReplaceAll(alice, ".", "%2E")).Passes().Target)
	})

	suite.Case("empty and broken values are refused", h.ChatAuth, func(t *testing.T, site h.Site) {
		for _, query := range []string{"token", "token=", "token=%", "token=%zz", "token=%00%ff", "&&=&token=&"} {
			site.Get(t, "/?"+query).Blocked().Is(401)
		}
		site.Get(t, "/", h.Header("Authorization", "Bearer")).Blocked().Is(401)
	})

	suite.Case("naming sources replaces the defaults", h.ChatAuthWith("from header x-chat-token", "from query access_token"),
		func(t *testing.T, site h.Site) {
			assert.NotContains(t, site.Get(t, "/", h.Header("X-Chat-Token", alice)).Passes().Header, "X-Chat-Token")
			assert.Equal(t, "/?token=own", site.Get(t, "/?access_token="+alice+"&token=own").Passes().Target)
			site.Get(t, "/", h.Bearer(alice)).Refused(401, "missing")
			site.Get(t, "/?token="+alice).Refused(401, "missing")
			site.Get(t, "/", h.Handshake(), h.Subprotocols(alice)).Refused(401, "missing")
		})

	suite.Case("the default order is bearer, websocket, query", h.ChatAuth, func(t *testing.T, site h.Site) {
		assert.Equal(t, "alice", site.Get(t, "/?token="+bob, h.Bearer(alice)).Passes().User())
		assert.Equal(t, "alice", site.With(h.Bearer(alice)).Dial(t, "/", bob).Arrival.User())
		assert.Equal(t, "alice", site.Dial(t, "/?token="+bob, alice).Arrival.User())
	})

	suite.Case("named sources are tried as written", h.ChatAuthWith("from query token", "from bearer"), func(t *testing.T, site h.Site) {
		assert.Equal(t, "bob", site.Get(t, "/?token="+bob, h.Bearer(alice)).Passes().User())
	})

	suite.Case("the first valid credential wins, and the app's own arrives", h.ChatAuth, func(t *testing.T, site h.Site) {
		for _, own := range []string{"opaque-app-key", forged, expired} {
			arrival := site.Get(t, "/?token="+alice, h.Bearer(own)).Passes()
			assert.Equal(t, "Bearer "+own, arrival.Header.Get("Authorization"))
			assert.Equal(t, "/", arrival.Target)
		}
		assert.Equal(t, "/?token=jupyter", site.Get(t, "/?token=jupyter", h.Bearer(alice)).Passes().Target)
	})

	suite.Case("with none valid, the first one's reason is reported", h.ChatAuth, func(t *testing.T, site h.Site) {
		site.Get(t, "/?token="+forged, h.Bearer(expired)).Refused(401, "expired")
		site.Get(t, "/?token="+expired, h.Bearer(forged)).Refused(401, "bad_signature")
	})

	suite.Case("a multipart upload arrives whole", h.ChatAuth, func(t *testing.T, site h.Site) {
		var body bytes.Buffer
		form := multipart.NewWriter(&body)
		require.NoError(t, form.WriteField("token", "the form's own"))
		require.NoError(t, form.WriteField("file", strings.Repeat(rand.Text(), 80_000)))
		require.NoError(t, form.Close())

		arrival := site.Do(t, http.MethodPost, "/upload?token="+alice, h.Body(form.FormDataContentType(), body.String())).Passes()
		assert.True(t, bytes.Equal(body.Bytes(), arrival.Body), "%d of %d bytes arrived", len(arrival.Body), body.Len())
	})

	suite.Case("a streamed reply is not held back", h.ChatAuthWith("limit streams 10/h"), func(t *testing.T, site h.Site) {
		line, err := site.Stream(t, "/stream?token="+alice).Line()
		require.NoError(t, err)
		assert.Equal(t, "data: 0\n", line)
	})

	suite.Run(t)
}

func TestCredentialRemoval(t *testing.T) {
	suite := h.Suite{Global: h.GlobalSecret}
	alice := h.SharedKey.Sign(h.Chat("alice"))

	suite.Case("the rest of the query arrives byte for byte", h.ChatAuth, func(t *testing.T, site h.Site) {
		for sent, want := range map[string]string{
			"/x?token=JWT":                             "/x",
			"/x?token=JWT&z=1&a=2":                     "/x?z=1&a=2",
			"/x?z=1&a=2&token=JWT":                     "/x?z=1&a=2",
			"/x?a=%2f+b%20c&token=JWT&b=&c&d=%7E&a=[]": "/x?a=%2f+b%20c&b=&c&d=%7E&a=[]",
			"/x?a=1;b=2&token=JWT&broken=%zz":          "/x?a=1;b=2&broken=%zz",
			"/x?a=1&&b=2&token=JWT":                    "/x?a=1&&b=2",
			"/x?xtoken=1&token=JWT&token2=2":           "/x?xtoken=1&token2=2",
			"/x?token=own&token=JWT":                   "/x?token=own",
			"/x?token=JWT&token=own":                   "/x?token=own",
			"/a%20b/%7Ec?token=JWT":                    "/a%20b/%7Ec",
		} {
			assert.Equal(t, want, site.Get(t, strings.ReplaceAll(sent, "JWT", alice)).Passes().Target, "sent %s", sent)
		}
	})

	suite.Case("the bearer goes, and other headers stay", h.ChatAuth, func(t *testing.T, site h.Site) {
		const cookies = `b=2;a="1";  flag; b=3`
		arrival := site.Get(t, "/", h.Bearer(alice), h.Header("Cookie", cookies), h.Header("X-Api-Key", "own")).Passes()
		assert.NotContains(t, arrival.Header, "Authorization")
		assert.Equal(t, cookies, arrival.Header.Get("Cookie"))
		assert.Equal(t, "own", arrival.Header.Get("X-Api-Key"))
	})

	suite.Case("every copy of the winning credential goes", h.ChatAuth, func(t *testing.T, site h.Site) {
		arrival := site.Get(t, "/?token="+alice+"&a=1&token="+alice, h.Bearer(alice), h.Bearer(alice)).Passes()
		assert.NotContains(t, arrival.Header, "Authorization")
		assert.Equal(t, "/?a=1", arrival.Target)
	})

	suite.Case("later handlers do not see it", h.ChatAuth+`respond "{uri}|{query}|{header.Authorization}"`, func(t *testing.T, site h.Site) {
		assert.Equal(t, "/x?a=1|a=1|", site.Get(t, "/x?token="+alice+"&a=1").Is(200).Body)
		assert.Equal(t, "/x||", site.Get(t, "/x", h.Bearer(alice)).Is(200).Body)
	})

	suite.Case("keep_credential leaves it", h.ChatAuthWith("keep_credential"), func(t *testing.T, site h.Site) {
		arrival := site.Get(t, "/", h.Bearer(alice)).Passes()
		assert.Equal(t, "Bearer "+alice, arrival.Header.Get("Authorization"))
		assert.Equal(t, "alice", arrival.User())
		assert.Equal(t, "/?a=1&token="+alice, site.Get(t, "/?a=1&token="+alice).Passes().Target)

		socket := site.Dial(t, "/", alice)
		assert.Equal(t, alice, socket.Arrival.Header.Get("Sec-WebSocket-Protocol"))
		assert.Equal(t, alice, socket.Subprotocol())
	})

	suite.Case("a second block still checks it", h.ChatAuth+`
		handle /admin {
			tidepool_auth {
				audience svc:chat
				require_scope admin
			}
		}`, func(t *testing.T, site h.Site) {
		root := h.SharedKey.Sign(h.Chat("root").With("scope", "admin"))
		assert.NotContains(t, site.Get(t, "/admin", h.Bearer(root)).Passes().Header, "Authorization")
		assert.Equal(t, "/admin?a=1", site.Get(t, "/admin?token="+root+"&a=1").Passes().Target)
		assert.Equal(t, root, site.Dial(t, "/admin", root).Subprotocol())
		site.Get(t, "/admin", h.Bearer(alice)).Refused(403, "insufficient_scope")
	})

	suite.Run(t)
}
