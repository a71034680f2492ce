//! One `limit` or `quota` line: how much it allows, and whose requests count together.

use super::{Charge, Rate, Span};
use crate::base::digest::{Digest, Seed};
use crate::base::error::{Error, Result};
use crate::base::time::Time;
use crate::http::template::{Expansion, Part, Placeholders, Template};
use crate::http::{Request, cut};
use crate::limit::rate::MAX_COUNT;
use compact_str::CompactString;
use serde::{Deserialize, Serialize};
use std::net::IpAddr;
use std::ops::RangeInclusive;

const MAX_RULES_IN_A_BLOCK: usize = 32;
const MAX_NAME_BYTES: usize = 64;
/// Lua's JSON keeps fourteen digits.
pub(super) const MAX_QUOTA: u64 = 10_000_000_000_000;

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RuleSpec {
    pub name: String,
    #[serde(default)]
    pub rate: String,
    /// In place of a rate.
    pub concurrent: Option<u32>,
    pub by: Option<String>,
    pub burst: Option<u32>,
    #[serde(default)]
    pub soft: bool,
    /// It counts a model's tokens, and not requests.
    #[serde(default)]
    pub tokens: bool,
}

#[derive(Debug)]
pub struct Rule {
    pub name: String,
    /// Equal for two lines that mean the same, however they are spelt.
    pub definition: String,
    /// The name of its preflights' counters.
    preflights_name: String,
    cap: Cap,
    /// The number that a caller's own amount replaces.
    count: u64,
    key: Key,
    pub soft: bool,
    pub counts_tokens: bool,
}

/// How much a rule allows.
#[derive(Debug, Clone, Copy)]
pub enum Cap {
    Rate(Rate),
    Concurrent(u32),
    Quota(u64, Span),
}

#[derive(Debug)]
enum Key {
    User,
    Address,
    Audience,
    Route,
    All,
    Text(Template),
}

/// Who is asking, as far as limits care.
pub struct Caller<'a> {
    pub user_key: Option<Digest>,
    pub audience: &'a [u8],
    /// `{http.auth.user.*}`, where the gate that is charging is also the one that sets them.
    pub own_placeholder: &'a dyn Fn(&str) -> Option<&'a [u8]>,
    /// The latest first.
    pub own_amounts: &'a [OwnAmount],
    /// Only a call to a model is held to limits in tokens.
    pub calls_model: bool,
}

impl Caller<'_> {
    pub const ANONYMOUS: Self =
        Self { user_key: None, audience: b"", own_placeholder: &|_| None, own_amounts: &[], calls_model: false };
}

/// What the API has given one caller under the limit or quota of this name: another count, or a new start.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct OwnAmount {
    pub name: CompactString,
    pub amount: Option<u64>,
    pub reset_at: Option<Time>,
}

impl Rule {
    /// One directive's.
    pub fn list(limits: &[RuleSpec], quotas: &[RuleSpec], placeholders: &mut Placeholders) -> Result<Vec<Self>> {
        let mut rules: Vec<Self> = Vec::new();
        let lines = limits.iter().map(|spec| ("limit", spec)).chain(quotas.iter().map(|spec| ("quota", spec)));
        for (option, spec) in lines {
            let mistake = |problem: &str| Err(Error::option(option, &spec.name, problem));
            if rules.iter().any(|earlier| earlier.name == spec.name) {
                return mistake(&format!("it stands twice in one block; give each {option} its own name"));
            }
            if rules.len() == MAX_RULES_IN_A_BLOCK {
                return mistake(&format!("one block takes at most {MAX_RULES_IN_A_BLOCK} limits and quotas"));
            }
            rules.push(Self::new(option, spec, placeholders)?);
        }
        Ok(rules)
    }

    fn new(option: &'static str, spec: &RuleSpec, placeholders: &mut Placeholders) -> Result<Self> {
        let mistake = |problem: &str| Error::option(option, &spec.name, problem);
        let fits_name = |b: u8| b.is_ascii_alphanumeric() || b"_-.:".contains(&b);
        if spec.name.is_empty() || spec.name.len() > MAX_NAME_BYTES || !spec.name.bytes().all(fits_name) {
            let example = if option == "quota" { "monthly 5000/month" } else { "chat 300/m" };
            return Err(mistake(&format!(
                "a {option} starts with its name, of up to 64 letters, digits and _-.: as in: {example}"
            )));
        }
        let cap = if option == "quota" { Cap::of_quota(spec) } else { Cap::of_limit(spec) };
        let cap = cap.map_err(|problem| mistake(&problem))?;
        let by = spec.by.as_deref().unwrap_or("user");
        let key = match by {
            "user" => Key::User,
            "ip" => Key::Address,
            "audience" => Key::Audience,
            "route" => Key::Route,
            "all" => Key::All,
            text => match Template::parse(text, placeholders).map_err(mistake)? {
                template if template.is_literal() => {
                    return Err(mistake(&format!(
                        "by {text}: use user, ip, audience, route, all, or text with a placeholder"
                    )));
                }
                template => Key::Text(template),
            },
        };
        Ok(Self {
            name: spec.name.clone(),
            definition: format!("{option} {cap:?} {by} {} {}", spec.soft, spec.tokens),
            preflights_name: format!("{} preflights", spec.name),
            cap,
            count: spec.rate.split('/').next().and_then(|count| count.parse().ok()).unwrap_or(1),
            key,
            soft: spec.soft,
            counts_tokens: spec.tokens,
        })
    }

