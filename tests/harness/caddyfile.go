package harness

import (
	"regexp"
	"strconv"
	"strings"
)

// isolation keeps a server on loopback, and away from ACME and the machine's trust store.
const isolation = `
	admin 127.0.0.1:{$PORT_ADMIN}
	default_bind 127.0.0.1
	auto_https disable_redirects
	local_certs
	skip_install_trust
`

var portVariable = regexp.MustCompile(`\{\$(PORT\w*)\}`)

// Render completes a Caddyfile. It adds the global options that isolate the server, and fills in:
//
//	{$PORT}, {$PORT_ANYTHING}   a reserved port per name; nothing listens on {$PORT_CLOSED}
//	{$UPSTREAM}                 the address of c.Upstream
func (c *Caddy) Render(caddyfile string) string {
	rest, hasGlobalBlock := strings.CutPrefix(strings.TrimSpace(caddyfile), "{\n")
	if !hasGlobalBlock {
		rest = "}\n" + rest
	}
	caddyfile = strings.ReplaceAll("{"+isolation+rest+"\n", "{$UPSTREAM}", c.Upstream.Address)
	return portVariable.ReplaceAllStringFunc(caddyfile, func(variable string) string {
		return strconv.Itoa(c.Port(portVariable.FindStringSubmatch(variable)[1]))
	})
}

// Port is the port that {$name} stands for.
func (c *Caddy) Port(name string) int {
	if _, reserved := c.ports[name]; !reserved {
		c.ports[name] = ReservePort(c.owner)
	}
	return c.ports[name]
}

// Site is a client of the listener on {$PORT}.
func (c *Caddy) Site() Site {
	return c.SiteOn("PORT")
}

// SiteOn is a client of the listener on {$name}.
func (c *Caddy) SiteOn(name string) Site {
	return Site{Caddy: c, Address: loopback(c.Port(name))}
}
