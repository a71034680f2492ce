//! Plans, favours and resets: what the API has given one caller under one limit or quota.

use super::caller::CallerName;
use super::keys::is_tenant_template;
use crate::base::error::{Error, Result};
use crate::base::record::{Plan, Record};
use crate::base::text::parse_body;
use crate::base::time::Time;
use crate::limit::OwnAmount;
use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use serde::{Deserialize, Serialize};
use std::collections::HashMap;
use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{PoisonError, RwLock};

const AMOUNT: &str = "amount";
const RESET: &str = "reset";
const MAX_ISSUER_BYTES: usize = 2048;

/// The value of `amount/NAME/ISSUER/WHO`, which has an `amount`, or of `reset/NAME/ISSUER/WHO`, which has an `at`.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
struct Value {
    #[serde(skip_serializing_if = "Option::is_none")]
    amount: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    until: Option<Time>,
    #[serde(skip_serializing_if = "Option::is_none")]
    at: Option<Time>,
    /// It was given with no `?issuer=`, and holds whatever the token's `iss` for as long as that needs none.
    #[serde(default)]
    any_issuer: bool,
}

struct Entry {
    key: String,
    stamp: i64,
    name: String,
    issuer: String,
    value: Value,
}

#[derive(Default)]
pub struct OwnAmounts {
    /// By WHO.
    callers: RwLock<HashMap<String, Vec<Entry>>>,
    /// Spares requests the lock where the API has never given any.
    is_used: AtomicBool,
}

/// A call below `/callers/WHO/limits/NAME`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct OwnAmountRequest {
    action: Action,
    who: String,
    name: String,
    issuer: Option<String>,
    /// Whether the config has that name, and what [`crate::limit::Rule::own_amounts`] says of it.
    is_known: bool,
    amounts: Option<RangeInclusive<u64>>,
}

#[derive(Deserialize, PartialEq, Eq)]
#[serde(rename_all = "snake_case")]
enum Action {
    Put,
    Delete,
    Reset,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Body {
    amount: Option<serde_json::Value>,
    until: Option<String>,
}

/// Whether an id alone could name two users.
pub fn are_several(issuers: &[String]) -> bool {
    issuers.len() > 1 || issuers.iter().any(|issuer| is_tenant_template(issuer))
}

impl OwnAmounts {
    /// `issuers` are those that the config names.
    pub fn of(&self, caller: CallerName, issuer: &str, issuers: &[String], now: Time) -> Vec<OwnAmount> {
        if !self.is_used.load(Ordering::Acquire) {
            return Vec::new();
        }
        let callers = self.callers.read().unwrap_or_else(PoisonError::into_inner);
        let holds = |entry: &&Entry| {
            (entry.issuer == issuer || (entry.value.any_issuer && !are_several(issuers)))
                && entry.value.until.is_none_or(|until| now < until)
        };
        let own = |entry: &Entry| OwnAmount {
            name: entry.name.as_str().into(),
            amount: entry.value.amount,
            reset_at: entry.value.at,
        };
        callers.get(&caller.to_string()).into_iter().flatten().filter(holds).map(own).collect()
    }

    pub fn apply(&self, records: &[Record]) -> Result<()> {
        for record in records {
            let [AMOUNT | RESET, name, issuer, who] = record.key.splitn(4, '/').collect::<Vec<_>>()[..] else {
                continue;
            };
            let value: Option<Value> = record.read()?;
            let mut callers = self.callers.write().unwrap_or_else(PoisonError::into_inner);
            let entries = callers.entry(who.to_owned()).or_default();
            entries.retain(|entry| entry.key != record.key);
            entries.extend(value.map(|value| Entry {
                key: record.key.clone(),
                stamp: record.stamp,
                name: name.to_owned(),
                issuer: percent_decode_str(issuer).decode_utf8_lossy().into_owned(),
                value,
            }));
            // The latest first, on every node alike.
            entries.sort_by(|a, b| (b.stamp, &b.key).cmp(&(a.stamp, &a.key)));
            if entries.is_empty() {
                callers.remove(who);
            }
            self.is_used.store(true, Ordering::Release);
        }
        Ok(())
    }

