//! What `tidepool_proxy` does before a request goes to a route, whether or not a `tidepool_auth` has seen it.

use super::charges::{Charges, Purpose};
use super::strays::Strays;
use super::{Auth, Description};
use crate::edge::Edge;
use crate::error::Result;
use crate::http::{Request, header};
use crate::link::Linked;
use crate::session::REPLY_HEADERS;
use crate::wire::Writer;
use crate::wire::tags::*;
use serde::Deserialize;
use std::sync::Arc;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ScrubSpec {
    /// An index into the object's links.
    pub edge: usize,
    /// The same, for each of the config's auth gates.
    #[serde(default)]
    pub auths: Vec<usize>,
}

pub struct Scrub {
    edge: Arc<Edge>,
    blocks: Vec<Arc<Auth>>,
}

impl Scrub {
    pub fn new(spec: &ScrubSpec, links: &(impl Linked<Edge> + Linked<Auth>)) -> Result<Self> {
        let blocks = spec.auths.iter().map(|&index| links.linked(index)).collect::<Result<_>>()?;
        Ok(Self { edge: links.linked(spec.edge)?, blocks })
    }

    /// What this gate and every `tidepool_auth` read, in a config that has any session cookie.
    pub fn describe() -> Description {
        Description {
            headers: vec![header::COOKIE.into()],
            reply_headers: REPLY_HEADERS.map(String::from).into(),
            ..Description::default()
        }
    }

    pub fn check(&self, request: &Request, out: &mut Writer) {
        let jar = &self.edge.jar;
        if request.reply_to.is_some() {
            out.outcome(OUTCOME_PASS);
            return jar.guard(request, &[], out);
        }
        let (strays, mut edits) = (Strays::new(&self.edge, &self.blocks, request), Vec::new());
        if !request.keeps_credentials {
            strays.remove(&mut Writer(&mut edits));
        }
        let wanted = strays.wanted.into_inner();
        if !wanted.is_empty() {
            out.outcome(OUTCOME_NEED);
            return wanted.iter().for_each(|set| out.field(OUT_NEED_KEYS, set.name.as_bytes()));
        }
        out.outcome(OUTCOME_PASS);
        out.0.extend(edits);
        // A gate that has run guards the reply itself, and knows whether the upstream is trusted.
        if request.authenticated.is_none() && !jar.uses.is_empty() {
            out.flag(OUT_GUARD_REPLY);
        }
        let is_anonymous = request.authenticated.is_none_or(|method| method == b"public");
        Charges::none(is_anonymous && request.is_preflight()).write(Purpose::Charge, request, &self.edge, out);
    }
}
