//! `tidepool_auth`. [`Auth::judge`] is the whole order in which a request is judged, and
//! [`Admission`] is every way in which one passes.

mod admin;
mod admission;
mod authenticate;
mod browser;
mod cache;
mod challenge;
mod charges;
mod delegated;
mod explain;
mod framing;
mod identity;
mod model_call;
mod recognition;
mod rules;
mod sessions;
mod signed_in;
mod stop;
mod stored_keys;
mod ticket;
mod unrevoked;
mod valid;
mod verdict;
mod verify;
mod way_back;

pub use admission::Admission;
pub use signed_in::{NO_USER_ID, NOT_SHARED};
pub use ticket::{Review, Reviewed, Ticket, TicketCredential};
pub use unrevoked::Admitters;
pub use verdict::{Outcome, Pass, Verdict};
pub use way_back::Site;

use super::source::{Credentials, Source};
use super::{Arrival, AuthSpec, Edge, Need, Policy, PolicySpec};
use crate::base::error::{Error, Result};
use crate::base::link::Linked;
use crate::base::time::Time;
use crate::credential::api_key::ApiKeys;
use crate::credential::keys::{KeySet, Keyring};
use crate::http::Headers;
use crate::http::edits::{Edits, forgery};
use admin::AdminToken;
use cache::Cache;
use std::sync::Arc;
use stop::Stop;

const CREDENTIAL_CACHE_BYTES: u64 = 16 << 20;

pub struct Auth {
    name: String,
    policy: Policy,
    edge: Arc<Edge>,
    keys: Keyring,
    /// False if `keys` are the global ones.
    has_own_keys: bool,
    admin_token: Option<AdminToken>,
    api_keys: Option<Arc<ApiKeys>>,
    cache: Cache,
    site: Site,
}

impl Auth {
    pub fn judge<'a>(&'a self, arrival: &'a Arrival, now: Time) -> std::result::Result<Verdict<'a>, Need<'a>> {
        let mut credentials = Credentials::new();
        self.find_credentials(&arrival.request, &mut credentials);

        // 1. Who is calling?
        let caller = match self.authenticate(&credentials, arrival, now) {
            Ok(valid) => Ok(valid),
            Err(Stop::Refuse(refusal)) => Err(refusal),
            Err(Stop::Lack(lack)) => return Err(self.need(lack, None, &credentials, arrival, now)),
        };
        let valid = caller.as_ref().ok();

        // 2. May that caller, or anyone, make this request? Under `meter llm`, can it be counted?
        let with_call = |admission| self.read_call(&admission, arrival).map(|call| (admission, call));
        let admission = match self.admit(&caller, arrival, now).and_then(with_call) {
            Ok(admission) => Ok(admission),
            Err(Stop::Refuse(refusal))
                if self.sends_to_sign_in(refusal, &arrival.request) && arrival.supplied.random.is_none() =>
            {
                return Err(Need::Random);
            }
            Err(Stop::Refuse(refusal)) => Err(refusal),
            Err(Stop::Lack(lack)) => return Err(self.need(lack, valid, &credentials, arrival, now)),
        };

        // 3. What follows from that: the edits, the limits to charge, and the rules for the reply.
        Ok(self.verdict(admission, valid, &credentials, arrival, now))
    }

    pub fn check_trailers(&self, trailers: &Headers) -> Edits {
        let set = self.policy.owned_headers.iter().chain(&self.edge.claim_headers).map(String::as_str);
        let read = self.policy.sources.iter().filter_map(Source::header);
        forgery::in_trailers(set.chain(read), trailers)
    }

    pub fn new(spec: AuthSpec, links: &(impl Linked<Edge> + Linked<KeySet> + Linked<ApiKeys>)) -> Result<Self> {
        let edge: Arc<Edge> = links.linked(spec.edge)?;
        let policy = Policy::new(&spec.policy)?;
        if policy.login.is_some() && edge.login.is_none() {
            return Err(Error::option("login", "", "the config has no tidepool_login; add one, in a site of its own"));
        }
        let named = Keyring::new(spec.keys, links)?;
        let has_own_keys = named.has_keys();
        let mut keys = named.or_inherit(&edge.keys);
        if policy.claim_rules.limits_tenants() {
            keys.admit_tenants();
        }
        Ok(Self {
            name: spec.name,
            site: spec.site,
            policy,
            keys,
            has_own_keys,
            admin_token: spec.admin_token.map(|token| AdminToken::new(&token.0)),
            api_keys: spec.api_keys.map(|index| links.linked(index)).transpose()?,
            cache: Cache::new(&edge.seed, CREDENTIAL_CACHE_BYTES),
            edge,
        })
    }

    /// A gate on the global keys, whose audience is the request's one placeholder.
    pub fn for_any_audience(edge: Arc<Edge>) -> Result<Self> {
        Ok(Self {
            name: String::new(),
            site: Site::default(),
            policy: Policy::new(&PolicySpec { audience: vec!["{audience}".into()], ..PolicySpec::default() })?,
            keys: edge.keys.clone(),
            has_own_keys: false,
            admin_token: None,
            api_keys: None,
            cache: Cache::new(&edge.seed, CREDENTIAL_CACHE_BYTES),
            edge,
        })
    }

    /// Frees the cache of a gate whose config is gone, but which open sockets keep alive.
    pub fn retire(&self) {
        self.cache.clear();
    }
}