    /// What a caller's own amount may be. `None` if the rule does not count by user.
    pub fn own_amounts(&self) -> Option<RangeInclusive<u64>> {
        let amounts = if matches!(self.cap, Cap::Quota(..)) { 0..=MAX_QUOTA } else { 1..=MAX_COUNT.into() };
        self.is_by_user().then_some(amounts)
    }

    pub fn is_by_user(&self) -> bool {
        matches!(self.key, Key::User)
    }

    pub fn cap(&self, own_amount: Option<u64>) -> Cap {
        let Some(own) = own_amount else { return self.cap };
        // It may have been given while the name stood for another kind of rule.
        let count = own.clamp(1, MAX_COUNT.into());
        match self.cap {
            Cap::Rate(rate) => Cap::Rate(rate.with_count(self.count, count)),
            Cap::Concurrent(_) => Cap::Concurrent(count as u32),
            Cap::Quota(_, span) => Cap::Quota(own.min(MAX_QUOTA), span),
        }
    }

    pub fn reads_route_name(&self) -> bool {
        matches!(&self.key, Key::Text(template) if template.reads_route_name())
    }

    /// A request with nothing to count by is counted by its address.
    pub fn key(&self, request: &Request, caller: &Caller, seed: &Seed) -> Digest {
        // A quota's keys are stored.
        let seed = if matches!(self.cap, Cap::Quota(..)) { &Seed::STABLE } else { seed };
        let named = |kind: &[u8], name: &[u8]| (!name.is_empty()).then(|| seed.key(&[kind, name]));
        let key = match &self.key {
            Key::User => caller.user_key,
            Key::Address => None,
            Key::Audience => named(b"audience", caller.audience),
            Key::Route => named(b"route", request.route.name),
            Key::All => named(b"all", self.name.as_bytes()),
            Key::Text(template) => named(b"text", &variable_parts(template, request, caller)),
        };
        let key = key.unwrap_or_else(|| address_key(request.client, seed));
        // If a reload changes what a name counts, tokens must not pass for requests.
        if self.counts_tokens { Seed::STABLE.key(&[b"tokens", &key.0]) } else { key }
    }

    /// For a `concurrent` limit only its burst counts, as the number of slots. Quotas and tokens have none.
    pub fn charge_for_preflight(&self, request: &Request, seed: &Seed) -> Option<Charge<'_>> {
        let rate = match self.cap {
            Cap::Rate(rate) if !self.counts_tokens => rate,
            Cap::Concurrent(slots) => Rate::new(1, slots)?,
            _ => return None,
        };
        let key = address_key(request.client, seed);
        Some(Charge { soft: self.soft, ..Charge::new(self.preflights_name.as_bytes(), key, rate.for_preflights()) })
    }
}

impl Cap {
    fn of_limit(spec: &RuleSpec) -> std::result::Result<Self, String> {
        match spec.concurrent {
            None if spec.rate.ends_with("/day") || spec.rate.ends_with("/month") => Err(format!(
                "{:?} is not a rate; write /d for one, or a quota line in tidepool_auth for calendar days and months",
                spec.rate
            )),
            None => Rate::parse(&spec.rate, spec.burst).map(Self::Rate),
            Some(_) if !spec.rate.is_empty() || spec.burst.is_some() || spec.tokens => {
                Err("a concurrent limit has no rate and no burst, nor tokens; put those in a limit of their own".into())
            }
            Some(slots @ 1..=MAX_COUNT) => Ok(Self::Concurrent(slots)),
            Some(_) => Err(format!("give a concurrent count from 1 to {MAX_COUNT}")),
        }
    }

    fn of_quota(spec: &RuleSpec) -> std::result::Result<Self, String> {
        let (amount, span) = match spec.rate.split_once('/') {
            _ if spec.burst.is_some() || spec.concurrent.is_some() => {
                return Err("a quota has no burst and is not concurrent; put those in a limit".into());
            }
            Some((amount, "day")) => (amount, Span::Day),
            Some((amount, "month")) => (amount, Span::Month),
            _ => return Err(format!("{:?} is not an allowance; write it as 1000/day or 5000000/month", spec.rate)),
        };
        match amount.parse() {
            Ok(amount @ 1..=MAX_QUOTA) => Ok(Self::Quota(amount, span)),
            _ => Err(format!("the count of {} must be plain digits, from 1 to {MAX_QUOTA}", spec.rate)),
        }
    }
}

/// Each with its length, so that `a:` + `b` and `a` + `:b` differ. Empty if all of them are.
fn variable_parts(template: &Template, request: &Request, caller: &Caller) -> Expansion {
    let (mut text, mut any) = (Expansion::new(), false);
    for part in template.parts() {
        let value = match part {
            Part::Literal(_) => continue,
            Part::Placeholder { key, .. } => (caller.own_placeholder)(key).unwrap_or_else(|| part.value(request)),
            Part::RouteName | Part::Port => part.value(request),
        };
        any |= !value.is_empty();
        text.extend_from_slice(&(value.len() as u32).to_le_bytes());
        text.extend_from_slice(value);
    }
    if any { text } else { Expansion::new() }
}

/// One customer holds a whole IPv6 /64.
pub fn address_key(client: &[u8], seed: &Seed) -> Digest {
    // An IPv4 address has one spelling as the host writes it, and parsing it costs more than the hash.
    let parsed = || str::from_utf8(cut(client, b'%').0).ok()?.parse().ok().map(|ip: IpAddr| ip.to_canonical());
    match client.contains(&b':').then(parsed).flatten() {
        Some(IpAddr::V6(ip)) => seed.key(&[b"ip6", &ip.octets()[..8]]),
        Some(IpAddr::V4(ip)) => seed.key(&[b"ip", ip.to_string().as_bytes()]),
        None => seed.key(&[b"ip", client]),
    }
}
