//go:build slow

package browser

import (
	"fmt"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

func TestASiblingCannotFrameASignedInIDE(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		w := startWorkspaces(t, c, "")
		ide, preview := w.at("alice", 0), w.at("alice", w.front)
		own := newProfile(t).open(ide.link("alice"))
		assert.True(t, call[bool](own, "showsInFrame", ide.url))
		assert.Equal(t, working(preview.url, "alice"), call[report](own, "reportOfFrame", preview.url))

		sibling := own.sibling().open(w.at("bob", w.public).url)
		assert.True(t, call[bool](sibling, "showsInFrame", w.unguarded("alice.ws")), "framing fails with no policy too")
		assert.False(t, call[bool](sibling, "showsInFrame", ide.url))
		assert.False(t, call[bool](sibling, "showsInFrame", preview.url))
		assert.False(t, call[bool](own.sibling().open(preview.url), "showsInFrame", ide.url), "nor can its own preview")
	})
}

func TestOneWorkspacesPageDrivesAnotherOnlyWithSharedOrigin(t *testing.T) {
	const oneListener = `{
		tidepool {
			secret "` + secret + `"
		}
	}
	http://:{$PORT} {
		tidepool_route %s
		tidepool_auth {
			audience svc:<name>
			session
			%s
		}
		tidepool_proxy
	}`
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		server := httptest.NewServer(new(app))
		t.Cleanup(server.Close)
		// What mallory's page reads from a POST to the IDE of alice, who is visiting it.
		attack := func(address string) string {
			at := func(name string) string {
				return strings.NewReplacer("NAME", name, "PORT", fmt.Sprint(c.Port("PORT"))).Replace(address)
			}
			page := newProfile(t).open(service{at("alice"), "svc:alice"}.link("alice")).open(at("mallory"))
			return evaluate[string](page, fmt.Sprintf(
				`fetch(%q, {method: "POST", credentials: "include"}).then(reply => reply.text(), () => "unreadable")`, at("alice")+"user"))
		}

		c.Start(t, fmt.Sprintf(oneListener, "host <name>.ws.localhost", ""))
		c.PutRoute(t, "alice", h.To(server.Listener.Addr().String()))
		c.PutRoute(t, "mallory", h.To(server.Listener.Addr().String()).With("public", true))
		assert.Equal(t, "unreadable", attack("http://NAME.ws.localhost:PORT/"))

		assert.ErrorContains(t, c.TryReload(t, fmt.Sprintf(oneListener, "path /ws/<name>", "")), "route by host")

		c.Reload(t, fmt.Sprintf(oneListener, "path /ws/<name>", "shared_origin"))
		c.AwaitOldListeners(t)
		assert.Equal(t, "alice", attack("http://localhost:PORT/ws/NAME/"), "this is what the option accepts")
	})
}
