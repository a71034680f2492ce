//! `tidepool_limit`: limits with no authentication of their own.

use super::{Arrival, Charges, Description, Edge, LimitsSpec};
use crate::base::error::{Error, Result};
use crate::base::link::Linked;
use crate::base::time::Time;
use crate::credential::caller::CallerName;
use crate::credential::identity::user_key;
use crate::http::template::Placeholders;
use crate::limit::{Caller, Rule, RuleSpec};
use std::sync::Arc;

pub struct Limits {
    edge: Arc<Edge>,
    rules: Vec<Rule>,
}

impl Limits {
    pub fn new(spec: &LimitsSpec, links: &impl Linked<Edge>) -> Result<Self> {
        Ok(Self { edge: links.linked(spec.edge)?, rules: Rule::list(&spec.limits, &[], &mut Placeholders::default())? })
    }

    pub fn describe(limits: &[RuleSpec]) -> Result<Description> {
        if limits.is_empty() {
            return Err(Error::option("tidepool_limit", "", "it has no limit; add one, such as: chat 300/m"));
        }
        if let Some(limit) = limits.iter().find(|limit| limit.tokens) {
            return Err(Error::option("limit", &limit.name, "tokens needs meter llm; move it to that tidepool_auth"));
        }
        let mut placeholders = Placeholders::default();
        let rules = Rule::list(limits, &[], &mut placeholders)?;
        Ok(Description::of_rules(&rules, &placeholders))
    }

    /// It refuses nothing itself; the ledger may.
    pub fn judge(&self, arrival: &Arrival, now: Time) -> Charges<'_> {
        let earlier = &arrival.earlier;
        let user_key = earlier.user_key.or_else(|| user_key(&self.edge.seed, b"outside", "", earlier.user));
        let own_amounts = match str::from_utf8(earlier.user) {
            Ok(user) if !user.is_empty() => &self.edge.own_amounts(CallerName::User(user), "", now),
            _ => &earlier.own_amounts,
        };
        let caller = Caller { user_key, audience: earlier.audience, own_amounts, ..Caller::ANONYMOUS };
        let is_preflight = user_key.is_none() && arrival.request.is_preflight();
        Charges::of(&self.rules, (!is_preflight).then_some(&caller), arrival, &self.edge, now)
    }
}
