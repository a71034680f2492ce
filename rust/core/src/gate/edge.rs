//! What all the gates of one config share: the global option.

use super::Description;
use crate::base::digest::Seed;
use crate::base::error::{Error, Result};
use crate::base::json::ClaimPath;
use crate::base::link::Linked;
use crate::base::time::{DAY, SECOND, Time};
use crate::credential::caller::CallerName;
use crate::credential::keys::{KeySet, Keyring, KeyringSpec};
use crate::credential::revocation::Revocations;
use crate::credential::session::{CookieUse, Jar};
use crate::credential::sign_in::{LoginRules, LoginSpec};
use crate::http::edits::{Edits, forgery};
use crate::http::pattern::{Pattern, PatternSpec};
use crate::http::{Headers, Request, header};
use crate::limit::{HeaderStyle, OwnAmount};
use crate::route::{AllowList, PortRange, PublicUrl};
use serde::Deserialize;
use std::collections::BTreeSet;
use std::sync::Arc;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct EdgeSpec {
    /// The same for the life of the ledger, since its keys are hashed with it.
    pub seed: [u8; 16],
    /// Whether limits are counted together with other hosts.
    #[serde(default)]
    pub shared: bool,
    #[serde(default)]
    pub keys: KeyringSpec,
    #[serde(default)]
    pub settings: Settings,
    /// An index into the object's links.
    pub revocations: Option<usize>,
    /// The `cookies` of all the config's gates, and its routers' patterns.
    #[serde(default)]
    pub cookies: Vec<CookieUse>,
    #[serde(default)]
    pub patterns: Vec<PatternSpec>,
    /// The ports of the listeners that have a router.
    #[serde(default)]
    pub router_ports: Vec<u16>,
    /// The headers of the config's `claim` lines.
    #[serde(default)]
    pub claim_headers: Vec<String>,
    /// The config's `tidepool_login`.
    pub login: Option<LoginSpec>,
    /// The `user_claim` of each of its gates that has `login`.
    #[serde(default)]
    pub user_claims: Vec<String>,
    /// Those that any of its gates names.
    #[serde(default)]
    pub issuers: Vec<String>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    pub max_ttl: Option<i64>,
    pub limit_headers: Option<String>,
    pub allow_upstream: Vec<String>,
    pub port_range: PortRange,
    pub public_url: PublicUrl,
}

impl Settings {
    pub fn check(&self) -> Result<()> {
        if self.max_ttl.is_some_and(|ttl| ttl < SECOND) {
            return Err(Error::option("max_ttl", "", "give a duration of at least 1s, such as 24h"));
        }
        AllowList::try_from(self.allow_upstream.clone())?;
        self.port_range.check()?;
        self.public_url.check()?;
        HeaderStyle::named(self.limit_headers.as_deref()).map(drop)
    }
}

pub struct Edge {
    pub seed: Seed,
    pub keys: Keyring,
    pub revocations: Arc<Revocations>,
    pub jar: Jar,
    pub host_patterns: Vec<Pattern>,
    pub router_ports: Vec<u16>,
    pub claim_headers: Vec<String>,
    pub max_ttl: i64,
    pub header_style: HeaderStyle,
    pub public_url: PublicUrl,
    pub login: Option<LoginRules>,
    /// With the provider of `login`, and each once.
    pub issuers: Vec<String>,
}

impl Edge {
    pub fn new(spec: EdgeSpec, links: &(impl Linked<KeySet> + Linked<Revocations>)) -> Result<Self> {
        spec.settings.check()?;
        let mut login = spec.login.as_ref().map(LoginRules::new).transpose()?;
        if let Some(login) = &mut login {
            login.user_claims.extend(spec.user_claims.iter().filter_map(|claim| ClaimPath::parse(claim).ok()));
        }
        let issuers: BTreeSet<String> =
            spec.issuers.into_iter().chain(login.iter().map(|own| own.provider.clone())).collect();
        Ok(Self {
            issuers: issuers.into_iter().collect(),
            seed: Seed { random: spec.seed, is_shared: spec.shared },
            keys: Keyring::new(spec.keys, links)?,
            revocations: spec.revocations.map(|index| links.linked(index)).transpose()?.unwrap_or_default(),
            jar: Jar::new(spec.cookies, &spec.patterns)?,
            host_patterns: spec
                .patterns
                .iter()
                .filter(|own| own.path.is_empty())
                .map(Pattern::new)
                .collect::<Result<_>>()?,
            router_ports: spec.router_ports,
            claim_headers: spec.claim_headers,
            max_ttl: spec.settings.max_ttl.unwrap_or(DAY),
            header_style: HeaderStyle::named(spec.settings.limit_headers.as_deref())?,
            public_url: spec.settings.public_url,
            login,
        })
    }

    pub fn own_amounts(&self, caller: CallerName, issuer: &str, now: Time) -> Vec<OwnAmount> {
        self.revocations.own_amounts.of(caller, issuer, &self.issuers, now)
    }

    pub fn describe() -> Description {
        let headers = header::IDENTITY.into_iter().chain([header::UPGRADE]).map(String::from).collect();
        Description { headers, ..Description::default() }
    }

    /// For a request that may go past every gate, to an upstream that trusts the gates' headers.
    pub fn remove_forgeries(&self, request: &Request) -> Edits {
        forgery::in_headers(&[&header::IDENTITY.map(String::from), &self.claim_headers[..]].concat(), request)
    }

    pub fn check_trailers(&self, trailers: &Headers) -> Edits {
        forgery::in_trailers(self.claim_headers.iter().map(String::as_str), trailers)
    }
}
