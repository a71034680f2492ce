//! A block with `login`: whether a sign-in's session is genuine, and what its person may open.

use super::Auth;
use super::cache::Verified;
use super::rules::{REVOCATIONS_UNKNOWN, WRONG_AUDIENCE};
use super::stop::{Lack, Stop};
use crate::base::json::Claims;
use crate::base::time::{SECOND, Time};
use crate::credential::grant::{Grant, Hashes};
use crate::credential::identity::{Identity, Method, SignedIn};
use crate::credential::session::suffix;
use crate::credential::sign_in::cookies::{SESSIONS, session_subject};
use crate::credential::sign_in::{ENDED, Sealed, SignIn, SignInSession, Standing};
use crate::gate::source::{Credentials, Source};
use crate::gate::{StoredSignIn, Supplied};
use crate::http::Request;
use crate::http::refusal::{Reason, Refusal};
use crate::http::template::{Expansion, Template};
use std::sync::Arc;

/// More than a browser keeps for one site. Each costs one HMAC at the most.
const MAX_COOKIES: usize = 200;
/// A session this young has only just been handed off, so another hand-off would fare no better.
const JUST_OPENED: i64 = 60 * SECOND;

pub const NOT_SHARED: Refusal = Reason::NotShared.because("this is not shared with whoever is signed in");
/// Not a 401, since signing in again would lead to the same.
pub const NO_USER_ID: Refusal =
    Reason::ClaimMismatch.because("the sign-in has no user id in the claim that user_claim names");
pub(super) const UNKNOWN_HERE: Refusal = Reason::Unavailable.because("this node does not know the sign-in");
const NOT_A_SESSION: Refusal = Reason::BadSignature.because("the cookie is not a sign-in's session");
const EXPIRED: Refusal = Reason::Expired.because("the sign-in has expired");

impl Auth {
    /// The audience that a sign-in's session has here. One with `<name>` comes first, since only that has owners.
    pub(super) fn audience_for_sign_in(&self, request: &Request) -> Option<Expansion> {
        let all = &self.policy.audiences;
        all.iter().filter(|own| own.reads_route_name()).chain(all).find_map(|own| own.expand(request))
    }

    pub(super) fn find_sign_ins<'a, 'r: 'a>(&self, request: &Request<'r>, found: &mut Credentials<'a>) {
        static SOURCE: Source = Source::SignIn;
        let Some(audience) = self.audience_for_sign_in(request) else { return };
        let (wanted, is_https) = (suffix(&session_subject(&request.own_origin().0, &audience)), request.is_https());
        SOURCE.find_cookies(request, MAX_COOKIES, |name, _| SESSIONS.suffix_of(name, is_https) == Some(&wanted), found);
    }

    pub(super) fn verify_signed_in(
        &self,
        cookie: &[u8],
        supplied: &Supplied,
        now: Time,
    ) -> Result<Arc<Verified>, Stop> {
        let generation = self.key_generation();
        let session = SignInSession::unseal(cookie, &self.edge.keys).ok_or(NOT_A_SESSION)?;
        let standing = self.edge.revocations.sign_ins.standing(session.id);
        if session.expires <= now {
            return Err(EXPIRED.into());
        } else if supplied.revocations_are_unknown {
            return Err(REVOCATIONS_UNKNOWN.into());
        } else if standing == Standing::Ended {
            return Err(ENDED.into());
        }
        let key = session.id.key();
        let Some(stored) = supplied.sign_ins.iter().find(|stored| stored.key == key.as_bytes()) else {
            return Err(Stop::Lack(Lack::SignIn { key, is_unknown: standing == Standing::Unknown }));
        };
        match stored {
            StoredSignIn { could_be_read: false, .. } => Err(REVOCATIONS_UNKNOWN.into()),
            StoredSignIn { value: b"", .. } if now < session.opened.plus(JUST_OPENED) => Err(UNKNOWN_HERE.into()),
            StoredSignIn { value, .. } => {
                let sign_in = serde_json::from_slice(value).map_err(|_| ENDED)?;
                Ok(Verified::new(self.identity_of(session, &sign_in)?, cookie, generation))
            }
        }
    }

    pub(super) fn identity_of(&self, session: SignInSession, sign_in: &SignIn) -> Result<Identity, Refusal> {
        let login = self.edge.login.as_ref().ok_or(ENDED)?;
        let (account, person) = login.admit(sign_in).ok_or(ENDED)?;
        let claims = login.believed(Claims::parse(sign_in.claims.get().as_bytes()).ok_or(ENDED)?);
        let rules = &self.policy.claim_rules;
        let identity = Identity::from_claims(&claims, "", Some(&sign_in.provider), rules);
        let identity = identity.map_err(|_| NO_USER_ID)?;
        let is_named_by_block = self.policy.login.iter().flatten().any(|who| person.is(who));
        Ok(Identity {
            method: Method::SignIn,
            audiences: [session.audience.as_str().into()].into(),
            issued: sign_in.created,
            expires: login.expiry_of(sign_in),
            signed_in: Some(SignedIn { session, account, is_named_by_block, hashes: Hashes::of(&person) }.into()),
            ..identity
        })
    }

    /// `request` is `None` for one that is running, whose origin was checked when it came.
    pub(super) fn check_sign_in(&self, session: &SignInSession, request: Option<&Request>) -> Result<(), Refusal> {
        let is_elsewhere = |request: &Request| {
            request.own_origin().0 != session.origin.as_bytes()
                || (request.route.is_by_host
                    && (request.route.name, request.route.port) != (session.name.as_bytes(), session.port.as_bytes()))
        };
        if request.is_some_and(is_elsewhere) {
            return Err(WRONG_AUDIENCE);
        }
        if self.edge.revocations.sign_ins.standing(session.id) == Standing::Stands { Ok(()) } else { Err(ENDED) }
    }

    /// Until when the block's WHO, the route's owner or its shares let a caller in. They bind only those who signed in.
    pub(super) fn check_access(&self, identity: &Identity, shares: &[Grant], now: Time) -> Result<Time, Refusal> {
        let Some(signed_in) = identity.signed_in.as_ref().filter(|own| !own.is_named_by_block) else {
            return Ok(Time::NEVER);
        };
        let is_for_route = |own: &Template| own.reads_route_name() && own.could_match(&signed_in.session.audience);
        let end = signed_in.hashes.latest_among(shares).filter(|&end| now < end);
        end.filter(|_| self.policy.audiences.iter().any(is_for_route)).ok_or(NOT_SHARED)
    }
}
