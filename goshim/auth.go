package tidepool

import (
	"net/http"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/expand"
	"tidepool.test/auth/goshim/internal/keysource"
	"tidepool.test/auth/goshim/internal/request"
)

// Auth lets a request through only with a valid credential, and at the rate allowed.
type Auth struct {
	Policy

	// This block's own keys. With none, it uses the app's.
	KeyOptions

	// A JSON file of API keys, which is read again whenever it changes.
	APIKeys string `json:"api_keys,omitempty"`

	// A bearer that passes every scope rule, as the user tidepool:admin. Takes {env.X} and
	// {file.PATH}.
	AdminToken *string `json:"admin_token,omitempty"`

	gate *request.Auth
	// isOptional marks a gate that the config did not ask for, and so need not have a key for.
	isOptional bool
	// isForAPI marks a gate of tidepool_api, which has no upstream.
	isForAPI bool
	// issuers and keySets are the block's own or those that it inherits, once it is provisioned.
	issuers, keySets []string
}

// Policy is the part of a tidepool_auth block that the core reads as it stands.
type Policy struct {
	// A token's aud must hold one of these. They take placeholders and <name>. Without any, no
	// JWT is accepted.
	Audience []string `json:"audience,omitempty"`

	// Accepts the keys that the API has made, each where a token with its audience would pass.
	StoredKeys bool `json:"stored_keys,omitempty"`

	// The clock difference allowed for exp, nbf and iat. Default: 5s.
	Leeway *caddy.Duration `json:"leeway,omitempty"`

	// Where credentials are looked for, in order. Naming any replaces the defaults.
	From []Source `json:"from,omitempty"`

	// The claim that holds the user's id. Default: sub.
	UserClaim string `json:"user_claim,omitempty"`

	// Where the audience is read: the first of these claims that is present. Default: aud.
	AudienceClaim []string `json:"audience_claim,omitempty"`

	// Where scopes are read: all of these claims. Default: scope, or else scp.
	ScopeClaim []string `json:"scope_claim,omitempty"`

	// Claims to expose as placeholders and headers.
	Claims []Claim `json:"claims,omitempty"`

	// The credential must have all of these scopes. They take <name> and <port>.
	RequireScope []string `json:"require_scope,omitempty"`

	// The credential must meet all of these. Their values take <name> and <port>.
	RequireClaim []RequiredClaim `json:"require_claim,omitempty"`

	// The same, where each value is a prefix.
	RequireClaimPrefix []RequiredClaim `json:"require_claim_prefix,omitempty"`

	// A token's typ must be one of these.
	RequireType []string `json:"require_type,omitempty"`

	// The URL of the resource's metadata (RFC 9728), which every challenge names. Takes <name>.
	ResourceMetadata string `json:"resource_metadata,omitempty"`

	// The scope map. With any entry, what no entry covers is refused.
	Allow []Grant `json:"allow,omitempty"`

	// The paths of GraphQL endpoints, which are gated by root field.
	GraphQL []string `json:"graphql,omitempty"`

	// Paths that need no credential: exact, or ending in *. The scope map's narrower entries still hold.
	Public []string `json:"public,omitempty"`

	// Lets CORS preflights through, with no identity.
	AllowPreflight bool `json:"allow_preflight,omitempty"`

	// Marks a trusted upstream, which gets the credential.
	KeepCredential bool `json:"keep_credential,omitempty"`

	// Leaves the upstream's caching headers as they are. By default, a reply to a request that a
	// credential admitted is marked private, so that no cache in front gives it to someone else.
	AllowSharedCache bool `json:"allow_shared_cache,omitempty"`

	// Accepts a browser's session cookie.
	Session *Session `json:"session,omitempty"`

	// Where a refused page navigation is sent, with its URL in return_to.
	LoginURL string `json:"login_url,omitempty"`

	// Sends a page navigation with no session to sign in at tidepool_login. These people may open
	// everything behind the block. With <name> in the audience, so may a route's owner and those
	// whom it is shared with, and the array may be empty.
	Login []string `json:"login,omitzero"`

	// Other origins whose pages may use the browser's cookies and Basic credentials here, and frame
	// the replies. They take placeholders and <name>.
	AllowOrigin []string `json:"allow_origin,omitempty"`

	// Accepts that the block's workspaces can reach each other in a browser. A block that takes
	// cookies or Basic credentials needs it where routes or audiences go by path.
	SharedOrigin bool `json:"shared_origin,omitempty"`

	// Closes a socket or stream when its credential expires.
	CloseOnExpiry bool `json:"close_on_expiry,omitempty"`

	// Limits on the requests that pass, charged all or none.
	Limits []Limit `json:"limits,omitempty"`

	// Allowances for each calendar day or month, in UTC. They are charged all or none with the limits.
	Quotas []Limit `json:"quotas,omitempty"`

	// What is recorded for /usage: requests, or with llm also the tokens of each call to a model.
	Meter string `json:"meter,omitempty"`

	// With llm: edits no request, and lets pass what cannot be counted.
	MeterPassive bool `json:"meter_passive,omitempty"`

	// The rate of refused credentials past which an address gets 429 with no signature checked.
	LimitFailures string `json:"limit_failures,omitempty"`
}

