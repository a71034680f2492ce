package tokens

import (
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

type brokenSet struct {
	name, cause string
	handler     http.HandlerFunc
}

// brokenSets hold the key wherever they can, so a test sees it if one is taken in part.
func brokenSets(key h.NamedKey) []brokenSet {
	set := h.NamedKeySet(key)
	crowd := []h.NamedKey{key}
	for i := range 256 {
		crowd = append(crowd, h.NamedKey{KeyPair: key.KeyPair, Kid: strconv.Itoa(i)})
	}
	return []brokenSet{
		{"empty", "empty", text("")},
		{"empty object", "key", text(`{}`)},
		{"login page", "JWK", text("<html>Sign in</html>")},
		{"half-written", "line 1", text(set[:len(set)-2])},
		{"deeply nested", "", text(`{"keys":` + strings.Repeat("[", 100_000))},
		{"cut off", "unexpected EOF", text(set, "Content-Length", strconv.Itoa(len(set)+10))},
		{"huge", "limit", text(set + strings.Repeat(" ", 1<<20))},
		{"too many keys", "256", text(h.NamedKeySet(crowd...))},
		{"server error", "500", func(w http.ResponseWriter, _ *http.Request) { http.Error(w, set, 500) }},
		{"redirect loop", "redirects", http.RedirectHandler("/jwks.json", http.StatusFound).ServeHTTP},
		{"silent", "Timeout", func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() }},
		{"stalled", "Timeout", func(w http.ResponseWriter, r *http.Request) {
			_, _ = io.WriteString(w, set)
			_ = http.NewResponseController(w).Flush()
			<-r.Context().Done()
		}},
	}
}

func TestBrokenKeySets(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		good, offered := h.NewNamedKey("good"), h.NewNamedKey("offered")
		type subject struct {
			brokenSet
			*issuer
			site    h.Site
			hadKeys bool
			reply   *h.Reply
		}
		var (
			subjects []*subject
			sites    []string
		)
		for _, set := range brokenSets(offered) {
			for _, hadKeys := range []bool{false, true} {
				port := h.PortFor(len(subjects))
				s := &subject{brokenSet: set, issuer: newIssuer(t, set.handler), site: c.SiteOn(port), hadKeys: hadKeys}
				if hadKeys {
					s.serve(text(h.NamedKeySet(good)))
				}
				subjects, sites = append(subjects, s), append(sites, h.Service(port, s.auth()))
			}
		}
		c.Start(t, h.Config(sites...))

		// All at once, so that the time-outs overlap.
		var clients sync.WaitGroup
		for _, s := range subjects {
			if s.hadKeys {
				c.AwaitSource(t, s.url, true)
				s.serve(s.brokenSet.handler)
			}
			clients.Go(func() {
				var err error
				s.reply, err = s.site.Try(t, http.MethodGet, "/", offered.Bearer(h.Chat("mallory")))
				assert.NoError(t, err, s.name)
			})
		}
		began := time.Now()
		clients.Wait()
		assert.Less(t, time.Since(began), 2*fetchInterval, "a request waits for one time-out at most")

		for _, s := range subjects {
			t.Run(fmt.Sprintf("%s, had keys %v", s.name, s.hadKeys), func(t *testing.T) {
				c.AwaitError(t, s.url, s.cause)
				if !s.hadKeys {
					assert.Equal(t, 503, s.reply.Status, "%v", s.reply)
					return
				}
				assert.Equal(t, 401, s.reply.Status, "%v", s.reply)
				s.site.Get(t, "/", good.Bearer(h.Chat("alice"))).Passes()
				assert.Equal(t, 1, c.AwaitSource(t, s.url, false).Keys)
			})
		}
	})
}
