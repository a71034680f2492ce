//! Writes a decision as fields for the host: the outcome, the header edits and the limits to charge.

use super::admission::Decision;
use super::{Auth, identity_edits};
use crate::edits::{caching, forgery};
use crate::gate::charges::{Charges, Purpose};
use crate::gate::credential::{self, Credential, considered};
use crate::gate::stop::Need;
use crate::gate::valid::{Admission, Valid};
use crate::graphql::MAX_BODY_BYTES;
use crate::http::Request;
use crate::limit::{Caller, Charge, Message, OVER_LIMIT, address_key};
use crate::refusal::{Reason, Refusal};
use crate::session::{AUDIENCE_NOT_REPEATED, MAY_NOT_OPEN};
use crate::time::Time;
use crate::wire::Writer;
use crate::wire::tags::*;
use std::borrow::Cow;
use std::sync::atomic::Ordering;

impl Auth {
    /// `valid` is the request's valid credential, whether or not it let the request pass.
    pub(super) fn write_verdict(
        &self,
        decision: &Decision,
        valid: Option<&Valid>,
        credentials: &[Credential],
        request: &Request,
        now: Time,
        out: &mut Writer,
    ) {
        match decision {
            Decision::Pass(_) => out.outcome(OUTCOME_PASS),
            Decision::StartSession(_, reply) => reply.write(out),
            Decision::Refuse(refusal) => out.refusal_with(*refusal, &self.challenge_parameters(*refusal, request)),
        }
        // Also on a refusal, which error routes may pass on to a server of their own.
        self.clean_request(valid, credentials, request, out);
        self.make_refusals_readable(request, out);
        match *decision {
            Decision::Pass(admission) => self.write_pass(admission, request, now, out),
            Decision::StartSession(valid, _) => self.write_pass(Admission::Authenticated(valid), request, now, out),
            Decision::Refuse(OVER_LIMIT) => {
                // The ledger's own value replaces this, unless the bucket has refilled since the probe.
                out.header(OUT_REPLY_HEADER, "Retry-After", b"1");
                self.write_limits(valid, Purpose::Explain, request, out);
            }
            Decision::Refuse(refusal) => self.write_refusal(refusal, request, out),
        }
    }

    /// Removes what no upstream may see: forged headers, and the credential.
    fn clean_request(&self, valid: Option<&Valid>, credentials: &[Credential], request: &Request, out: &mut Writer) {
        if credentials.iter().any(|credential| credential.source.is_logged_by_default()) {
            out.flag(OUT_UNSAFE_TO_LOG);
        }
        self.remove_forgeries(request, out);
        if let Some(valid) = valid {
            let text = valid.presented();
            out.field(OUT_CACHE_HIT, &[valid.was_cached.into()]);
            if !self.policy.keep_credential || valid.is_cross_origin {
                credential::take_out(text, &self.policy.sources, request, out);
            }
            // So that it still passes from an address that has used up its limit_failures.
            if self.policy.failures.is_some() && !valid.was_cached {
                Message::write(out, &[], |out| out.field(LEDGER_REMEMBER, &self.fingerprint(text).0));
            }
        }
        self.strip_ambient(valid, request, out);
    }

    /// Other blocks' claim headers go too, since their upstream may be this block's.
    fn remove_forgeries(&self, request: &Request, out: &mut Writer) {
        let mut owned = Cow::from(&self.policy.owned_headers);
        for name in forgery::still_the_clients(&self.edge.claim_headers, request) {
            if !owned.contains(name) {
                owned.to_mut().push(name.clone());
            }
        }
        forgery::remove_from_headers(&owned, request, out);
    }

    fn write_pass(&self, admission: Admission, request: &Request, now: Time, out: &mut Writer) {
        identity_edits::write_identity(admission, &self.policy, out);
        let Admission::Authenticated(valid) = admission else {
            self.write_frame_policy(None, request, out);
            self.ask_to_guard_reply(None, request, out);
            return self.write_limits(None, Purpose::Charge, request, out);
        };
        self.write_frame_policy(Some(valid), request, out);
        self.ask_to_guard_reply(Some(valid), request, out);
        self.write_ticket(valid, request, now, out);
        if !self.policy.allow_shared_cache {
            caching::ask_for_private_reply(out);
        }
        report_key_use(valid, now, out);
        self.write_limits(Some(valid), Purpose::Charge, request, out);
    }

