//! Whether a request passes, once it is known who is calling.

use super::Auth;
use super::stop::{Lack, Stop};
use super::valid::Valid;
use crate::base::time::Time;
use crate::credential::identity::Method;
use crate::gate::arrival::ANONYMOUS;
use crate::gate::policy::{Caller, Denial};
use crate::gate::{Arrival, Supplied};
use crate::http::Request;
use crate::http::graphql::MUTATION_IN_URL;
use crate::http::path::{Pattern, Readings};
use crate::http::refusal::{Reason, Refusal};
use crate::limit::OVER_LIMIT;
use std::borrow::Cow;

const ENDED_WHILE_HELD: Refusal = Reason::Expired.because("the credential has ended while the request waited");
const OWN_PATH: Refusal = Reason::NoRoute.because("paths below /.tidepool/ are not passed on");
const CROSS_ORIGIN: Refusal =
    Reason::CrossOrigin.because("a page of another origin made this request; allow_origin must name it");

/// Every way in which a request passes. Only [`Auth::grounds`] makes one.
pub enum Admission {
    /// It has a valid credential, which the block's rules allow to make this request.
    Authenticated(Valid),
    /// Its path or route is public.
    Public,
    /// It is a CORS preflight, and the block has `allow_preflight`.
    Preflight,
}

impl Admission {
    pub fn valid(&self) -> Option<&Valid> {
        if let Self::Authenticated(valid) = self { Some(valid) } else { None }
    }

    pub fn method(&self) -> &'static str {
        self.valid().map_or(ANONYMOUS, |valid| valid.identity().method.name())
    }
}

impl Auth {
    /// `caller` is the request's valid credential, or why it has none.
    pub(super) fn admit(
        &self,
        caller: &Result<Valid, Refusal>,
        arrival: &Arrival,
        now: Time,
    ) -> Result<Admission, Stop> {
        let admission = self.grounds(caller, arrival, now)?;
        // A held request has the headers of its first verdict, which may name a user whom it no longer stands for.
        if arrival.earlier.held_as.is_some_and(|method| method != admission.method().as_bytes()) {
            return Err(ENDED_WHILE_HELD.into());
        }
        Ok(admission)
    }

    fn grounds(&self, caller: &Result<Valid, Refusal>, arrival: &Arrival, now: Time) -> Result<Admission, Stop> {
        let request = &arrival.request;
        // Not even a public path is open to a spelling that the upstream may read as another.
        if let Err(refusal) = caller
            && refusal.reason == Reason::BadPath
        {
            return Err(Stop::Refuse(*refusal));
        }
        if self.is_own_path(request) {
            return Err(OWN_PATH.into());
        }
        if self.policy.allow_preflight && request.is_preflight() {
            return Ok(Admission::Preflight);
        }
        if arrival.supplied.is_over_limit {
            return Err(OVER_LIMIT.into());
        }
        let refusal = match caller {
            Ok(valid) => match self.authorize(valid, request, &arrival.supplied, now) {
                Ok(shared_until) => return Ok(Admission::Authenticated(Valid { shared_until, ..valid.clone() })),
                Err(Denial::Refused(refusal)) => refusal,
                Err(Denial::NeedsBody) => return Err(Stop::Lack(Lack::Body)),
            },
            Err(refusal) => *refusal,
        };
        if self.is_open_to_all(request)? { Ok(Admission::Public) } else { Err(refusal.into()) }
    }

    /// What a valid credential of any kind may do, on arrival and for as long as its request runs.
    /// It returns when the share ends that lets it in.
    pub(super) fn authorize(
        &self,
        valid: &Valid,
        request: &Request,
        supplied: &Supplied,
        now: Time,
    ) -> Result<Time, Denial> {
        if valid.is_cross_origin {
            return Err(CROSS_ORIGIN.into());
        }
        let shared_until = self.check_access(valid.identity(), supplied.shares.unwrap_or_default(), now)?;
        self.check_requirements(valid.identity(), request)?;
        self.check_reads_models(valid.identity())?;
        self.check_scope_map(valid, request).map(|()| shared_until)
    }

    fn check_scope_map(&self, valid: &Valid, request: &Request) -> Result<(), Denial> {
        let identity = valid.identity();
        let Some(map) = &self.policy.scope_map else { return Ok(()) };
        let check = || map.check(request, Caller::holding(&|scopes| identity.has_scopes(scopes)));
        if identity.method != Method::Admin {
            return check();
        }
        // The admin token passes the whole map, but a browser that holds it can be sent down a link too.
        match matches!(request.method, b"GET" | b"HEAD").then(check) {
            Some(denial @ Err(Denial::NeedsBody | Denial::Refused(MUTATION_IN_URL))) => denial,
            Some(Err(Denial::Refused(refusal))) if valid.is_ambient && refusal.reason == Reason::BadRequest => {
                Err(refusal.into())
            }
            _ => Ok(()),
        }
    }

    /// A public path or route waives the credential, not the scope map.
    fn is_open_to_all(&self, request: &Request) -> Result<bool, Stop> {
        let public_path = self.public_path(request);
        let is_public_route = request.route.is_public && self.policy.guards_route;
        if public_path.is_none() && !is_public_route {
            return Ok(false);
        }
        let Some(map) = &self.policy.scope_map else { return Ok(true) };
        match map.check(request, Caller::anonymous(public_path.as_deref())) {
            Ok(()) => Ok(true),
            Err(Denial::Refused(_)) => Ok(false),
            Err(Denial::NeedsBody) => Err(Stop::Lack(Lack::Body)),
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
