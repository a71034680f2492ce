package tokens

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
		key := h.NewNamedKey("one")
		idp := newStoppedIssuer(t, text(h.NamedKeySet(key)))
		c.Start(t, h.Config(h.Service("PORT", idp.auth()), h.Service("PORT_OTHER", h.Auth("audience svc:chat"))))

		c.Site().Get(t, "/", key.Bearer(h.Chat("alice"))).Refused(503, "unavailable")
		c.Site().Get(t, "/").Refused(401, "missing")
		c.SiteOn("PORT_OTHER").Get(t, "/", h.Bearer(h.SharedKey.Sign(h.Chat("alice")))).Passes()
		c.AwaitError(t, idp.url, "connection refused")
		assert.Contains(t, c.AwaitSource(t, idp.url, false).Error, "connection refused")

		idp.start(t)
		assert.Equal(t, h.KeySource{Kind: "jwks", Source: idp.url, Healthy: true, Keys: 1}, c.AwaitSource(t, idp.url, true))
		assert.Equal(t, "alice", c.Site().Get(t, "/", key.Bearer(h.Chat("alice"))).Passes().User())
		assert.Equal(t, 1, c.CountErrors(idp.url, "connection refused"))
	})
}

func TestIssuerBehindTheSameCaddy(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		key := h.NewNamedKey("one")
		idp := newIssuer(t, text(h.NamedKeySet(key)))
		c.Start(t, h.Config(h.Service("PORT",
			h.Auth("audience svc:chat", "jwks http://127.0.0.1:{$PORT}/jwks.json", "public /jwks.json")+
				"reverse_proxy /jwks.json "+idp.address)))

		c.AwaitSource(t, "http://"+c.Site().Address+"/jwks.json", true)
		c.Site().Get(t, "/", key.Bearer(h.Chat("alice"))).Passes()

		next := h.NewNamedKey("two")
		idp.serve(text(h.NamedKeySet(next)))
		c.Site().Get(t, "/", next.Bearer(h.Chat("alice"))).Passes()
	})
}

