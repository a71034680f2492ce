//! What `tidepool_proxy` does before a request goes to a route, whether or not a `tidepool_auth` has seen it.

use super::router::OWN_PATH_RANK;
use super::strays::Strays;
use super::{Arrival, Auth, Charges, Description, Edge, Need};
use crate::base::error::Result;
use crate::base::link::Linked;
use crate::base::time::Time;
use crate::credential::session::REPLY_HEADERS;
use crate::http::edits::Edits;
use crate::http::names::request_host;
use crate::http::origin::Address;
use crate::http::refusal::{Reason, Refusal, Refused};
use crate::http::{Headers, Request, header};
use crate::limit::Caller;
use serde::Deserialize;
use std::sync::Arc;

const NO_ROUTE: Refusal = Reason::NoRoute.because("there is no such route or port");

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ScrubSpec {
    /// An index into the object's links.
    pub edge: usize,
    /// The same, for each of the config's auth gates.
    #[serde(default)]
    pub auths: Vec<usize>,
    /// Its site has an auth gate, though some requests may pass that by.
    #[serde(default)]
    pub is_in_guarded_site: bool,
}

pub struct Scrub {
    edge: Arc<Edge>,
    blocks: Vec<Arc<Auth>>,
    is_in_guarded_site: bool,
}

pub struct Scrubbed {
    pub edits: Edits,
    /// The route's limit, if no auth gate has charged it.
    pub charges: Charges<'static>,
    pub guards_reply: bool,
    pub may_wake_route: bool,
    /// It shows that someone uses the route.
    pub is_activity: bool,
}

impl Scrub {
    pub fn new(spec: &ScrubSpec, links: &(impl Linked<Edge> + Linked<Auth>)) -> Result<Self> {
        let blocks = spec.auths.iter().map(|&index| links.linked(index)).collect::<Result<_>>()?;
        Ok(Self { edge: links.linked(spec.edge)?, blocks, is_in_guarded_site: spec.is_in_guarded_site })
    }

    /// What this gate and every `tidepool_auth` read, in a config that has any session cookie.
    pub fn describe() -> Description {
        Description {
            headers: vec![header::COOKIE.into()],
            reply_headers: REPLY_HEADERS.map(String::from).into(),
            ..Description::default()
        }
    }

    /// A matcher such as `/ws/*` covers all that a pattern leads to. A route must not get round it by a path of its own.
    pub fn refusal(&self, arrival: &Arrival) -> Option<Refused> {
        // A route's page there could act as any visitor: share their workspaces, or sign them out.
        if self.edge.login.as_ref().is_some_and(|own| is_on_origin(&arrival.request, &own.address)) {
            let problem =
                "it is not served on tidepool_login's origin; delete it, or give tidepool_login a host of its own";
            return Some(Refused { problem: Some(problem), ..NO_ROUTE.into() });
        }
        let is_unjudged = arrival.request.route.rank == OWN_PATH_RANK && arrival.earlier.method.is_none();
        (is_unjudged && self.is_in_guarded_site).then(|| Refused {
            problem: Some("a route's own path is not served, since no tidepool_auth of its site judges it; widen or remove that directive's matcher"),
            ..NO_ROUTE.into()
        })
    }

    /// For a request that has no [`Self::refusal`].
    pub fn judge(&self, arrival: &Arrival, now: Time) -> std::result::Result<Scrubbed, Need<'static>> {
        let (request, earlier) = (&arrival.request, &arrival.earlier);
        let edits = match earlier.keeps_credentials {
            true => Edits::default(),
            false => Strays::remove(&self.edge, &self.blocks, arrival).map_err(Need::Keys)?,
        };
        let is_preflight = earlier.is_anonymous() && request.is_preflight();
        Ok(Scrubbed {
            edits,
            charges: Charges::of(&[], (!is_preflight).then_some(&Caller::ANONYMOUS), arrival, &self.edge, now),
            // A gate that has run guards the reply itself, and knows whether the upstream is trusted.
            guards_reply: earlier.method.is_none() && !self.edge.jar.uses.is_empty(),
            may_wake_route: !is_preflight,
            is_activity: !is_preflight || request.has_body,
        })
    }

    pub fn guard_reply(&self, reply: &Headers, edits: &mut Edits) {
        self.edge.jar.guard(reply, &[], edits);
    }
}

/// For a route by host, the name is enough: behind a proxy that Caddy does not trust, the scheme and port are not
/// the browser's.
fn is_on_origin(request: &Request, address: &Address) -> bool {
    match request.route.is_by_host {
        true => *request_host(request.browser_host()) == *address.host.as_bytes(),
        false => request.own_origin().0 == address.to_string().as_bytes(),
    }
}
