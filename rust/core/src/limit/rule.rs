//! One `limit` line: its quota, and whose requests share a bucket.

use super::{Charge, Quota};
use crate::base::digest::{Digest, Seed};
use crate::base::error::{Error, Result};
use crate::http::template::{Expansion, Part, Placeholders, Template};
use crate::http::{Request, cut};
use crate::limit::quota::MAX_COUNT;
use serde::Deserialize;
use std::net::IpAddr;

const MAX_RULES_IN_A_BLOCK: usize = 32;
const MAX_NAME_BYTES: usize = 64;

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
}

#[derive(Debug)]
pub struct Rule {
    pub name: String,
    /// Equal for two lines that mean the same, however they are spelt.
    pub definition: String,
    /// The name of its preflights' counters.
    preflights_name: String,
    /// For a `concurrent` limit only its burst counts, as the number of slots.
    quota: Quota,
    pub is_concurrent: bool,
    key: Key,
    soft: bool,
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
}

impl Rule {
    /// One directive's.
    pub fn list(specs: &[RuleSpec], placeholders: &mut Placeholders) -> Result<Vec<Self>> {
        let mut rules: Vec<Self> = Vec::new();
        for spec in specs {
            let mistake = |problem: &str| Err(Error::option("limit", &spec.name, problem));
            if rules.iter().any(|earlier| earlier.name == spec.name) {
                return mistake("it stands twice in one block; give each limit its own name");
            }
            if rules.len() == MAX_RULES_IN_A_BLOCK {
                return mistake(&format!("one block takes at most {MAX_RULES_IN_A_BLOCK} limits"));
            }
            rules.push(Self::new(spec, placeholders)?);
        }
        Ok(rules)
    }

    fn new(spec: &RuleSpec, placeholders: &mut Placeholders) -> Result<Self> {
        let mistake = |problem: &str| Error::option("limit", &spec.name, problem);
        let fits_name = |b: u8| b.is_ascii_alphanumeric() || b"_-.:".contains(&b);
        if spec.name.is_empty() || spec.name.len() > MAX_NAME_BYTES || !spec.name.bytes().all(fits_name) {
            return Err(mistake(
                "a limit starts with its name, of up to 64 letters, digits and _-.: as in: chat 300/m",
            ));
        }
        let quota = match spec.concurrent {
            None => Quota::parse(&spec.rate, spec.burst).map_err(|problem| mistake(&problem))?,
            Some(_) if !spec.rate.is_empty() || spec.burst.is_some() => {
                return Err(mistake("a concurrent limit has no rate and no burst; put those in a limit of their own"));
            }
            Some(slots) => Quota::new(1, slots)
                .filter(|_| slots <= MAX_COUNT)
                .ok_or_else(|| mistake(&format!("give a concurrent count from 1 to {MAX_COUNT}")))?,
        };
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
        let is_concurrent = spec.concurrent.is_some();
        let definition = format!("{quota:?} {is_concurrent} {by} {}", spec.soft);
        let preflights_name = format!("{} preflights", spec.name);
        Ok(Self { name: spec.name.clone(), definition, preflights_name, quota, is_concurrent, key, soft: spec.soft })
    }

    pub fn reads_route_name(&self) -> bool {
        matches!(&self.key, Key::Text(template) if template.reads_route_name())
    }

    /// A request with nothing to count by is counted by its address.
    pub fn charge(&self, request: &Request, caller: &Caller, seed: &Seed) -> Charge<'_> {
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
        Charge { soft: self.soft, ..Charge::new(self.name.as_bytes(), key, self.quota) }
    }

    pub fn charge_for_preflight(&self, request: &Request, seed: &Seed) -> Charge<'_> {
        let key = address_key(request.client, seed);
        Charge { soft: self.soft, ..Charge::new(self.preflights_name.as_bytes(), key, self.quota.for_preflights()) }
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