func TestIssuerRotates(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		old, next := h.NewNamedKey("old"), h.NewNamedKey("next")
		idp := newIssuer(t, text(h.NamedKeySet(old)))
		c.Start(t, h.Config(h.Service("PORT", idp.auth()), h.Service("PORT_OTHER", idp.auth())))
		c.AwaitSource(t, idp.url, true)
		cached := old.Bearer(h.Chat("alice"))
		c.Site().Get(t, "/", cached).Passes()

		// Neither could be helped by a fetch, so neither may use up the one that is allowed.
		c.Site().Get(t, "/", h.NewNamedKey("old").Bearer(h.Chat("alice"))).Refused(401, "bad_signature")
		c.Site().Get(t, "/", h.Bearer(h.SharedKey.WithHeader("kid", "x").Sign(h.Chat("alice")))).Refused(401, "unknown_key")
		require.Len(t, idp.fetches(), 1)

		idp.serve(func(w http.ResponseWriter, r *http.Request) {
			time.Sleep(200 * time.Millisecond) // so that the requests overlap the fetch
			text(h.NamedKeySet(next))(w, r)
		})
		var clients sync.WaitGroup
		sites := []h.Site{c.Site(), c.SiteOn("PORT_OTHER")}
		for i := range 20 {
			clients.Go(func() {
				reply, err := sites[i%2].Try(t, http.MethodGet, "/", next.Bearer(h.Chat(fmt.Sprint("user", i))))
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
		key, forger, next := h.NewNamedKey("one"), h.NewNamedKey(""), h.NewNamedKey("two")
		idp := newIssuer(t, text(h.NamedKeySet(key)))
		c.Start(t, h.Config(h.Service("PORT", idp.auth())))
		c.AwaitSource(t, idp.url, true)

		began := time.Now()
		for i := range 1000 {
			forger.Kid = fmt.Sprint("made-up-", i)
			c.Site().Get(t, "/", forger.Bearer(h.Chat("mallory"))).Refused(401, "unknown_key")
		}
		assert.LessOrEqual(t, len(idp.fetches()), 2+int(time.Since(began)/fetchInterval))
		c.Site().Get(t, "/", key.Bearer(h.Chat("alice"))).Passes()

		idp.serve(text(h.NamedKeySet(key, next)))
		rotated := next.Bearer(h.Chat("alice"))
		h.Await(t, "a real new kid to be fetched", func() bool { return c.Site().Get(t, "/", rotated).Status == 200 })
	})
}

func TestIssuerGoesDown(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		key := h.NewNamedKey("one")
		idp := newIssuer(t, text(h.NamedKeySet(key)))
		c.Start(t, h.Config(h.Service("PORT", idp.auth())))
		c.AwaitSource(t, idp.url, true)

		idp.stop()
		c.Site().Get(t, "/", h.NewNamedKey("two").Bearer(h.Chat("alice"))).Refused(401, "unknown_key")
		c.AwaitError(t, idp.url, "connection refused")
		c.Site().Get(t, "/", key.Bearer(h.Chat("bob"))).Passes()

		c.Reload(t, h.Config(h.Service("PORT", idp.auth()), h.Service("PORT_NEW", idp.auth())))
		c.Site().Get(t, "/", key.Bearer(h.Chat("carol"))).Passes()
		c.SiteOn("PORT_NEW").Get(t, "/", key.Bearer(h.Chat("carol"))).Passes()

		require.Error(t, c.TryReload(t, h.Config(h.Service("PORT", idp.auth()+h.Auth("api_keys absent.json")))))
		c.Site().Get(t, "/", key.Bearer(h.Chat("dave"))).Passes()
		assert.Equal(t, 1, c.AwaitSource(t, idp.url, false).Keys)

		idp.start(t)
		c.AwaitSource(t, idp.url, true)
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
		withdrawn := h.NewNamedKey("withdrawn")
		cached := withdrawn.Bearer(h.Chat("alice"))
		var (
			issuers []*issuer
			sites   []string
		)
		for i, reply := range replies {
			issuers = append(issuers, newIssuer(t, text(h.NamedKeySet(withdrawn), reply.headers...)))
			sites = append(sites, h.Service(h.PortFor(i), issuers[i].auth()))
		}
		c.Start(t, h.Config(sites...))
		for i, idp := range issuers {
			c.AwaitSource(t, idp.url, true)
			c.SiteOn(h.PortFor(i)).Get(t, "/", cached).Passes()
			idp.serve(text(h.NamedKeySet(h.NewNamedKey("next"))))
		}

		for i, reply := range replies {
			site := c.SiteOn(h.PortFor(i))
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
		staffKey, guestKey := h.NewNamedKey("same"), h.NewNamedKey("same")
		staff, guests := newIssuer(t, text(h.NamedKeySet(staffKey))), newIssuer(t, text(h.NamedKeySet(guestKey)))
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
			h.Service("PORT", h.Auth("audience svc:chat"))+
			h.Service("PORT_STAFF", h.Auth("audience svc:chat", "issuer https://staff.test")))
		c.AwaitSource(t, staff.url, true)
		c.AwaitSource(t, guests.url, true)
		from := func(issuer string) h.Object { return h.Chat("alice").With("iss", "https://"+issuer+".test") }
		site := c.Site()

		site.Get(t, "/", staffKey.Bearer(from("staff"))).Passes()
		site.Get(t, "/", guestKey.Bearer(from("guests"))).Passes()
		site.Get(t, "/", guestKey.Bearer(from("staff"))).Refused(401, "bad_signature")
		site.Get(t, "/", guestKey.Bearer(from("elsewhere"))).Refused(401, "wrong_issuer")
		site.Get(t, "/", guestKey.Bearer(h.Chat("alice"))).Blocked().Is(401)
		site.Get(t, "/", guestKey.Bearer(from("down"))).Refused(503, "unavailable")
		site.Get(t, "/", guestKey.Bearer(from("down")), staffKey.Bearer(from("staff"))).Passes()

		c.SiteOn("PORT_STAFF").Get(t, "/", staffKey.Bearer(from("staff"))).Passes()
		c.SiteOn("PORT_STAFF").Get(t, "/", guestKey.Bearer(from("guests"))).Refused(401, "wrong_issuer")

		site.Get(t, "/", h.NewNamedKey("new").Bearer(from("guests"))).Refused(401, "unknown_key")
		assert.Len(t, guests.fetches(), 2)
		assert.Len(t, staff.fetches(), 1, "only the token's own issuer is asked")
	})
}

func TestKeysComeFromTheConfiguredURLAlone(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		key, forger := h.NewNamedKey("one"), h.NewNamedKey("forged")
		shared := h.Object{"kty": "oct", "kid": "shared", "k": h.Base64URL(h.Secret)}
		idp := newIssuer(t, text(h.KeySet(key.JWK().With("kid", key.Kid), shared)))
		moved := newIssuer(t, http.RedirectHandler(idp.url, http.StatusFound).ServeHTTP)
		named := newIssuer(t, text(h.NamedKeySet(forger)))
		c.Start(t, h.Guarded("audience svc:chat", "jwks "+strings.Replace(moved.url, "//", "//edge:hunter2@", 1)))

		c.Site().Get(t, "/", key.Bearer(h.Chat("alice"))).Passes()
		c.Site().Get(t, "/", h.Bearer(key.Sign(h.Chat("no-kid")))).Passes()
		c.Site().Get(t, "/", h.Bearer(h.SharedKey.WithHeader("kid", "shared").Sign(h.Chat("mallory")))).Blocked().Is(401)
		for name, value := range (h.Object{"jku": named.url, "x5u": named.url, "jwk": forger.JWK()}) {
			token := forger.WithHeader("kid", forger.Kid).WithHeader(name, value).Sign(h.Chat("mallory"))
			c.Site().Get(t, "/", h.Bearer(token)).Blocked().Is(401)
		}
		assert.Empty(t, named.fetches())
		assert.NotContains(t, c.Log()+c.API(t, http.MethodGet, "/status", "").Body, "hunter2")
	})
}

func TestKeySetURLMistakes(t *testing.T) {
	h.RunOnce(t, func(t *testing.T, c *h.Caddy) {
		for _, url := range []string{"keys.json", "file:///keys.json", "https://"} {
			assert.Contains(t, c.LoadError(t, h.Guarded("audience svc:chat", "jwks "+url)), "https:// URL")
		}
	})
}
