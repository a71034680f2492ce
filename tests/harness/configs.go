package harness

import (
	"fmt"
	"strings"
)

// Parts of a Caddyfile.
const (
	// GlobalSecret is the tidepool option with [Secret].
	GlobalSecret = "tidepool {\nsecret \"" + Secret + "\"\n}\n"
	// TrustLoopback is the global option under which [ForwardedFor] counts.
	TrustLoopback = "servers {\ntrusted_proxies static 127.0.0.1/32\n}\n"
	// ChatAuth admits the claims of [Chat].
	ChatAuth = "tidepool_auth audience svc:chat\n"
	// Workspaces serves each route under /ws/NAME to the tokens of [RouteToken].
	Workspaces = "tidepool_route path /ws/<name>\ntidepool_auth audience svc:<name>\ntidepool_proxy"
	// PatientProxy has a delay, without which reverse_proxy itself would close its sockets at every reload.
	PatientProxy = "reverse_proxy {$UPSTREAM} {\nstream_close_delay 1h\n}"
)

// Global is the global options block, with [Secret] and further lines in the tidepool option.
func Global(options ...string) string {
	return GlobalWith("", options...)
}

// GlobalWith is [Global] with some of Caddy's own options.
func GlobalWith(caddyOptions string, options ...string) string {
	return fmt.Sprintf("{\n%s\ntidepool {\nsecret %q\n%s\n}\n}\n", caddyOptions, Secret, strings.Join(options, "\n"))
}

// SiteBlock is a plain HTTP site on {$port}.
func SiteBlock(port string, directives ...string) string {
	return fmt.Sprintf("http://:{$%s} {\n%s\n}\n", port, strings.Join(directives, "\n"))
}

// Service is a site on {$port} with these directives in front of the upstream.
func Service(port string, directives ...string) string {
	return SiteBlock(port, strings.Join(directives, "\n"), "reverse_proxy {$UPSTREAM}")
}

// PortFor names a port after a case's index or name.
func PortFor(id any) string {
	return fmt.Sprintf("PORT_%x", id)
}

// Auth is a tidepool_auth block.
func Auth(lines ...string) string {
	return "tidepool_auth {\n" + strings.Join(lines, "\n") + "\n}\n"
}

// ChatAuthWith is [ChatAuth]'s block form, with further lines.
func ChatAuthWith(lines ...string) string {
	return Auth("audience svc:chat", strings.Join(lines, "\n"))
}

// Config is a Caddyfile with [Secret] and these sites.
func Config(sites ...string) string {
	return Global() + strings.Join(sites, "")
}

// OneSite is a Caddyfile with these global options alone, and a [Service] on {$PORT}.
func OneSite(global, directives string) string {
	return "{\n" + global + "\n}\n" + Service("PORT", directives)
}

// Guarded is a [Config] with one [Auth] block on {$PORT}, in front of the upstream.
func Guarded(lines ...string) string {
	return Config(Service("PORT", Auth(lines...)))
}

// GuardedChat is [Guarded] for svc:chat.
func GuardedChat(lines ...string) string {
	return Config(Service("PORT", ChatAuthWith(lines...)))
}

// Edge is a Caddyfile with [Workspaces] on {$PORT}, and further lines in the tidepool option.
func Edge(options ...string) string {
	return Global(options...) + SiteBlock("PORT", Workspaces)
}
