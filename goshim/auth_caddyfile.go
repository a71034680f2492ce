package tidepool

import (
	"slices"

	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"tidepool.test/auth/goshim/internal/keysource"
	"tidepool.test/auth/goshim/internal/option"
	"tidepool.test/auth/goshim/internal/position"
)

func parseAuth(h httpcaddyfile.Helper) (caddyhttp.MiddlewareHandler, error) {
	auth := new(Auth)
	if err := auth.UnmarshalCaddyfile(h.Dispenser); err != nil {
		return nil, err
	}
	return auth, checkParsed(h, auth.describe)
}

// UnmarshalCaddyfile reads the directive:
//
//	tidepool_auth [MATCHER] [audience AUD...] {
//		audience AUD...
//		KEY_OPTION...
//		leeway DURATION
//		from bearer|basic|websocket
//		from header NAME [SCHEME...]
//		from query|cookie NAME
//		api_keys FILE
//		stored_keys
//		admin_token TEXT
//		user_claim CLAIM
//		audience_claim CLAIM...
//		scope_claim CLAIM...
//		claim CLAIM NAME [HEADER]
//		require_scope SCOPE...
//		require_claim CLAIM VALUE...
//		require_claim_prefix CLAIM PREFIX...
//		require_type TYP...
//		resource_metadata URL
//		allow METHOD|* PATH [SCOPE...]
//		graphql PATH
//		allow query|mutation|subscription FIELD|* [SCOPE...]
//		public PATH...
//		allow_preflight
//		keep_credential
//		allow_shared_cache
//		session [COOKIE] [{ ... }]
//		login_url URL
//		login [WHO...]
//		allow_origin ORIGIN...
//		shared_origin
//		close_on_expiry
//		limit NAME RATE [tokens] [by KEY] [burst N] [soft]
//		quota NAME N/day|N/month [tokens] [by KEY] [soft]
//		meter requests|llm [passive]
//		limit_failures RATE
//	}
func (a *Auth) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next()
	position.Note(d, "tidepool_auth")
	if arguments := d.RemainingArgs(); len(arguments) > 1 && arguments[0] == "audience" {
		position.Note(d, "audience", arguments[1:]...)
		position.NoteRouteName(d, arguments)
		a.Audience = arguments[1:]
	} else if len(arguments) > 0 {
		return d.Err("tidepool_auth: wrong arguments; write: tidepool_auth [MATCHER] audience AUD..., and other options in a block")
	}
	own := option.Set{"admin_token": adminTokenOption(&a.AdminToken), "api_keys": option.Text("FILE", &a.APIKeys).ReadAtLoad(), "session": sessionOption(d, &a.Session)}
	return own.With(a.Policy.options()).With(a.KeyOptions.options(d)).ParseBlock(d)
}

func adminTokenOption(target **string) option.Option {
	return option.Single("TEXT", func(argument string) error {
		*target = &argument
		return keysource.Secret{Text: argument}.CheckLiteral(true)
	}).ReadAtLoad()
}

func (p *Policy) options() option.Set {
	return option.Set{
		"audience":           option.List("AUD", &p.Audience),
		"stored_keys":        option.Flag(&p.StoredKeys),
		"leeway":             option.Duration(&p.Leeway),
		"user_claim":         option.Text("CLAIM", &p.UserClaim),
		"audience_claim":     option.List("CLAIM", &p.AudienceClaim),
		"scope_claim":        option.List("CLAIM", &p.ScopeClaim),
		"require_type":       option.List("TYP", &p.RequireType),
		"resource_metadata":  option.Text("URL", &p.ResourceMetadata),
		"require_scope":      option.List("SCOPE", &p.RequireScope),
		"public":             option.List("PATH", &p.Public),
		"allow_preflight":    option.Flag(&p.AllowPreflight),
		"keep_credential":    option.Flag(&p.KeepCredential),
		"allow_shared_cache": option.Flag(&p.AllowSharedCache),
		"login_url":          option.Text("URL", &p.LoginURL).ReadAtLoad(),
		"login": option.Line("[WHO...]", 0, option.Unbounded, func(a []string) error {
			// Never nil, which would mean that there is no such line.
			p.Login = append(append([]string{}, p.Login...), a...)
			return nil
		}).NamedByAny(),
		"allow_origin":    option.List("ORIGIN", &p.AllowOrigin),
		"shared_origin":   option.Flag(&p.SharedOrigin),
		"close_on_expiry": option.Flag(&p.CloseOnExpiry),
		"limit":           limitOption(&p.Limits),
		"quota":           option.Line("NAME N/day|N/month [tokens] [by KEY] [soft]", 2, 6, appendLimit(&p.Quotas)),
		"meter": {Usage: "requests, or: meter llm [passive]", Least: 1, Most: 2, Read: func(a []string) error {
			if p.Meter, p.MeterPassive = a[0], len(a) == 2; p.Meter == "" || (p.MeterPassive && a[1] != "passive") {
				return option.ErrUsage
			}
			return nil
		}},
		"limit_failures": option.Text("RATE", &p.LimitFailures),
		"from": option.Line("bearer|basic|websocket, or: from header NAME [SCHEME...], or: from query|cookie NAME", 1, option.Unbounded, func(a []string) error {
			p.From = append(p.From, Source{Source: a[0], Name: option.Optional(a, 1), Schemes: a[min(2, len(a)):]})
			return nil
		}).NamedByTwo(),
		"graphql": option.List("PATH", &p.GraphQL),
		"allow": option.Line("METHOD|* PATH [SCOPE...], or: allow query|mutation|subscription FIELD|* [SCOPE...]", 2, option.Unbounded, func(a []string) error {
			if slices.Contains([]string{"query", "mutation", "subscription"}, a[0]) {
				p.Allow = append(p.Allow, Grant{Operation: a[0], Field: a[1], Scopes: a[2:]})
			} else {
				p.Allow = append(p.Allow, Grant{Method: a[0], Path: a[1], Scopes: a[2:]})
			}
			return nil
		}).NamedByTwo(),
		"claim": option.Line("CLAIM NAME [HEADER]", 2, 3, func(a []string) error {
			p.Claims = append(p.Claims, Claim{Claim: a[0], Name: a[1], Header: option.Optional(a, 2)})
			return nil
		}),
		"require_claim": option.Line("CLAIM VALUE...", 2, option.Unbounded, func(a []string) error {
			p.RequireClaim = append(p.RequireClaim, RequiredClaim{Claim: a[0], Values: a[1:]})
			return nil
		}),
		"require_claim_prefix": option.Line("CLAIM PREFIX...", 2, option.Unbounded, func(a []string) error {
			p.RequireClaimPrefix = append(p.RequireClaimPrefix, RequiredClaim{Claim: a[0], Values: a[1:]})
			return nil
		}),
	}
}

var _ caddyfile.Unmarshaler = (*Auth)(nil)
