// Package failures tests that a full disk, a failed load or a replaced file never undoes a guard.
package failures

import (
	"net/http"
	"testing"

	h "tidepool.test/auth/tests/harness"
)

func stateError(t *testing.T, c *h.Caddy) string {
	t.Helper()
	var status struct {
		StateError string `json:"state_error"`
	}
	c.API(t, http.MethodGet, "/status", "").Is(200).Decode(&status)
	return status.StateError
}
