package bridge

import "encoding/json"

// EdgeSpec is what one config's gates share. Here and in the other specs, an int names an object by
// its index in the Links.
type EdgeSpec struct {
	// Seed hashes limiter keys, so it must last as long as the ledger does. With IsShared they are
	// hashed with SHA-256 and no seed, so that all nodes agree on them.
	Seed        [16]byte `json:"seed"`
	IsShared    bool     `json:"shared"`
	Keys        Keyring  `json:"keys"`
	Settings    any      `json:"settings,omitempty"`
	Revocations *int     `json:"revocations,omitempty"`
	// Cookies and ClaimHeaders join those of every gate's Description, and Patterns lists every router's.
	Cookies      []json.RawMessage `json:"cookies,omitempty"`
	ClaimHeaders []string          `json:"claim_headers,omitempty"`
	Patterns     []Pattern         `json:"patterns,omitempty"`
	RouterPorts  []uint            `json:"router_ports,omitempty"`
	// Login has the options of the config's tidepool_login, and UserClaims the user_claim of each block that has login.
	Login      any      `json:"login,omitempty"`
	UserClaims []string `json:"user_claims,omitempty"`
	// Issuers are those that any block names or inherits.
	Issuers []string `json:"issuers,omitempty"`
}

// AuthSpec is the gate of a tidepool_auth.
type AuthSpec struct {
	Edge       int     `json:"edge"`
	Name       string  `json:"name,omitempty"`
	Policy     any     `json:"policy"`
	Keys       Keyring `json:"keys"`
	AdminToken []byte  `json:"admin_token,omitzero"`
	APIKeys    *int    `json:"api_keys,omitempty"`
	Site       Site    `json:"site"`
}

// Site is where a block stands: the host matchers on the way to it, and the ports by which clients reach its listeners.
type Site struct {
	Hosts []string `json:"hosts,omitempty"`
	Ports []uint   `json:"ports,omitempty"`
}

// MeterSpec is the gate of a tidepool_limit.
type MeterSpec struct {
	Edge   int `json:"edge"`
	Limits any `json:"limits"`
}

// RouterSpec is the gate of a tidepool_route. It deletes the ClaimHeaders too.
type RouterSpec struct {
	Routes       int      `json:"routes"`
	Pattern      Pattern  `json:"pattern"`
	ClaimHeaders []string `json:"claim_headers"`
}

// ScrubSpec is the gate of a tidepool_proxy. It removes the credentials of the edge and of the Auths,
// and charges the route's limit if no auth gate has.
type ScrubSpec struct {
	Edge            int   `json:"edge"`
	Auths           []int `json:"auths,omitempty"`
	IsInGuardedSite bool  `json:"is_in_guarded_site,omitempty"`
}

// LedgerSpec is the counters of all limits. A second copy would double every quota.
type LedgerSpec struct{}

// RedactorSpec is the log filter, with the further names that a config reads credentials from.
type RedactorSpec struct {
	Headers    []string `json:"headers,omitempty"`
	Parameters []string `json:"parameters,omitempty"`
}

func (EdgeSpec) kind() string     { return "edge" }
func (AuthSpec) kind() string     { return "auth" }
func (MeterSpec) kind() string    { return "meter" }
func (RouterSpec) kind() string   { return "router" }
func (ScrubSpec) kind() string    { return "scrub" }
func (LedgerSpec) kind() string   { return "ledger" }
func (RedactorSpec) kind() string { return "redactor" }

// Pattern is a tidepool_route's.
type Pattern struct {
	Path string `json:"path,omitempty"`
	Host string `json:"host,omitempty"`
}

// Description is what a host must know about a gate.
type Description struct {
	Headers         []string          `json:"headers"`
	Placeholders    []string          `json:"placeholders"`
	Claims          []string          `json:"claims"`
	ClaimHeaders    []string          `json:"claim_headers"`
	Limits          map[string]string `json:"limits"`
	ReadsRouteName  bool              `json:"reads_route_name"`
	NeedsOwnOrigin  bool              `json:"needs_own_origin"`
	KeepsCredential bool              `json:"keeps_credential"`
	Cookies         []json.RawMessage `json:"cookies"`
	ReplyHeaders    []string          `json:"reply_headers"`
	Redact          RedactorSpec      `json:"redact"`
	OtherChallenges []string          `json:"other_challenges"`
	HasLogin        bool              `json:"has_login"`
	// OwnAmounts says what a caller's own amount may be, for each limit that is by user.
	OwnAmounts   map[string]json.RawMessage `json:"own_amounts"`
	Meter        string                     `json:"meter"`
	StoresCounts bool                       `json:"stores_counts"`
}

// MeterLLM is the Meter of a gate that reads calls to models.
const MeterLLM = "llm"

// DescribeAuth also checks the policy.
func DescribeAuth(policy any) (Description, error) {
	return run[Description](command{name: "describe_auth", args: policy})
}

// DescribeMeter also checks the limits.
func DescribeMeter(limits any) (Description, error) {
	return run[Description](command{name: "describe_meter", args: limits})
}

// DescribeRouter also checks the pattern.
func DescribeRouter(pattern Pattern) (Description, error) {
	return run[Description](command{name: "describe_router", args: pattern})
}

// DescribeScrub lists the headers that auth and scrub gates need in a config that has any cookie.
func DescribeScrub() (Description, error) { return run[Description](command{name: "describe_scrub"}) }

// DescribeEdge lists the headers that a client may have forged.
func DescribeEdge() (Description, error) { return run[Description](command{name: "describe_edge"}) }

// ReplyHeaders are the response headers that the core has rules for.
type ReplyHeaders struct {
	Caching       []string `json:"caching_headers"`
	CachingSuffix string   `json:"caching_suffix"`
	Limits        []string `json:"limit_headers"`
	Prefixed      []string `json:"prefix_headers"`
	Framing       []string `json:"frame_headers"`
}

// DescribeReplies lets the shim leave the core out of a reply that has none of them.
func DescribeReplies() (ReplyHeaders, error) {
	return run[ReplyHeaders](command{name: "describe_replies"})
}

// RefusalPages returns the HTML for each code.
func RefusalPages() (map[string]string, error) {
	return run[map[string]string](command{name: "refusal_pages"})
}

// CheckSettings finds mistakes in the global options.
func CheckSettings(settings any) error {
	_, err := run[any](command{name: "check_settings", args: settings})
	return err
}

// Version is Tidepool's.
func Version() (string, error) { return run[string](command{name: "version"}) }

// Retire empties an auth gate's caches.
func Retire(auth *Object) error { return auth.change(command{name: "retire"}, nil, nil) }
