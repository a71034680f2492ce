//! `tidepool_limit`: limits with no authentication of their own.

use super::MeterSpec;
use super::charges::{Charges, Purpose};
use crate::description::Description;
use crate::edge::Edge;
use crate::error::{Error, Result};
use crate::http::Request;
use crate::identity::user_key;
use crate::limit::{Caller, MAX_RULES, Rule, RuleSpec};
use crate::link::Linked;
use crate::template::Placeholders;
use crate::wire::Writer;
use crate::wire::tags::*;
use std::sync::Arc;

pub struct Meter {
    edge: Arc<Edge>,
    rules: Vec<Rule>,
}

impl Meter {
    pub fn new(spec: &MeterSpec, links: &impl Linked<Edge>) -> Result<Self> {
        Ok(Self { edge: links.linked(spec.edge)?, rules: compile_rules(&spec.limits, &mut Placeholders::default())? })
    }

    pub fn describe(limits: &[RuleSpec]) -> Result<Description> {
        if limits.is_empty() {
            return Err(Error::option("tidepool_limit", "", "it has no limit; add one, such as: chat 300/m"));
        }
        let mut placeholders = Placeholders::default();
        let rules = compile_rules(limits, &mut placeholders)?;
        Ok(Description::of_rules(&rules, &placeholders))
    }

    pub fn check(&self, request: &Request, out: &mut Writer) {
        let seed = &self.edge.seed;
        let user_key = request.user_key.or_else(|| user_key(seed, b"outside", "", request.user));
        let caller = Caller { user_key, audience: request.audience, own_placeholder: &|_| None };
        out.outcome(OUTCOME_PASS);
        let is_preflight = user_key.is_none() && request.is_preflight();
        Charges::of(&self.rules, is_preflight, request, &caller, seed).write(Purpose::Charge, request, &self.edge, out);
    }
}

pub(super) fn compile_rules(specs: &[RuleSpec], placeholders: &mut Placeholders) -> Result<Vec<Rule>> {
    let mut rules: Vec<Rule> = Vec::new();
    for spec in specs {
        let mistake = |problem: &str| Err(Error::option("limit", &spec.name, problem));
        if rules.iter().any(|earlier| earlier.name == spec.name) {
            return mistake("it stands twice in one block; give each limit its own name");
        }
        if rules.len() == MAX_RULES {
            return mistake(&format!("one block takes at most {MAX_RULES} limits"));
        }
        rules.push(Rule::new(spec, placeholders)?);
    }
    Ok(rules)
}
