//! A gate's config, as JSON. The policy is the Caddy module's own JSON, less its keys.

use crate::base::text::Bytes;
use crate::credential::keys::KeyringSpec;
use crate::credential::session::SessionSpec;
use crate::gate::auth::Site;
use crate::gate::source::SourceSpec;
use crate::limit::RuleSpec;
use serde::Deserialize;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AuthSpec {
    /// An index into the object's links.
    pub edge: usize,
    /// Tells it from the host's other gates, for `limit_failures`. All copies of one gate have the same.
    #[serde(default)]
    pub name: String,
    pub policy: PolicySpec,
    #[serde(default)]
    pub keys: KeyringSpec,
    pub admin_token: Option<Bytes>,
    /// An index into the object's links.
    pub api_keys: Option<usize>,
    #[serde(default)]
    pub site: Site,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct LimitsSpec {
    pub edge: usize,
    pub limits: Vec<RuleSpec>,
}

#[derive(Debug, Default, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct PolicySpec {
    pub audience: Vec<String>,
    pub leeway: Option<i64>,
    pub from: Vec<SourceSpec>,
    pub stored_keys: bool,
    pub user_claim: Option<String>,
    pub audience_claim: Vec<String>,
    pub scope_claim: Vec<String>,
    pub claims: Vec<ClaimSpec>,
    pub require_scope: Vec<String>,
    pub require_claim: Vec<RequiredClaimSpec>,
    pub require_claim_prefix: Vec<RequiredClaimSpec>,
    pub require_type: Vec<String>,
    pub resource_metadata: Option<String>,
    pub allow: Vec<AllowSpec>,
    pub graphql: Vec<String>,
    pub public: Vec<String>,
    pub allow_preflight: bool,
    pub keep_credential: bool,
    pub allow_shared_cache: bool,
    pub session: Option<SessionSpec>,
    pub login_url: Option<String>,
    pub login: Option<Vec<String>>,
    pub allow_origin: Vec<String>,
    pub shared_origin: bool,
    pub close_on_expiry: bool,
    /// Whether the block names these. They are read at the load, like the keys.
    pub has_admin_token: bool,
    pub has_api_keys: bool,
    /// The issuers whose tokens the block is to take, if the host wants them checked against its rules.
    pub issuers: Vec<String>,
    /// The same for the URLs of key sets that are held to no issuer.
    pub key_sets: Vec<String>,
    pub limits: Vec<RuleSpec>,
    pub quotas: Vec<RuleSpec>,
    pub meter: Option<String>,
    pub meter_passive: bool,
    pub limit_failures: Option<String>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ClaimSpec {
    pub claim: String,
    pub name: String,
    pub header: Option<String>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RequiredClaimSpec {
    pub claim: String,
    #[serde(default)]
    pub values: Vec<String>,
}

/// A method and a path, or an operation and a field.
#[derive(Debug, Default, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AllowSpec {
    pub method: String,
    pub path: String,
    pub operation: String,
    pub field: String,
    pub scopes: Vec<String>,
}
