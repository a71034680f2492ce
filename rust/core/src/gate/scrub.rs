//! What `tidepool_proxy` does for a request that no `tidepool_auth` has seen with its route.

use super::meter::write_charges;
use crate::edge::Edge;
use crate::http::Request;
use crate::wire::Writer;
use crate::wire::tags::OUTCOME_PASS;
use serde::Deserialize;
use std::sync::Arc;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ScrubSpec {
    pub edge: usize,
}

pub struct Scrub(pub Arc<Edge>);

impl Scrub {
    pub fn check(&self, request: &Request, out: &mut Writer) {
        out.outcome(OUTCOME_PASS);
        write_charges(std::iter::empty(), request, &self.0, out);
    }
}
