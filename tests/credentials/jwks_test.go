package credentials

import (
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "tidepool.test/auth/tests/harness"
)

// fetchInterval is the least time between fetches for unknown kids, and the soonest refresh.
const fetchInterval = 5 * time.Second

func TestIssuerDownAtStart(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		key := newKey("one")
		idp := newStoppedIssuer(t, text(keySet(key)))
		c.Start(t, config(siteOn("PORT", idp.auth()), siteOn("PORT_OTHER", auth("audience svc:chat"))))

		c.Site().Get(t, "/", key.bearer(chat("alice"))).Refused(503, "unavailable")
		c.Site().Get(t, "/").Refused(401, "missing")
		c.SiteOn("PORT_OTHER").Get(t, "/", h.Bearer(signer.Sign(chat("alice")))).Passes()
		awaitError(t, c, idp.url, "connection refused")
		assert.Contains(t, awaitSource(t, c, idp.url, false).Error, "connection refused")

		idp.start(t)
		assert.Equal(t, keySource{Kind: "jwks", Source: idp.url, Healthy: true, Keys: 1}, awaitSource(t, c, idp.url, true))
		assert.Equal(t, "alice", c.Site().Get(t, "/", key.bearer(chat("alice"))).Passes().User())
		assert.Equal(t, 1, countErrors(c, idp.url, "connection refused"))
	})
}

func TestIssuerBehindTheSameCaddy(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		key := newKey("one")
		idp := newIssuer(t, text(keySet(key)))
		c.Start(t, config(siteOn("PORT",
			auth("audience svc:chat", "jwks http://127.0.0.1:{$PORT}/jwks.json", "public /jwks.json")+
				"reverse_proxy /jwks.json "+idp.address)))

		awaitSource(t, c, "http://"+c.Site().Address+"/jwks.json", true)
		c.Site().Get(t, "/", key.bearer(chat("alice"))).Passes()

		next := newKey("two")
		idp.serve(text(keySet(next)))
		c.Site().Get(t, "/", next.bearer(chat("alice"))).Passes()
	})
}

func TestIssuerRotates(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		old, next := newKey("old"), newKey("next")
		idp := newIssuer(t, text(keySet(old)))
		c.Start(t, config(siteOn("PORT", idp.auth()), siteOn("PORT_OTHER", idp.auth())))
		awaitSource(t, c, idp.url, true)
		cached := old.bearer(chat("alice"))
		c.Site().Get(t, "/", cached).Passes()

		// Neither could be helped by a fetch, so neither may use up the one that is allowed.
		c.Site().Get(t, "/", newKey("old").bearer(chat("alice"))).Refused(401, "bad_signature")
		c.Site().Get(t, "/", h.Bearer(signer.WithHeader("kid", "x").Sign(chat("alice")))).Refused(401, "unknown_key")
		require.Len(t, idp.fetches(), 1)

		idp.serve(func(w http.ResponseWriter, r *http.Request) {
			time.Sleep(200 * time.Millisecond) // so that the requests overlap the fetch
			text(keySet(next))(w, r)
		})
		var clients sync.WaitGroup
		sites := []h.Site{c.Site(), c.SiteOn("PORT_OTHER")}
		for i := range 20 {
			clients.Go(func() {
				reply, err := sites[i%2].Try(t, http.MethodGet, "/", next.bearer(chat(fmt.Sprint("user", i))))
				if assert.NoError(t, err) {
					assert.Equal(t, 200, reply.Status, "%v", reply)
				}
			})
		}
		clients.Wait()
		assert.Len(t, idp.fetches(), 2, "the requests share one fetch")
		c.Site().Get(t, "/", cached).Refused(401, "unknown_key")
	})
}

