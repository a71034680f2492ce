//! What follows from a decision: the edits, the limits to charge, and the rules for the reply.

use super::framing::FramePolicy;
use super::model_call::ModelCall;
use super::rules::NO_ROUTE;
use super::sessions::LinkReply;
use super::signed_in::{NOT_SHARED, UNKNOWN_HERE};
use super::ticket::Watch;
use super::valid::Valid;
use super::{Admission, Auth, identity};
use crate::base::digest::Digest;
use crate::base::time::Time;
use crate::credential::session::{AUDIENCE_NOT_REPEATED, MAY_NOT_OPEN};
use crate::gate::login::not_shared_page;
use crate::gate::source::{self, Credential};
use crate::gate::{Arrival, Charges};
use crate::http::Request;
use crate::http::edits::{Edits, forgery};
use crate::http::refusal::{Refusal, Refused};
use std::borrow::Cow;
use std::sync::atomic::Ordering;

pub struct Verdict<'a> {
    pub outcome: Outcome<'a>,
    /// Also for a refusal, which error routes may pass on to a server of their own.
    pub edits: Edits,
    /// The ledger's refusal of these replaces the outcome.
    pub charges: Charges<'a>,
    /// For the ledger to remember, so that the credential still passes from an address that has used up its `limit_failures`.
    pub newly_verified: Option<Digest>,
    /// For the reply, if this gate or any later one refuses the request.
    pub refusal_headers: Vec<(&'static str, Vec<u8>)>,
    /// Whether a valid credential had been verified before.
    pub was_cached: Option<bool>,
    /// The request as it arrived has a credential where logs do not expect one.
    pub is_unsafe_to_log: bool,
}

#[allow(clippy::large_enum_variant, reason = "a box would cost most requests an allocation")]
pub enum Outcome<'a> {
    Pass(Pass<'a>),
    Refuse(Refused),
}

pub struct Pass<'a> {
    pub admission: Admission,
    pub call: Option<Box<ModelCall>>,
    /// The request is a link. The edge answers it with this, and no upstream sees it.
    pub link_reply: Option<LinkReply>,
    /// `None` for a request with no credential.
    pub watch: Option<Watch<'a>>,
    /// The reply is one user's.
    pub is_private: bool,
    pub frame_policy: Option<FramePolicy>,
    /// To come back with the reply, for [`Auth::guard_reply`].
    pub cookie_note: Option<Vec<u8>>,
    /// The id of its API key, at most once a second for each.
    pub used_key: Option<String>,
}

impl Auth {
    /// `valid` is the request's valid credential, whether or not it lets the request pass.
    pub(super) fn verdict<'a>(
        &'a self,
        admission: Result<(Admission, Option<Box<ModelCall>>), Refusal>,
        valid: Option<&Valid>,
        credentials: &[Credential],
        arrival: &'a Arrival,
        now: Time,
    ) -> Verdict<'a> {
        let request = &arrival.request;
        let mut edits = self.clean_request(valid, arrival);
        let (outcome, charges) = match admission.and_then(|(admission, call)| self.pass(admission, call, request, now))
        {
            Ok(pass) => {
                identity::set_headers(&pass.admission, &self.policy, &mut edits);
                pass.call.iter().for_each(|call| self.edit_call(call, request, &mut edits));
                let charges = self.charges(pass.admission.valid(), pass.call.as_deref(), arrival, now);
                (Outcome::Pass(pass), charges)
            }
            Err(refusal) => {
                let refusal = if self.is_login_futile(refusal, request) { NO_ROUTE } else { refusal };
                let charges = self.charges_for_refusal(refusal, valid, credentials, arrival, now);
                (Outcome::Refuse(self.refused(refusal, valid, arrival, now)), charges)
            }
        };
        let is_new = |valid: &&Valid| self.policy.failures.is_some() && !valid.was_cached;
        Verdict {
            outcome,
            edits,
            // A held request was charged when it came.
            charges: if arrival.earlier.held_as.is_some() { Charges::default() } else { charges },
            newly_verified: valid.filter(is_new).map(|valid| self.fingerprint(valid.presented())),
            refusal_headers: self.refusal_headers(request),
            was_cached: valid.map(|valid| valid.was_cached),
            is_unsafe_to_log: credentials.iter().any(|credential| credential.source.is_logged_by_default()),
        }
    }

    /// Removes what no upstream may see: forged headers, and the credential.
    fn clean_request(&self, valid: Option<&Valid>, arrival: &Arrival) -> Edits {
        let request = &arrival.request;
        // Other blocks' claim headers go too, since their upstream may be this block's.
        let mut owned = Cow::from(&self.policy.owned_headers);
        for name in arrival.earlier.still_the_clients(&self.edge.claim_headers) {
            if !owned.contains(name) {
                owned.to_mut().push(name.clone());
            }
        }
        let mut edits = forgery::in_headers(&owned, request);
        if let Some(valid) = valid.filter(|valid| !self.policy.keep_credential || valid.is_cross_origin) {
            source::take_out(valid.presented(), &self.policy.sources, request, &mut edits);
        }
        self.strip_ambient(valid, request, &mut edits);
        edits
    }

    /// It fails only for a link that cannot become a session.
    fn pass<'a>(
        &'a self,
        admission: Admission,
        call: Option<Box<ModelCall>>,
        request: &'a Request,
        now: Time,
    ) -> Result<Pass<'a>, Refusal> {
        let valid = admission.valid();
        Ok(Pass {
            link_reply: valid.map_or(Ok(None), |valid| self.link_reply(valid, request, now))?,
            watch: valid.map(|valid| self.watch(valid, call.as_deref(), request, now)),
            is_private: valid.is_some() && !self.policy.allow_shared_cache,
            frame_policy: self.frame_policy(valid, request),
            cookie_note: self.cookie_note(valid, request),
            used_key: valid.and_then(|valid| key_to_report(valid, now)),
            admission,
            call,
        })
    }

    fn refused(&self, refusal: Refusal, valid: Option<&Valid>, arrival: &Arrival, now: Time) -> Refused {
        let request = &arrival.request;
        let mut refused = Refused { challenges: self.challenges(refusal, request), ..refusal.into() };
        if refusal.reason.status() == 401 {
            // The login page would send a user who is logged in, but may not open this, straight back.
            refused.login_page = self.login_page(request).filter(|_| refusal != MAY_NOT_OPEN);
        }
        if let Some(random) = arrival.supplied.random.filter(|_| self.sends_to_sign_in(refusal, request)) {
            self.send_to_sign_in(&mut refused, request, random, now);
        }
        if refusal == NOT_SHARED && request.is_page_navigation() {
            let signed_in = valid.and_then(|valid| valid.identity().signed_in.as_ref()).zip(self.edge.login.as_ref());
            refused.page = signed_in.map(|(signed_in, login)| not_shared_page(&signed_in.account, login));
        }
        if refusal == UNKNOWN_HERE {
            refused.problem =
                Some("a sign-in that another node has just made is unknown here; give all nodes the same redis");
        }
        if refusal == AUDIENCE_NOT_REPEATED {
            refused.problem = Some(
                "the verify URL's 2xx does not repeat the X-Tidepool-Audience that it was sent; have it check that \
                the user may open that audience, and answer with the same header",
            );
        }
        refused
    }
}

fn key_to_report(valid: &Valid, now: Time) -> Option<String> {
    let (key, reported_in) = (valid.identity().api_key.as_ref()?, &valid.verified.reported_in);
    if reported_in.load(Ordering::Relaxed) == now.seconds() {
        return None;
    }
    reported_in.store(now.seconds(), Ordering::Relaxed);
    Some(key.id())
}
