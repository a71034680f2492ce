package harness

import (
	"fmt"
	"strings"
	"testing"
)

// Suite runs the cases of one topic on one server per bridge. Each case has a listener of its own,
// but limit names are server-wide, so cases must choose different ones.
type Suite struct {
	Global string            // the inside of the global options block
	Files  map[string]string // written to the working directory
	Env    map[string]string

	cases []siteCase
}

type siteCase struct {
	name, directives string
	test             func(*testing.T, Site)
}

// Case adds a subtest whose site is the given directives in front of the upstream.
func (s *Suite) Case(name, directives string, test func(*testing.T, Site)) {
	s.cases = append(s.cases, siteCase{name, directives, test})
}

// Run starts the servers and runs the cases in order.
func (s *Suite) Run(t *testing.T) {
	var caddyfile strings.Builder
	fmt.Fprintf(&caddyfile, "{\n%s\n}\n", s.Global)
	for i, each := range s.cases {
		fmt.Fprintf(&caddyfile, "http://:{$%s} {\n%s\nreverse_proxy {$UPSTREAM}\n}\n", casePort(i), each.directives)
	}

	Run(t, func(t *testing.T, c *Caddy) {
		for name, content := range s.Files {
			c.WriteFile(t, name, content)
		}
		for name, value := range s.Env {
			c.Setenv(name, value)
		}
		c.Start(t, caddyfile.String())
		for i, each := range s.cases {
			t.Run(each.name, func(t *testing.T) { each.test(t, c.SiteOn(casePort(i))) })
		}
	})
}

func casePort(index int) string {
	return fmt.Sprintf("PORT_CASE_%d", index)
}