func TestMadeUpKids(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		key, forger, next := newKey("one"), newKey(""), newKey("two")
		idp := newIssuer(t, text(keySet(key)))
		c.Start(t, config(siteOn("PORT", idp.auth())))
		awaitSource(t, c, idp.url, true)

		began := time.Now()
		for i := range 1000 {
			forger.kid = fmt.Sprint("made-up-", i)
			c.Site().Get(t, "/", forger.bearer(chat("mallory"))).Refused(401, "unknown_key")
		}
		assert.LessOrEqual(t, len(idp.fetches()), 2+int(time.Since(began)/fetchInterval))
		c.Site().Get(t, "/", key.bearer(chat("alice"))).Passes()

		idp.serve(text(keySet(key, next)))
		rotated := next.bearer(chat("alice"))
		h.Await(t, "a real new kid to be fetched", func() bool { return c.Site().Get(t, "/", rotated).Status == 200 })
	})
}

func TestIssuerGoesDown(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		key := newKey("one")
		idp := newIssuer(t, text(keySet(key)))
		c.Start(t, config(siteOn("PORT", idp.auth())))
		awaitSource(t, c, idp.url, true)

		idp.stop()
		c.Site().Get(t, "/", newKey("two").bearer(chat("alice"))).Refused(401, "unknown_key")
		awaitError(t, c, idp.url, "connection refused")
		c.Site().Get(t, "/", key.bearer(chat("bob"))).Passes()

		c.Reload(t, config(siteOn("PORT", idp.auth()), siteOn("PORT_NEW", idp.auth())))
		c.Site().Get(t, "/", key.bearer(chat("carol"))).Passes()
		c.SiteOn("PORT_NEW").Get(t, "/", key.bearer(chat("carol"))).Passes()

		require.Error(t, c.TryReload(t, config(siteOn("PORT", idp.auth()+auth("api_keys absent.json")))))
		c.Site().Get(t, "/", key.bearer(chat("dave"))).Passes()
		assert.Equal(t, 1, awaitSource(t, c, idp.url, false).Keys)

		idp.start(t)
		awaitSource(t, c, idp.url, true)
	})
}

func TestRefreshFollowsCacheControl(t *testing.T) {
	replies := []struct {
		headers []string
		isSoon  bool
	}{
		{[]string{"Cache-Control", "public, max-age=5"}, true},
		{[]string{"Cache-Control", "max-age=1"}, true},
		{[]string{"Cache-Control", "max-age=3600", "Age", "3597"}, true},
		{[]string{"Cache-Control", "max-age=3600"}, false},
		{[]string{"Cache-Control", "no-store"}, false},
		{[]string{"Cache-Control", "max-age=0"}, false},
		{[]string{"Cache-Control", "max-age=-1"}, false},
		{[]string{"Cache-Control", "max-age=99999999999999999999"}, false},
		{nil, false},
	}
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		withdrawn := newKey("withdrawn")
		cached := withdrawn.bearer(chat("alice"))
		var (
			issuers []*issuer
			sites   []string
		)
		for i, reply := range replies {
			issuers = append(issuers, newIssuer(t, text(keySet(withdrawn), reply.headers...)))
			sites = append(sites, siteOn(portFor(i), issuers[i].auth()))
		}
		c.Start(t, config(sites...))
		for i, idp := range issuers {
			awaitSource(t, c, idp.url, true)
			c.SiteOn(portFor(i)).Get(t, "/", cached).Passes()
			idp.serve(text(keySet(newKey("next"))))
		}

		for i, reply := range replies {
			site := c.SiteOn(portFor(i))
			if !reply.isSoon {
				site.Get(t, "/", cached).Passes()
				assert.Len(t, issuers[i].fetches(), 1, "%v", reply.headers)
				continue
			}
			h.Await(t, "the withdrawn key to stop working", func() bool { return site.Get(t, "/", cached).Status == 401 })
			fetches := issuers[i].fetches()
			assert.WithinRange(t, fetches[1], fetches[0].Add(fetchInterval), fetches[0].Add(3*fetchInterval), "%v", reply.headers)
		}
	})
}

