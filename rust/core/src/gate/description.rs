use crate::credential::redact::Redactor;
use crate::credential::session::CookieUse;
use crate::http::template::Placeholders;
use crate::limit::Rule;
use serde::Serialize;
use std::collections::BTreeMap;
use std::ops::RangeInclusive;

/// What a host has to know about a gate.
#[derive(Debug, Default, Serialize)]
pub struct Description {
    /// The request headers that it reads or removes.
    pub headers: Vec<String>,
    pub placeholders: Vec<String>,
    /// The placeholder name of each `OUT_CLAIM`.
    pub claims: Vec<String>,
    /// Each limit's definition, which must be the same wherever its name is used.
    pub limits: BTreeMap<String, String>,
    /// What a caller's own amount may be, for those that count by user.
    pub own_amounts: BTreeMap<String, RangeInclusive<u64>>,
    /// Its `meter`, or nothing.
    pub meter: &'static str,
    /// It has that or a quota, and so needs the state file.
    pub stores_counts: bool,
    pub reads_route_name: bool,
    /// Whether it needs `IN_HOST`, `IN_TLS` and `IN_TRUSTED_PROXY`.
    pub reads_origin: bool,
    /// The cookies that it takes, for the edge's spec.
    pub cookies: Vec<CookieUse>,
    /// The response headers that `OUT_GUARD_REPLY` is about.
    pub reply_headers: Vec<String>,
    /// Where it takes credentials from, for the log format.
    pub redact: Redactor,
    /// The headers of its `claim` lines.
    pub claim_headers: Vec<String>,
    /// Whether no router by path may serve its origin.
    pub needs_own_origin: bool,
    /// Whether a scrub gate after it must get `IN_KEEP_CREDENTIALS`.
    pub keeps_credential: bool,
    /// If it reads no bearer: the challenges for a running request's refusal, in place of Bearer's.
    pub other_challenges: Vec<String>,
    /// Whether it has `login`, and so needs `OUT_ROUTE_SHARES`.
    pub has_login: bool,
}

impl Description {
    pub(crate) fn of_rules(rules: &[Rule], placeholders: &Placeholders) -> Self {
        Self {
            placeholders: placeholders.0.clone(),
            limits: rules.iter().map(|rule| (rule.name.clone(), rule.definition.clone())).collect(),
            own_amounts: rules.iter().filter_map(|rule| Some((rule.name.clone(), rule.own_amounts()?))).collect(),
            reads_route_name: rules.iter().any(Rule::reads_route_name),
            ..Self::default()
        }
    }
}
