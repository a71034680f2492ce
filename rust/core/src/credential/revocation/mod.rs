//! Revocations, by `jti`, subject or audience, bans, and the bounds of deleted routes' names.

mod acts;
pub mod bound;
mod issue_times;
mod plan;
mod record;
mod span;

pub(crate) use acts::Acts;
pub use issue_times::{IssueTimes, LONGEST_LEAD, Topic};
pub use plan::target_of;
pub(crate) use record::{acts_in, end};

use crate::base::error::Result;
use crate::base::record::Record;
use crate::base::time::Time;
use crate::credential::api_key::StoredKeys;
use crate::credential::own_amounts::OwnAmounts;
use crate::credential::sign_in::Roster;
use bound::{Bound, Bounds};
use record::Key;
use serde::Serialize;
use smallvec::SmallVec;
use span::{Held, Span};
use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{PoisonError, RwLock, RwLockReadGuard};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[repr(u8)]
pub enum Kind {
    Id,
    Subject,
    Audience,
}

impl Kind {
    pub const ALL: [Self; 3] = [Self::Id, Self::Subject, Self::Audience];

    fn claim(self) -> &'static str {
        ["jti", "sub", "aud"][self as usize]
    }
}

/// Something about a credential by which it can be revoked.
#[derive(Debug, Clone, Copy)]
pub struct Mark<'a> {
    pub kind: Kind,
    pub value: &'a str,
    pub issued: Time,
}

/// A revocation as the API shows it.
#[derive(Serialize)]
pub struct Listed {
    kind: &'static str,
    value: String,
    at: String,
    until: Option<String>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    ban: bool,
}

type Table = [HashMap<Box<str>, SmallVec<[Span; 1]>>; 3];

#[derive(Default)]
pub struct Revocations {
    table: RwLock<Table>,
    bounds: RwLock<Bounds>,
    generation: AtomicU64,
    pub issue_times: IssueTimes,
    /// Here, since a gate learns that a sign-in has ended as it learns of a revocation.
    pub sign_ins: Roster,
    /// These are here for the same reason.
    pub stored_keys: StoredKeys,
    pub own_amounts: OwnAmounts,
}

impl Revocations {
    /// Changes whenever a revocation comes or is withdrawn. It is zero until the first.
    pub fn generation(&self) -> u64 {
        self.generation.load(Ordering::Acquire)
    }