func TestSeveralIssuers(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		staffKey, guestKey := newKey("same"), newKey("same")
		staff, guests := newIssuer(t, text(keySet(staffKey))), newIssuer(t, text(keySet(guestKey)))
		down := newStoppedIssuer(t, nil)
		c.Start(t, fmt.Sprintf(`{
			tidepool {
				issuer https://staff.test {
					jwks %s
				}
				issuer https://guests.test {
					jwks %s
				}
				issuer https://down.test {
					jwks %s
				}
			}
		}
		`, staff.url, guests.url, down.url)+
			siteOn("PORT", auth("audience svc:chat"))+
			siteOn("PORT_STAFF", auth("audience svc:chat", "issuer https://staff.test")))
		awaitSource(t, c, staff.url, true)
		awaitSource(t, c, guests.url, true)
		from := func(issuer string) h.Object { return chat("alice").With("iss", "https://"+issuer+".test") }
		site := c.Site()

		site.Get(t, "/", staffKey.bearer(from("staff"))).Passes()
		site.Get(t, "/", guestKey.bearer(from("guests"))).Passes()
		site.Get(t, "/", guestKey.bearer(from("staff"))).Refused(401, "bad_signature")
		site.Get(t, "/", guestKey.bearer(from("elsewhere"))).Refused(401, "wrong_issuer")
		site.Get(t, "/", guestKey.bearer(chat("alice"))).Blocked().Is(401)
		site.Get(t, "/", guestKey.bearer(from("down"))).Refused(503, "unavailable")
		site.Get(t, "/", guestKey.bearer(from("down")), staffKey.bearer(from("staff"))).Passes()

		c.SiteOn("PORT_STAFF").Get(t, "/", staffKey.bearer(from("staff"))).Passes()
		c.SiteOn("PORT_STAFF").Get(t, "/", guestKey.bearer(from("guests"))).Refused(401, "wrong_issuer")

		site.Get(t, "/", newKey("new").bearer(from("guests"))).Refused(401, "unknown_key")
		assert.Len(t, guests.fetches(), 2)
		assert.Len(t, staff.fetches(), 1, "only the token's own issuer is asked")
	})
}

func TestKeysComeFromTheConfiguredURLAlone(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		key, forger := newKey("one"), newKey("forged")
		shared := h.Object{"kty": "oct", "kid": "shared", "k": h.Base64URL(secret)}
		idp := newIssuer(t, text(h.KeySet(key.JWK().With("kid", key.kid), shared)))
		moved := newIssuer(t, http.RedirectHandler(idp.url, http.StatusFound).ServeHTTP)
		named := newIssuer(t, text(keySet(forger)))
		c.Start(t, oneSite("audience svc:chat", "jwks "+strings.Replace(moved.url, "//", "//edge:hunter2@", 1)))

		c.Site().Get(t, "/", key.bearer(chat("alice"))).Passes()
		c.Site().Get(t, "/", h.Bearer(key.Sign(chat("no-kid")))).Passes()
		c.Site().Get(t, "/", h.Bearer(signer.WithHeader("kid", "shared").Sign(chat("mallory")))).Blocked().Is(401)
		for name, value := range (h.Object{"jku": named.url, "x5u": named.url, "jwk": forger.JWK()}) {
			token := forger.WithHeader("kid", forger.kid).WithHeader(name, value).Sign(chat("mallory"))
			c.Site().Get(t, "/", h.Bearer(token)).Blocked().Is(401)
		}
		assert.Empty(t, named.fetches())
		assert.NotContains(t, c.Log()+c.API(t, http.MethodGet, "/status", "").Body, "hunter2")
	})
}

func TestKeySetURLMistakes(t *testing.T) {
	h.RunOnce(t, func(t *testing.T, c *h.Caddy) {
		for _, url := range []string{"keys.json", "file:///keys.json", "https://"} {
			assert.Contains(t, loadError(t, c, oneSite("audience svc:chat", "jwks "+url)), "https:// URL")
		}
	})
}
