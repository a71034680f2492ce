//! What a block asks of a genuine credential, whatever its kind.

use super::cache::Verified;
use super::{Auth, Ticket};
use crate::base::time::Time;
use crate::credential::identity::Identity;
use crate::gate::Arrival;
use crate::http::refusal::{Reason, Refusal};
use crate::http::template::Template;
use crate::http::{Request, cut};
use std::sync::atomic::Ordering;

pub(super) const WRONG_AUDIENCE: Refusal = Reason::WrongAudience.because("the token's aud does not name this service");
pub(super) const REVOKED: Refusal = Reason::Revoked.because("the credential has been revoked");
const BANNED: Refusal = Reason::Revoked.because("the user is banned");
pub(super) const NO_ROUTE: Refusal = Reason::NoRoute.because("there is no such route or port");
pub(super) const OUTLIVED_NAME: Refusal =
    Reason::Revoked.because("the credential was issued before a route of this name was deleted");
pub(super) const REVOCATIONS_UNKNOWN: Refusal =
    Reason::Unavailable.because("this node has yet to learn what is revoked; try again shortly");

/// Why a credential is checked.
#[derive(Clone, Copy)]
pub(super) enum Occasion<'a, 'r> {
    Arrival(&'a Arrival<'r>),
    /// Its request is under way, and may outlast it.
    Running(&'a Ticket<'r>),
    /// `explain` has no request, but knows which audiences are wanted.
    Explanation(&'a dyn Fn(&str) -> bool),
}

impl Auth {
    /// The one check of a credential's type, time, audience and revocations. It returns the index of
    /// the audience by which an arrival matches, unless that needs none.
    pub(super) fn check_credential(
        &self,
        verified: &Verified,
        occasion: Occasion,
        now: Time,
    ) -> Result<Option<usize>, Refusal> {
        let identity = &verified.identity;
        self.policy.claim_rules.check_type(identity)?;
        if !matches!(occasion, Occasion::Running(_)) {
            identity.check_time(now, self.policy.leeway)?;
        }
        if let Some(signed_in) = &identity.signed_in {
            let request = if let Occasion::Arrival(arrival) = occasion { Some(&arrival.request) } else { None };
            self.check_sign_in(&signed_in.session, request)?;
        }
        let mut audience = None;
        match occasion {
            Occasion::Arrival(arrival) => {
                audience = self.matching_audience(identity, &arrival.request)?;
                if arrival.supplied.revocations_are_unknown
                    && (!identity.method.is_key() || self.is_stored_key(identity))
                {
                    return Err(REVOCATIONS_UNKNOWN);
                }
            }
            Occasion::Running(ticket) => self.check_ticket_audience(identity, ticket)?,
            Occasion::Explanation(is_wanted) => self.check_wanted_audience(identity, is_wanted)?,
        }
        self.check_revocations(verified, now)?;
        Ok(audience)
    }

    /// Looks nothing up for a credential that has passed since the last revocation came.
    fn check_revocations(&self, verified: &Verified, now: Time) -> Result<(), Refusal> {
        let generation = self.edge.revocations.generation();
        if verified.unrevoked_in.load(Ordering::Relaxed) != generation {
            match self.edge.revocations.revoked_until(verified.identity.marks()) {
                Some(until) if now < until => {
                    let is_banned = self.edge.revocations.is_banned(verified.identity.marks(), now);
                    return Err(if is_banned { BANNED } else { REVOKED });
                }
                // It is in force again if the clock is set back.
                Some(_) => {}
                None => verified.unrevoked_in.store(generation, Ordering::Relaxed),
            }
        }
        Ok(())
    }

    fn matching_audience(&self, identity: &Identity, request: &Request) -> Result<Option<usize>, Refusal> {
        if !identity.needs_audience() {
            return Ok(None);
        }
        // A session service was asked about this request's audience, and the identity has no other.
        if identity.confirmed.is_some() {
            return Ok((!identity.audiences.is_empty()).then_some(0));
        }
        let mut refusal = WRONG_AUDIENCE;
        for wanted in &self.policy.audiences {
            let Some(index) = identity.audiences.iter().position(|own| wanted.matches(own.as_bytes(), request)) else {
                continue;
            };
            match wanted.names(request).try_for_each(|name| self.check_name(name, identity, request)) {
                Ok(()) => return Ok(Some(index)),
                Err(outlived) => refusal = outlived,
            }
        }
        Err(refusal)
    }

    pub(super) fn check_requirements(&self, identity: &Identity, request: &Request) -> Result<(), Refusal> {
        self.check_scopes_and_claims(identity, Some(request))?;
        if !self.policy.has_varying_requirement {
            return Ok(());
        }
        // It may meet them by a value that has nothing to do with the name.
        let without_name = |outlived| {
            let mut nameless = Request::default();
            nameless.route.port = request.route.port;
            self.check_scopes_and_claims(identity, Some(&nameless)).map_err(|_| outlived)
        };
        self.check_name(request.route.name, identity, request).or_else(without_name)
    }

    /// With no request, those that depend on one are passed over.
    pub(super) fn check_scopes_and_claims(
        &self,
        identity: &Identity,
        request: Option<&Request>,
    ) -> Result<(), Refusal> {
        let has_scope = |wanted: &Template| match request {
            Some(request) => identity.has_required_scope(wanted, request),
            None => !wanted.is_literal() || identity.has_required_scope(wanted, &Request::default()),
        };
        if !self.policy.required_scopes.iter().all(has_scope) {
            Err(Reason::InsufficientScope.because("the credential lacks a scope that is required here"))
        } else if !identity.has_required_claims(&self.policy.claim_rules, request) {
            Err(Reason::ClaimMismatch.because("the credential lacks a claim value that is required here"))
        } else {
            Ok(())
        }
    }

    pub(super) fn check_name(&self, name: &[u8], identity: &Identity, request: &Request) -> Result<(), Refusal> {
        if !self.has_outlived(name, identity) {
            Ok(())
        } else if name == request.route.name && !request.route.exists {
            // No new credential would help.
            Err(NO_ROUTE)
        } else {
            Err(OUTLIVED_NAME)
        }
    }

    pub(super) fn has_outlived(&self, name: &[u8], identity: &Identity) -> bool {
        // A placeholder may hold a port as well, as in /edge/verify?service=alice:3000.
        let bound = self.edge.revocations.bound_of(cut(name, b':').0);
        bound.is_some_and(|bound| bound.ends(identity.got_audience()))
    }
}
