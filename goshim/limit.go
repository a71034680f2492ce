package tidepool

import (
	"fmt"
	"net/http"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/option"
	"tidepool.test/auth/goshim/internal/position"
	"tidepool.test/auth/goshim/internal/request"
)

// Limiter limits rates, for users whom anything earlier authenticated, or for nobody in particular.
type Limiter struct {
	// Charged all or none.
	Limits []Limit `json:"limits,omitempty"`

	gate *request.Limits
}

// Limit is one quota, or one limit on a rate or on what is open at once. One name is one set of counters wherever it is used, across reloads.
type Limit struct {
	Name string `json:"name"`

	// Such as 300/m, 10/s, 1000/h, 5000/d or 5/10s. For a quota, such as 1000/day or 5000000/month.
	Rate string `json:"rate"`

	// In place of a rate: the most requests and sockets that may be open at once, on each node.
	Concurrent uint32 `json:"concurrent,omitempty"`

	// Whose requests share a bucket: user (the default), ip, audience, route, all, or text with
	// placeholders.
	By string `json:"by,omitempty"`

	// How many requests may come at once. Default: the rate's count.
	Burst uint32 `json:"burst,omitempty"`

	// Counts a model's tokens, and not requests. Needs meter llm.
	Tokens bool `json:"tokens,omitempty"`

	// Counts and logs, but never refuses.
	Soft bool `json:"soft,omitempty"`
}

// CaddyModule returns the Caddy module information.
func (*Limiter) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.tidepool_limit", New: func() caddy.Module { return new(Limiter) }}
}

// Provision implements caddy.Provisioner.
func (l *Limiter) Provision(ctx caddy.Context) error {
	app, err := appOf(ctx)
	if err != nil {
		return err
	}
	description, err := l.describe()
	if err != nil {
		return err
	}
	l.gate, err = app.edge.AddLimits(ctx, l.Limits, description)
	return err
}

func (l *Limiter) describe() (bridge.Description, error) {
	return withPosition(bridge.DescribeMeter(append([]Limit{}, l.Limits...)))
}

// ServeHTTP implements caddyhttp.MiddlewareHandler.
func (l *Limiter) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	return l.gate.ServeHTTP(w, r, next)
}

func parseLimiter(h httpcaddyfile.Helper) (caddyhttp.MiddlewareHandler, error) {
	limiter := new(Limiter)
	if err := limiter.UnmarshalCaddyfile(h.Dispenser); err != nil {
		return nil, err
	}
	return limiter, checkParsed(h, limiter.describe)
}

// UnmarshalCaddyfile reads the directive:
//
//	tidepool_limit [MATCHER] NAME RATE [by KEY] [burst N] [soft]
//	tidepool_limit [MATCHER] {
//		limit NAME RATE [by KEY] [burst N] [soft]
//		limit NAME N concurrent [by KEY] [soft]
//	}
func (l *Limiter) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next()
	position.Note(d, "tidepool_limit")
	limit := limitOption(&l.Limits)
	if d.CountRemainingArgs() > 0 {
		inline := limit
		inline.HasBlock = true
		if err := inline.Parse(d, "tidepool_limit"); err != nil {
			return err
		}
		position.Note(d, "limit", l.Limits[0].Name)
	}
	return option.Set{"limit": limit}.ParseBlock(d)
}

func limitOption(limits *[]Limit) option.Option {
	return option.Line("NAME RATE [tokens] [by KEY] [burst N] [soft], or NAME N concurrent [by KEY] [soft]", 2, 8, appendLimit(limits))
}

// appendLimit reads the arguments of a limit or a quota.
func appendLimit(limits *[]Limit) func([]string) error {
	return func(arguments []string) error {
		limit := Limit{Name: arguments[0], Rate: arguments[1]}
		rest := arguments[2:]
		if option.Optional(rest, 0) == "concurrent" {
			most, err := option.ParseCount(limit.Rate)
			if err != nil {
				return fmt.Errorf("concurrent: %w", err)
			}
			limit.Rate, limit.Concurrent, rest = "", uint32(most), rest[1:]
		}
		for len(rest) > 0 {
			switch word, value := rest[0], option.Optional(rest, 1); {
			case word == "soft" && !limit.Soft:
				limit.Soft, rest = true, rest[1:]
			case word == "tokens" && !limit.Tokens:
				limit.Tokens, rest = true, rest[1:]
			case word == "by" && value != "" && limit.By == "":
				limit.By, rest = value, rest[2:]
			case word == "burst" && value != "" && limit.Burst == 0:
				burst, err := option.ParseCount(value)
				if err != nil {
					return fmt.Errorf("burst: %w", err)
				}
				limit.Burst, rest = uint32(burst), rest[2:]
			default:
				return option.ErrUsage
			}
		}
		*limits = append(*limits, limit)
		return nil
	}
}

var (
	_ caddy.Provisioner           = (*Limiter)(nil)
	_ caddyhttp.MiddlewareHandler = (*Limiter)(nil)
	_ caddyfile.Unmarshaler       = (*Limiter)(nil)
)
