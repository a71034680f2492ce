package routes

import (
	"fmt"
	"net/http"
	"testing"

	"github.com/stretchr/testify/assert"

	h "tidepool.test/auth/tests/harness"
)

// Whoever sends {"public":true} or {"size":20} to these calls must not think that it took effect.
func TestCallsThatTakeNoFields(t *testing.T) {
	h.Run(t, func(t *testing.T, c *h.Caddy) {
		c.Start(t, h.GuardedChat())
		c.PutRoute(t, "a", h.To(c.Upstream.Address))
		version := func() string { return c.API(t, http.MethodGet, "/routes/a", "").Is(200).Header.Get("ETag") }

		for path, created := range map[string]int{"/routes/a/port_block": 200, fmt.Sprint("/routes/a/ports/", h.ReservePort(t)): 201} {
			before := version()
			for _, field := range []string{"bogus", "public", "size"} {
				reply := c.API(t, http.MethodPut, path, h.Object{field: 1}.JSON())
				assert.Equal(t, 400, reply.Status, "%v", reply)
				assert.Contains(t, reply.Body, field)
			}
			assert.Equal(t, before, version(), "a refused call changed the route")

			for _, body := range []string{"", "{}", "{ }\n"} {
				c.API(t, http.MethodDelete, path, "").Is(204)
				c.API(t, http.MethodPut, path, body).Is(created)
			}
			// The call would now change nothing, but the mistake is the same.
			assert.Equal(t, 400, c.API(t, http.MethodPut, path, `{"bogus":1}`).Status, path)
		}
	})
}
