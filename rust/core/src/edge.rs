//! What all the gates of one config share: the global option.

use crate::description::Description;
use crate::digest::Seed;
use crate::edits::forgery;
use crate::error::{Error, Result};
use crate::http::{Request, header};
use crate::keys::{KeySet, Keyring, KeyringSpec};
use crate::limit::{HeaderStyle, Ledger, LinkedLedgers};
use crate::link::Linked;
use crate::revocation::Revocations;
use crate::route::{AllowList, Pattern, PatternSpec, PortRange, PublicUrl};
use crate::session::{CookieUse, Jar};
use crate::time::{DAY, SECOND};
use crate::wire::Writer;
use crate::wire::tags::OUTCOME_PASS;
use serde::Deserialize;
use std::sync::{Arc, Mutex};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct EdgeSpec {
    /// The same for the life of the ledgers, since their keys are hashed with it.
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
    /// The index of each shard's ledger, in order, if the gates are to charge them directly.
    #[serde(default)]
    pub ledgers: Vec<usize>,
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
    pub ledgers: LinkedLedgers,
    pub jar: Jar,
    pub host_patterns: Vec<Pattern>,
    pub router_ports: Vec<u16>,
    pub claim_headers: Vec<String>,
    pub max_ttl: i64,
    pub header_style: HeaderStyle,
}

impl Edge {
    pub fn new(
        spec: EdgeSpec,
        links: &(impl Linked<KeySet> + Linked<Revocations> + Linked<Mutex<Ledger>>),
    ) -> Result<Self> {
        spec.settings.check()?;
        let ledgers = spec.ledgers.iter().map(|&index| links.linked(index)).collect::<Result<_>>()?;
        Ok(Self {
            seed: Seed { random: spec.seed, is_shared: spec.shared },
            keys: Keyring::new(spec.keys, links)?,
            revocations: spec.revocations.map(|index| links.linked(index)).transpose()?.unwrap_or_default(),
            ledgers: LinkedLedgers(ledgers),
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
        })
    }

    pub fn describe() -> Description {
        let headers = header::IDENTITY.into_iter().chain([header::UPGRADE]).map(String::from).collect();
        Description { headers, ..Description::default() }
    }

    /// For a request that may go past every gate, to an upstream that trusts the gates' headers.
    pub fn remove_forgeries(&self, request: &Request, out: &mut Writer) {
        let owned: Vec<String> =
            header::IDENTITY.map(String::from).into_iter().chain(self.claim_headers.clone()).collect();
        if request.is_trailers {
            return forgery::remove_from_trailers(owned.iter().map(String::as_str), request, out);
        }
        out.outcome(OUTCOME_PASS);
        forgery::remove_from_headers(&owned, request, out);
    }
}
