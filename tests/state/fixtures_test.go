// Package state tests the state folder and its files, also when they are damaged, replaced or on a full disk.
package state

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
