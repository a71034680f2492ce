package tokens

import (
	"net/http"
	"testing"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

func TestRefusals(t *testing.T) {
	suite := h.Suite{Global: h.GlobalSecret}
	reader := h.Chat("alice").With("scope", "read")

	suite.Case("WWW-Authenticate follows RFC 6750", h.ChatAuthWith("require_scope read"), func(t *testing.T, site h.Site) {
		challenge := func(reply *h.Reply) string { return reply.Header.Get("WWW-Authenticate") }
		assert.NotContains(t, challenge(site.Get(t, "/").Refused(401, "missing")), "error=")
		assert.Contains(t, challenge(site.Get(t, "/", h.Signed(reader.With("exp", 1))).Refused(401, "expired")), `error="invalid_token"`)
		assert.Contains(t, challenge(site.Get(t, "/", h.Signed(h.Chat("alice"))).Refused(403, "insufficient_scope")), `error="insufficient_scope"`)
		assert.Empty(t, challenge(site.Get(t, "/", h.Signed(reader)).Is(200)))
	})

	suite.Case("every method is guarded", h.ChatAuth, func(t *testing.T, site h.Site) {
		for _, method := range []string{"POST", "PUT", "PATCH", "DELETE", "OPTIONS", "PROPFIND"} {
			site.Do(t, method, "/").Refused(401, "missing")
			assert.Equal(t, method, site.Do(t, method, "/", h.Signed(reader)).Passes().Method)
		}
		site.Do(t, http.MethodHead, "/").Blocked().Is(401)
	})

	suite.Case("a refusal does not repeat the token", h.ChatAuth, func(t *testing.T, site h.Site) {
		token := h.SharedKey.Sign(h.Claims("alice", `"\<svc>`))
		reply := site.Get(t, "/?token="+token).Refused(401, "wrong_audience")
		assert.NotContains(t, reply.Body+reply.Header.Get("WWW-Authenticate"), h.SignatureOf(token))
	})

	suite.Case("handle_errors gets the refusal and its reason", h.ChatAuthWith("require_scope read", "limit handled 1/h")+`
		handle_errors {
			respond "{err.status_code} {tidepool.reason}"
		}`, func(t *testing.T, site h.Site) {
		missing := site.Get(t, "/").Blocked().Is(401)
		assert.Equal(t, "401 missing", missing.Body)
		assert.Contains(t, missing.Header.Get("WWW-Authenticate"), "Bearer")
		assert.Equal(t, "401 expired", site.Get(t, "/", h.Signed(reader.With("exp", 1))).Blocked().Is(401).Body)
		assert.Equal(t, "403 insufficient_scope", site.Get(t, "/", h.Signed(h.Chat("bob"))).Blocked().Is(403).Body)
		assert.Equal(t, "400 bad_path", site.Get(t, "/a/../b").Blocked().Is(400).Body)

		site.Get(t, "/", h.Signed(reader)).Passes()
		limited := site.Get(t, "/", h.Signed(reader)).Blocked().Is(429)
		assert.Equal(t, "429 rate_limited", limited.Body)
		assert.Positive(t, limited.Number("Retry-After"))
	})

	suite.Case("handle_errors gets tidepool_limit's refusal", `
		tidepool_limit handled_alone 1/h
		handle_errors {
			respond "{err.status_code} {tidepool.reason}"
		}`, func(t *testing.T, site h.Site) {
		site.Get(t, "/").Passes()
		assert.Equal(t, "429 rate_limited", site.Get(t, "/").Blocked().Is(429).Body)
	})

	suite.Case("an error route for another status leaves the refusal's", h.ChatAuth+`
		handle_errors 404 {
			respond "not found"
		}`, func(t *testing.T, site h.Site) {
		site.Get(t, "/").Blocked().Is(401)
	})

	suite.Case("error routes do not get the credential back", h.ChatAuth+`
		error /broken 503
		handle_errors {
			respond "{err.status_code} {uri}"
		}`, func(t *testing.T, site h.Site) {
		assert.Equal(t, "503 /broken?a=1", site.Get(t, "/broken?a=1&token="+h.SharedKey.Sign(reader)).Is(503).Body)
	})

	suite.Case("a later handler's error keeps its status", h.ChatAuth+`
		error /gone 410
		reverse_proxy /dead 127.0.0.1:{$PORT_CLOSED}`, func(t *testing.T, site h.Site) {
		site.Get(t, "/gone?token="+h.SharedKey.Sign(reader)).Is(410)
		site.Get(t, "/dead?token="+h.SharedKey.Sign(reader)).Is(502)
	})

	suite.Run(t)
}