    /// When the last of the revocations and bans that hit these marks ends. That may be in the past.
    pub fn revoked_until<'a>(&self, marks: impl Iterator<Item = Mark<'a>>) -> Option<Time> {
        let table = self.read();
        let hits = marks.flat_map(|mark| {
            let hits = move |reach| mark.kind == Kind::Id || mark.issued <= reach;
            spans_of(&table, mark.kind, mark.value).filter(move |span| span.reach().is_some_and(hits))
        });
        hits.map(|span| span.until).max()
    }

    /// Whether a new credential with these marks would be refused too.
    pub fn is_banned<'a>(&self, marks: impl Iterator<Item = Mark<'a>>, now: Time) -> bool {
        let table = self.read();
        marks.flat_map(|mark| spans_of(&table, mark.kind, mark.value)).any(|span| span.is_ban && span.is_in_force(now))
    }

    pub fn bound_of(&self, name: &[u8]) -> Option<Bound> {
        self.bounds.read().unwrap_or_else(PoisonError::into_inner).get(str::from_utf8(name).ok()?)
    }

    /// The values that are revoked now.
    pub fn count(&self, now: Time) -> usize {
        self.read()
            .iter()
            .flat_map(HashMap::values)
            .filter(|spans| spans.iter().any(|span| span.is_in_force(now)))
            .count()
    }

    /// Those in force, oldest first. A ban stands for the revocation beside it.
    pub fn list(&self, now: Time) -> Vec<Listed> {
        let table = self.read();
        let is_shown = |&(kind, value, span): &(Kind, &str, &Span)| {
            let is_its_ban = |other: &Span| other.is_ban && other.until == span.until && other.is_in_force(now);
            now < span.until && (span.is_ban || !spans_of(&table, kind, value).any(is_its_ban))
        };
        let shown = spans_in(&table).filter(is_shown);
        let mut all: Vec<_> = shown.filter_map(|(kind, value, span)| Some((span.at()?, kind, value, span))).collect();
        all.sort_unstable_by_key(|&(at, kind, value, _)| (at, kind as u8, value));
        let describe = |(at, kind, value, span): (Time, Kind, &str, &Span)| Listed {
            kind: kind.claim(),
            value: value.to_owned(),
            at: at.to_string(),
            until: (span.until != Time::NEVER).then(|| span.until.to_string()),
            ban: span.is_ban,
        };
        all.into_iter().map(describe).collect()
    }

    /// Applies the records that are revocations, bans, withdrawals, bounds, sign-ins, stored keys or own amounts.
    pub fn apply(&self, records: &[Record]) -> Result<()> {
        self.sign_ins.apply(records)?;
        self.own_amounts.apply(records)?;
        self.stored_keys.apply(records)?;
        for record in records {
            if let Some(name) = bound::name_in(record) {
                let bound: Option<Bound> = record.read()?;
                bound.inspect(|bound| self.issue_times.note_revocation(bound.at));
                self.bounds.write().unwrap_or_else(PoisonError::into_inner).set(name, record.stamp, bound);
            }
        }
        let mut changes = Vec::new();
        for record in records {
            if let Some(key) = Key::of(record)? {
                changes.push((key, record.read()?.map(|acts| Held { stamp: record.stamp, acts })));
            }
        }
        let mut table = self.table.write().unwrap_or_else(PoisonError::into_inner);
        for (Key { is_withdrawal, is_ban, kind, until, value }, held) in changes {
            if let Some(at) = held.as_ref().and_then(|held| held.acts.reach()) {
                self.issue_times.note_revocation(at);
            }
            let spans = table[kind as usize].entry(value.into()).or_default();
            let own = spans.iter().position(|own| (own.until, own.is_ban) == (until, is_ban));
            let mut span = own.map_or_else(|| Span::new(until, is_ban), |index| spans.swap_remove(index));
            span.set(is_withdrawal, held);
            if !span.is_empty() {
                spans.push(span);
            }
            if spans.is_empty() {
                table[kind as usize].remove(value);
            }
            self.generation.fetch_add(1, Ordering::Release);
        }
        Ok(())
    }

    /// The time up to which this body of `POST /revocations` must reach, as far as this copy knows.
    pub fn latest_issue_for_body(&self, body: &[u8], now: Time) -> Result<Time> {
        let (kind, value) = target_of(body)?;
        Ok(self.issue_times.latest(Topic::Mark(kind, &value), now))
    }

    /// The same, for the deletion of a route.
    pub fn latest_issue_for_name(&self, name: &str, now: Time) -> Time {
        let issued = |topic| self.issue_times.latest(topic, now);
        let of_tokens = issued(Topic::Name(name.as_bytes())).max(issued(Topic::Minted));
        of_tokens.max(self.stored_keys.latest_created_for(name, now))
    }

    fn read(&self) -> RwLockReadGuard<'_, Table> {
        self.table.read().unwrap_or_else(PoisonError::into_inner)
    }
}

fn spans_in(table: &Table) -> impl Iterator<Item = (Kind, &str, &Span)> {
    Kind::ALL.into_iter().flat_map(|kind| {
        table[kind as usize].iter().flat_map(move |(value, spans)| spans.iter().map(move |span| (kind, &**value, span)))
    })
}

fn spans_of<'a>(table: &'a Table, kind: Kind, value: &str) -> impl Iterator<Item = &'a Span> + use<'a> {
    table[kind as usize].get(value).into_iter().flatten()
}
