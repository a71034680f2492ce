//go:build slow

// Package gateway tests port blocks, their import and their NAT rules, as black boxes.
//
// The VMs' addresses are only stored, never dialled, except inside the network namespaces of
// the _linux_test.go files. Those are also the only place where a packet filter is changed.
package gateway

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	h "tidepool.test/auth/tests/harness"
)

const publicIP = "203.0.113.7"

type block struct{ Base, Count int }

// gateway is a config with further lines in the tidepool option.
func gateway(options ...string) string {
	return fmt.Sprintf(`{
		tidepool {
			secret %q
			%s
		}
	}
	http://:{$PORT} {
		tidepool_route host <name>.gw.test
		tidepool_auth audience svc:<name>
		tidepool_proxy
	}`, h.Secret, strings.Join(options, "\n"))
}

func blockPath(name string) string {
	return "/routes/" + name + "/port_block"
}

func takeBlock(t *testing.T, c *h.Caddy, name string) (taken block) {
	t.Helper()
	c.API(t, http.MethodPut, blockPath(name), "").Is(200).Decode(&taken)
	return taken
}

// addVM adds a route with a block.
func addVM(t *testing.T, c *h.Caddy, name, upstream string) block {
	t.Helper()
	c.PutRoute(t, name, h.To(upstream))
	return takeBlock(t, c, name)
}

// blocksOf lists the routes that have a block.
func blocksOf(t *testing.T, c *h.Caddy) map[string]block {
	t.Helper()
	var list struct {
		Routes []struct {
			Name      string
			PortBlock *block `json:"port_block"`
		}
	}
	c.API(t, http.MethodGet, "/routes", "").Is(200).Decode(&list)
	blocks := map[string]block{}
	for _, route := range list.Routes {
		if route.PortBlock != nil {
			blocks[route.Name] = *route.PortBlock
		}
	}
	return blocks
}
