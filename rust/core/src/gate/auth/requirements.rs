//! What a block asks of a genuine credential: an audience, scopes and claims, and that it has not
//! outlived the name by which it matches.

use super::Auth;
use crate::gate::valid::WRONG_AUDIENCE;
use crate::http::{Request, cut};
use crate::identity::Identity;
use crate::refusal::{Reason, Refusal};
use crate::template::Template;

pub(super) const NO_ROUTE: Refusal = Reason::NoRoute.because("there is no such route or port");
pub(super) const OUTLIVED_NAME: Refusal =
    Reason::Revoked.because("the credential was issued before a route of this name was deleted");

impl Auth {
    /// The index of the credential's audience that matches, unless it needs none.
    pub(super) fn matching_audience(&self, identity: &Identity, request: &Request) -> Result<Option<usize>, Refusal> {
        if !identity.needs_audience() {
            return Ok(None);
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

    fn check_name(&self, name: &[u8], identity: &Identity, request: &Request) -> Result<(), Refusal> {
        if !self.has_outlived(name, identity) {
            Ok(())
        } else if name == request.route.name && !request.route.exists {
            // No new credential would help.
            Err(NO_ROUTE)
        } else {
            Err(OUTLIVED_NAME)
        }
    }

    /// A control plane says who may open a name now, so a deletion ends only its earlier answers.
    pub(super) fn has_outlived(&self, name: &[u8], identity: &Identity) -> bool {
        // A placeholder may hold a port as well, as in /edge/verify?service=alice:3000.
        let bound = self.edge.revocations.bound_of(cut(name, b':').0);
        bound.is_some_and(|bound| bound.ends(identity.confirmed.unwrap_or(identity.issued)))
    }
}
