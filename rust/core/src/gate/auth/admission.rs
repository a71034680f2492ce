//! Whether a request passes, once it is known who is calling.

use super::Auth;
use super::sessions::LinkReply;
use crate::gate::stop::{Need, Stop};
use crate::gate::valid::{Admission, Valid};
use crate::http::Request;
use crate::http::path::Readings;
use crate::identity::{Identity, Method};
use crate::limit::OVER_LIMIT;
use crate::refusal::{Reason, Refusal};
use crate::time::Time;

pub(super) enum Decision<'a> {
    Pass(Admission<'a>),
    /// The request is a link, which the edge answers itself.
    StartSession(&'a Valid, LinkReply),
    Refuse(Refusal),
}

impl Auth {
    /// `caller` is the request's valid credential, or why it has none.
    pub(super) fn decide<'a>(
        &self,
        caller: &'a Result<Valid, Refusal>,
        request: &Request,
        now: Time,
    ) -> Result<Decision<'a>, Need> {
        Ok(match self.admit(caller, request) {
            Ok(Admission::Authenticated(valid)) => match self.link_reply(valid, request, now) {
                Ok(None) => Decision::Pass(Admission::Authenticated(valid)),
                Ok(Some(reply)) => Decision::StartSession(valid, reply),
                Err(refusal) => Decision::Refuse(refusal),
            },
            Ok(anonymous) => Decision::Pass(anonymous),
            Err(Stop::Refuse(refusal)) if self.is_login_futile(refusal, request) => {
                Decision::Refuse(Reason::NoRoute.because("there is no such route or port"))
            }
            Err(Stop::Refuse(refusal)) => Decision::Refuse(refusal),
            Err(Stop::Need(need)) => return Err(need),
        })
    }

    fn admit<'a>(&self, caller: &'a Result<Valid, Refusal>, request: &Request) -> Result<Admission<'a>, Stop> {
        // Not even a public path is open to a spelling that the upstream may read as another.
        if let Err(refusal) = caller
            && refusal.reason == Reason::BadPath
        {
            return Err(Stop::Refuse(*refusal));
        }
        if self.policy.allow_preflight && request.is_preflight() {
            return Ok(Admission::Preflight);
        }
        if request.is_over_limit {
            return Err(Stop::Refuse(OVER_LIMIT));
        }
        let refusal = match caller {
            Ok(valid) => match self.authorize(valid, request) {
                Ok(()) => return Ok(Admission::Authenticated(valid)),
                Err(Stop::Refuse(refusal)) => refusal,
                Err(need) => return Err(need),
            },
            Err(refusal) => *refusal,
        };
        match self.is_open_to_all(request) {
            Ok(true) => Ok(Admission::Public),
            Ok(false) => Err(Stop::Refuse(refusal)),
            Err(need) => Err(Stop::Need(need)),
        }
    }

    pub(super) fn authorize(&self, valid: &Valid, request: &Request) -> Result<(), Stop> {
        if valid.is_cross_origin {
            let message = "a page of another origin made this request; allow_origin must name it";
            return Err(Stop::Refuse(Reason::CrossOrigin.because(message)));
        }
        let identity = valid.identity();
        self.check_requirements(identity)?;
        match &self.policy.scope_map {
            Some(map) if identity.method != Method::Admin => map.check(request, &|scopes| identity.has_scopes(scopes)),
            _ => Ok(()),
        }
    }

    pub(super) fn check_requirements(&self, identity: &Identity) -> Result<(), Refusal> {
        if !identity.has_scopes(&self.policy.required_scopes) {
            Err(Reason::InsufficientScope.because("the credential lacks a scope that is required here"))
        } else if !identity.has_required_claims {
            Err(Reason::ClaimMismatch.because("the credential lacks a claim value that is required here"))
        } else {
            Ok(())
        }
    }

    fn is_open_to_all(&self, request: &Request) -> Result<bool, Need> {
        if self.is_public_path(request) {
            return Ok(true);
        }
        if !(request.route.is_public && self.policy.guards_route) {
            return Ok(false);
        }
        // A public route waives the credential, not the scope map: it opens the lines with no scope.
        let Some(map) = &self.policy.scope_map else { return Ok(true) };
        match map.check(request, &|scopes| scopes.is_empty()) {
            Ok(()) => Ok(true),
            Err(Stop::Refuse(_)) => Ok(false),
            Err(Stop::Need(need)) => Err(need),
        }
    }

    fn is_public_path(&self, request: &Request) -> bool {
        if self.policy.public.is_empty() {
            return false;
        }
        let path = Readings::of(request.path);
        self.policy.public.iter().any(|public| public.matches(&path, request)) && !path.hides_dot_segment()
    }
}
