//! `tidepool_auth`. `Auth::judge` is the whole order in which a request is judged.

mod admission;
mod browser;
mod challenge;
mod delegated;
mod explain;
mod framing;
mod identity_edits;
mod recognition;
mod requirements;
mod sessions;
mod ticket;
mod verdict;
mod verify;

use super::admin::AdminToken;
use super::cache::Cache;
use super::charges::Purpose;
use super::credential::{Credentials, Source};
use super::stop::Stop;
use super::{AuthSpec, Policy, PolicySpec};
use crate::api_key::ApiKeys;
use crate::edge::Edge;
use crate::edits::{self, forgery};
use crate::error::Result;
use crate::http::{Request, path};
use crate::keys::{KeySet, Keyring};
use crate::link::Linked;
use crate::time::Time;
use crate::wire::tags::{IN_LEDGER_TIME, OUTCOME_PASS};
use crate::wire::{self, BadMessage, Writer};
use std::sync::Arc;

const CREDENTIAL_CACHE_BYTES: usize = 16 << 20;

pub struct Auth {
    pub policy: Policy,
    edge: Arc<Edge>,
    keys: Keyring,
    /// False if `keys` are the global ones.
    has_own_keys: bool,
    admin_token: Option<AdminToken>,
    api_keys: Option<Arc<ApiKeys>>,
    cache: Cache,
}

impl Auth {
    pub fn new(spec: AuthSpec, links: &(impl Linked<Edge> + Linked<KeySet> + Linked<ApiKeys>)) -> Result<Self> {
        let edge: Arc<Edge> = links.linked(spec.edge)?;
        let policy = Policy::new(&spec.policy)?;
        let named = Keyring::new(spec.keys, links)?;
        let has_own_keys = named.has_keys();
        let mut keys = named.or_inherit(&edge.keys);
        if policy.claim_rules.limits_tenants() {
            keys.admit_tenants();
        }
        Ok(Self {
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

    /// Answers a message of the wire format, into an empty buffer.
    pub(crate) fn answer(&self, message: &[u8], now: Time, out: &mut Writer) -> std::result::Result<(), BadMessage> {
        let Some((IN_LEDGER_TIME, mut time, request)) = wire::split_field(message) else {
            return self.answer_question(message, now, out);
        };
        let ledger_time = i64::from_le_bytes(wire::take(&mut time)?);
        self.answer_question(request, now, out)?;
        self.edge.ledgers.settle(ledger_time, out);
        Ok(())
    }

    fn answer_question(&self, message: &[u8], now: Time, out: &mut Writer) -> std::result::Result<(), BadMessage> {
        let mut request = Request::default();
        wire::read_request(message, &mut request)?;
        if request.is_reply() {
            match request.reply_to {
                Some(initiator) => self.guard_reply(initiator, &request, out),
                None => out.outcome(OUTCOME_PASS),
            }
            edits::edit_reply(&request, out);
        } else if request.is_trailers {
            self.check_trailers(&request, out);
        } else if let Some(ticket) = request.ticket {
            self.review(ticket, &request, now, out)?;
        } else {
            self.judge(&request, now, out);
        }
        Ok(())
    }

    fn judge(&self, request: &Request, now: Time, out: &mut Writer) {
        let mut credentials = Credentials::new();
        self.find_credentials(request, &mut credentials);

        // 1. Is the path spelt in one way for everyone, and who is calling?
        let authenticated = match path::check(request, self.policy.segments_read(request)) {
            Ok(()) => self.authenticate(&credentials, request, now),
            Err(bad_path) => Err(Stop::Refuse(bad_path)),
        };
        let caller = match authenticated {
            Ok(valid) => Ok(valid),
            Err(Stop::Refuse(refusal)) => Err(refusal),
            Err(Stop::Need(need)) => return self.write_need(&need, &credentials, request, out),
        };

        // 2. May that caller, or anyone, make this request?
        let decision = match self.decide(&caller, request, now) {
            Ok(decision) => decision,
            Err(need) => {
                self.write_need(&need, &credentials, request, out);
                // The body is what it needs. A caller who is over a limit must not get one parsed.
                return self.write_limits(caller.as_ref().ok(), Purpose::Probe, request, out);
            }
        };

        // 3. Tell the host what to do.
        self.write_verdict(&decision, caller.as_ref().ok(), &credentials, request, now, out);
    }

    pub fn check_trailers(&self, trailers: &Request, out: &mut Writer) {
        let set = self.policy.owned_headers.iter().chain(&self.edge.claim_headers).map(String::as_str);
        let read = self.policy.sources.iter().filter_map(Source::header);
        forgery::remove_from_trailers(set.chain(read), trailers, out);
    }
}