// Source is a place where a credential may be.
type Source struct {
	// One of bearer, basic, websocket, header, query and cookie.
	Source string `json:"source"`

	// The name of the header, parameter or cookie.
	Name string `json:"name,omitempty"`

	// For a header: the words that may stand before the token, in any case. Default: Bearer.
	Schemes []string `json:"schemes,omitempty"`
}

// Claim exposes one claim.
type Claim struct {
	// The claim: a.b, or a JSON Pointer.
	Claim string `json:"claim"`

	// Its placeholder is {http.auth.user.NAME}.
	Name string `json:"name"`

	// The request header that carries it upstream, if any.
	Header string `json:"header,omitempty"`
}

// RequiredClaim holds when the claim has any of the values.
type RequiredClaim struct {
	Claim  string   `json:"claim"`
	Values []string `json:"values,omitempty"`
}

// Grant is one entry of the scope map: a method and a path, or an operation and a field.
type Grant struct {
	// An HTTP method, or *. GET covers HEAD and WebSockets.
	Method string `json:"method,omitempty"`

	// Exact, or ending in *.
	Path string `json:"path,omitempty"`

	// One of query, mutation and subscription.
	Operation string `json:"operation,omitempty"`

	// A root field, or *.
	Field string `json:"field,omitempty"`

	// The credential must have all of these.
	Scopes []string `json:"scopes,omitempty"`
}

// CaddyModule returns the Caddy module information.
func (*Auth) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.tidepool_auth", New: func() caddy.Module { return new(Auth) }}
}

// Provision implements caddy.Provisioner.
func (a *Auth) Provision(ctx caddy.Context) error {
	app, err := appOf(ctx)
	if err != nil {
		return err
	}
	if a.LoginURL, err = expand.Option("login_url", a.LoginURL); err != nil {
		return err
	}
	config := request.AuthConfig{Audiences: a.Audience, UserClaim: a.UserClaim, OnlyAnswers: a.isOptional, GuardsSite: !a.isForAPI}
	keyring, err := app.resolveKeys(a.KeyOptions, &config.Links)
	if err != nil {
		return err
	}
	a.issuers, a.keySets = issuersOf(keyring), keySetsOfAnyIssuer(keyring)
	if len(a.issuers) == 0 && !a.namesKey() && !a.isOptional {
		a.issuers, a.keySets = issuersOf(app.keyring), keySetsOfAnyIssuer(app.keyring)
	}
	config.Issuers = a.issuers
	if config.Description, err = a.describe(); err != nil {
		return err
	}
	if config.Sessions, err = a.Session.provision(app); err != nil {
		return err
	}
	// On Redis no secret is generated, and a block for stored keys can do without.
	needsNoSecret := a.StoredKeys && app.redis != nil
	if len(a.Audience) > 0 && !needsNoSecret && !a.namesKey() && !app.namesKey() && !a.isOptional && config.Sessions == nil {
		if err := app.requireSecret("a tidepool_auth with no key"); err != nil {
			return err
		}
	}
	config.Spec = bridge.AuthSpec{Policy: a.corePolicy(), Keys: keyring}
	if a.APIKeys != "" {
		source, err := app.source(keysource.APIKeys, a.APIKeys, keysource.Access{})
		if err != nil {
			return err
		}
		config.Spec.APIKeys = new(config.Links.Add(source.Keys.Object))
	}
	if a.AdminToken != nil {
		demands := keysource.Demands{AllowWeak: a.AllowWeakSecret, IsAdminToken: true}
		if config.Spec.AdminToken, err = (keysource.Secret{Text: *a.AdminToken}).Resolve("admin_token", demands, app.log); err != nil {
			return err
		}
	}
	a.gate, err = app.edge.AddAuth(ctx, config)
	return err
}

func (a *Auth) describe() (bridge.Description, error) {
	return withPosition(bridge.DescribeAuth(a.corePolicy()))
}

// corePolicy adds what the policy must know of the options that are read at the load.
func (a *Auth) corePolicy() any {
	policy := a.Policy
	if expand.IsNeeded(policy.LoginURL) {
		policy.LoginURL = ""
	}
	return struct {
		Policy
		HasAdminToken bool     `json:"has_admin_token"`
		HasAPIKeys    bool     `json:"has_api_keys"`
		Issuers       []string `json:"issuers,omitempty"`
		KeySets       []string `json:"key_sets,omitempty"`
	}{policy, a.AdminToken != nil, a.APIKeys != "", a.issuers, a.keySets}
}

// ServeHTTP implements caddyhttp.MiddlewareHandler.
func (a *Auth) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	return a.gate.ServeHTTP(w, r, next)
}

var (
	_ caddy.Provisioner           = (*Auth)(nil)
	_ caddyhttp.MiddlewareHandler = (*Auth)(nil)
)
