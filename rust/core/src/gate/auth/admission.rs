//! Whether a request passes, once it is known who is calling.

use super::Auth;
use super::requirements::NO_ROUTE;
use super::sessions::LinkReply;
use crate::gate::scope_map::Caller;
use crate::gate::stop::{Need, Stop};
use crate::gate::valid::{Admission, Valid};
use crate::graphql::MUTATION_IN_URL;
use crate::http::Request;
use crate::http::path::{Pattern, Readings};
use crate::identity::Method;
use crate::limit::OVER_LIMIT;
use crate::refusal::{Reason, Refusal};
use crate::time::Time;
use std::borrow::Cow;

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
            Err(Stop::Refuse(refusal)) if self.is_login_futile(refusal, request) => Decision::Refuse(NO_ROUTE),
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
        self.check_requirements(identity, request)?;
        let Some(map) = &self.policy.scope_map else { return Ok(()) };
        let check = || map.check(request, Caller::holding(&|scopes| identity.has_scopes(scopes)));
        if identity.method != Method::Admin {
            return check();
        }
        // The admin token passes the whole map, but a browser that holds it can be sent down a link too.
        match matches!(request.method, b"GET" | b"HEAD").then(check) {
            Some(stop @ Err(Stop::Need(_) | Stop::Refuse(MUTATION_IN_URL))) => stop,
            Some(Err(Stop::Refuse(refusal))) if valid.is_ambient && refusal.reason == Reason::BadRequest => {
                Err(refusal.into())
            }
            _ => Ok(()),
        }
    }

    /// A public path or route waives the credential, not the scope map.
    fn is_open_to_all(&self, request: &Request) -> Result<bool, Need> {
        let public_path = self.public_path(request);
        let is_public_route = request.route.is_public && self.policy.guards_route;
        if public_path.is_none() && !is_public_route {
            return Ok(false);
        }
        let Some(map) = &self.policy.scope_map else { return Ok(true) };
        match map.check(request, Caller::anonymous(public_path.as_deref())) {
            Ok(()) => Ok(true),
            Err(Stop::Refuse(_)) => Ok(false),
            Err(Stop::Need(need)) => Err(need),
        }
    }

    /// The narrowest that matches.
    fn public_path(&self, request: &Request) -> Option<Cow<'_, Pattern>> {
        if self.policy.public.is_empty() {
            return None;
        }
        let path = Readings::of(request.path);
        let matching = self.policy.public.iter().filter_map(|public| public.matching(&path, request));
        matching.max_by_key(|pattern| pattern.specificity()).filter(|_| !path.hides_dot_segment())
    }
}