    pub fn plan(&self, request: &OwnAmountRequest, body: &[u8], issuers: &[String], now: Time) -> Result<Plan> {
        let (issuer, name, who) = (request.issuer_among(issuers)?, &request.name, &request.who);
        let any_issuer = request.issuer.is_none();
        let value = match request.action {
            // A name that has left the config can still be cleared.
            Action::Delete => None,
            Action::Put => Some(Value { any_issuer, ..read_body(body, request.amounts()?, now)? }),
            Action::Reset => {
                Some(request.amounts().map(|_| Value { at: Some(now), any_issuer, ..Value::default() })?)
            }
        };
        let start = format!("{}/{name}/", if request.action == Action::Reset { RESET } else { AMOUNT });
        let key = format!("{start}{}/{who}", utf8_percent_encode(issuer, NON_ALPHANUMERIC));
        let callers = self.callers.read().unwrap_or_else(PoisonError::into_inner);
        let stored = || callers.get(who).into_iter().flatten().filter(|entry| entry.key.starts_with(&start));

        // One that was given under another config's issuer would go on holding beside this.
        let is_replaced = |entry: &&Entry| match entry.key == key {
            true => value.is_none(),
            false => any_issuer && entry.value.any_issuer,
        };
        let deletion = |entry: &Entry| Record::deletion(entry.key.clone(), Some(entry.stamp), now);
        let mut plan = Plan { records: stored().filter(is_replaced).map(deletion).collect(), ..Plan::default() };
        plan.status = if request.action == Action::Put { 200 } else { 204 };
        let Some(value) = value else {
            return if plan.records.is_empty() { request.amounts().map(|_| plan) } else { Ok(plan) };
        };
        let previous = stored().find(|entry| entry.key == key).map(|entry| entry.stamp);
        plan.records.push(Record::new(key.clone(), previous, Some(&value), now)?);
        let until = value.until.map(|until| until.to_string());
        plan.answer = (request.action == Action::Put).then(|| {
            serde_json::json!({ "caller": who, "issuer": issuer, "name": name, "amount": value.amount, "until": until })
        });
        Ok(plan)
    }
}

impl OwnAmountRequest {
    fn amounts(&self) -> Result<&RangeInclusive<u64>> {
        let name = &self.name;
        if !self.is_known {
            return Err(Error::new(404, "not_found", format!("name: the config has no limit or quota {name:?}")));
        }
        self.amounts.as_ref().ok_or_else(|| Error::field("name", format!("{name} does not count by user")))
    }

    fn issuer_among<'a>(&'a self, issuers: &'a [String]) -> Result<&'a str> {
        let mistake = |problem: String| Err(Error::field("issuer", problem));
        match (CallerName::parse("WHO (the caller)", &self.who)?, self.issuer.as_deref()) {
            (CallerName::Admin, _) => Err(Error::field("WHO (the caller)", "write user:ID or key:NAME")),
            (CallerName::Key(_), None | Some("")) => Ok(""),
            (CallerName::Key(_), _) => mistake("a key has none; leave it out".into()),
            (_, Some(issuer)) if issuer.len() > MAX_ISSUER_BYTES => {
                mistake(format!("it is over {MAX_ISSUER_BYTES} bytes"))
            }
            // A slip in its spelling would sell a plan that never holds.
            (_, Some(issuer)) if self.action != Action::Delete && !could_be_among(issuer, issuers) => mistake(format!(
                "the config does not name it; add an issuer line for it, or give one of: {}",
                issuers.join(", ")
            )),
            (_, Some(issuer)) => Ok(issuer),
            (_, None) if are_several(issuers) => {
                mistake(format!("the config trusts several, so add ?issuer= with the user's: {}", issuers.join(", ")))
            }
            (_, None) => Ok(issuers.first().map_or("", String::as_str)),
        }
    }
}

fn could_be_among(issuer: &str, issuers: &[String]) -> bool {
    issuer.is_empty() || issuers.is_empty() || issuers.iter().any(|own| own == issuer || is_tenant_template(own))
}

fn read_body(body: &[u8], amounts: &RangeInclusive<u64>, now: Time) -> Result<Value> {
    let body: Body = parse_body(body)?;
    let amount = body.amount.and_then(|amount| amount.as_u64()).filter(|amount| amounts.contains(amount));
    let amount = amount.ok_or_else(|| {
        Error::field("amount", format!("give a whole number from {} to {}", amounts.start(), amounts.end()))
    })?;
    let until = body.until.map(|text| {
        let until = Time::from_rfc3339(&text).filter(|&until| now < until);
        until.ok_or_else(|| Error::field("until", "give an RFC 3339 time in the future, such as 2030-01-31T12:00:00Z"))
    });
    Ok(Value { amount: Some(amount), until: until.transpose()?, ..Value::default() })
}
