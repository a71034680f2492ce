// Package apps tests what ordinary apps need of the edge, by sending what a browser would.
package apps

import (
	"fmt"

	h "tidepool.test/auth/tests/harness"
)

func from(label ...any) h.Option {
	return h.Header("Origin", "http://"+fmt.Sprint(label...)+".ws.test")
}