    pub(super) fn write_limits(&self, valid: Option<&Valid>, purpose: Purpose, request: &Request, out: &mut Writer) {
        // A request from another origin can pass only as anonymous.
        let valid = valid.filter(|valid| !valid.is_cross_origin);
        let seed = &self.edge.seed;
        let caller = Caller {
            user_key: valid.and_then(|valid| valid.identity().user_key),
            audience: valid.map_or(b"", Valid::audience),
            own_placeholder: &|key| identity_edits::user_placeholder(key, valid, &self.policy),
        };
        let is_preflight = valid.is_none() && request.is_preflight();
        let mut charges = Charges::of(&self.policy.limits, is_preflight, request, &caller, seed);
        if let Some(key) = valid.and_then(|valid| valid.identity().api_key.as_deref())
            && let Some(quota) = key.quota
        {
            charges.rates.push(Charge { name: b"key limit", key: seed.key(&[b"key", &key.hash]), quota, soft: false });
        }
        charges.write(purpose, request, &self.edge, out);
    }

    fn write_refusal(&self, refusal: Refusal, request: &Request, out: &mut Writer) {
        if refusal.reason.status() == 401 {
            // The login page would send a user who is logged in, but may not open this, straight back.
            if refusal != MAY_NOT_OPEN {
                self.redirect_to_login(request, out);
            }
            if self.policy.asks_for_basic {
                out.header(OUT_ADD_REPLY_HEADER, "Www-Authenticate", b"Basic realm=\"tidepool\"");
            }
        }
        if refusal == AUDIENCE_NOT_REPEATED {
            out.field(OUT_PROBLEM, b"the verify URL's 2xx does not repeat the X-Tidepool-Audience that it was sent; have it check that the user may open that audience, and answer with the same header");
        }
        self.count_failure(refusal, request, out);
    }

    fn count_failure(&self, refusal: Refusal, request: &Request, out: &mut Writer) {
        if matches!(refusal.reason.status(), 401 | 403 | 429)
            && let Some(charge) = self.failure_charge(request)
        {
            Message::write(out, &[charge], |out| {
                // These are no guesses, so they cost nothing. They still get 429 once the allowance is used up.
                if matches!(refusal.reason, Reason::Missing | Reason::RateLimited) {
                    out.flag(LEDGER_PROBE);
                }
            });
        }
        if refusal.reason == Reason::RateLimited {
            // The ledger's own value replaces this, unless the bucket has refilled meanwhile.
            out.header(OUT_REPLY_HEADER, "Retry-After", b"1");
        }
    }

    pub(super) fn write_need(&self, need: &Need, credentials: &[Credential], request: &Request, out: &mut Writer) {
        out.outcome(OUTCOME_NEED);
        match need {
            Need::Permit => {
                let fingerprints: Vec<[u8; 16]> =
                    considered(credentials).map(|credential| self.fingerprint(&credential.text).0).collect();
                Message::write(out, self.failure_charge(request).as_slice(), |out| {
                    out.field(LEDGER_SCREEN, fingerprints.as_flattened());
                });
            }
            Need::Keys(sets) => {
                for set in sets {
                    out.field(OUT_NEED_KEYS, set.name.as_bytes());
                }
            }
            Need::Session => self.ask_session_service(credentials, request, out),
            Need::Body => out.field(OUT_NEED_BODY, &(MAX_BODY_BYTES as u32).to_le_bytes()),
        }
    }

    fn failure_charge(&self, request: &Request) -> Option<Charge<'_>> {
        let (name, quota) = self.policy.failures.as_ref()?;
        let key = address_key(request.client, &self.edge.seed);
        Some(Charge { name: name.as_bytes(), key, quota: *quota, soft: false }.on_first_shard())
    }
}

/// At most once a second for each key.
fn report_key_use(valid: &Valid, now: Time, out: &mut Writer) {
    let reported_in = &valid.verified.reported_in;
    if let Some(key) = &valid.identity().api_key
        && reported_in.load(Ordering::Relaxed) != now.seconds()
    {
        reported_in.store(now.seconds(), Ordering::Relaxed);
        out.field(OUT_KEY_USED, key.id().as_bytes());
    }
}
