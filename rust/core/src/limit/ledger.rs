//! One shard of the counters. Its `now` is any clock that never goes back.

use super::headers::{Tightest, number, whole_seconds};
use super::table::{Found, Stored, Table};
use super::{Charge, Message, OVER_LIMIT, Standing};
use crate::digest::Digest;
use crate::recent::{Recent, Weighed};
use crate::wire::tags::*;
use crate::wire::{BadMessage, Writer};
use serde::Deserialize;
use smallvec::SmallVec;
use std::cmp::Reverse;
use std::collections::BTreeMap;

/// How many verified credentials are remembered for `limit_failures`, at the most.
const KNOWN_CREDENTIALS: usize = 400_000;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct LedgerSpec {
    pub shard: u8,
}

pub struct Ledger {
    shard: u8,
    /// Requests overtake each other on their way here, and time going back would forgive debt.
    latest: i64,
    /// Between the two rounds of a charge across shards, when the debts that were carried must not change.
    is_peeked: bool,
    tables: BTreeMap<Box<[u8]>, Table>,
    /// Kept here, not in the gates' caches, so that no answer depends on which copy of a gate a
    /// request drew.
    verified: Recent<Digest>,
}

impl Weighed for Digest {
    fn size(&self) -> usize {
        1
    }
}

impl Ledger {
    pub fn new(spec: &LedgerSpec) -> Self {
        Self {
            shard: spec.shard,
            latest: i64::MIN,
            is_peeked: false,
            tables: BTreeMap::new(),
            verified: Recent::new(KNOWN_CREDENTIALS),
        }
    }

    pub fn answer(&mut self, message: &Message, now: i64, out: &mut Writer) -> Result<(), BadMessage> {
        self.latest = self.latest.max(now);
        let now = self.latest;
        self.is_peeked = message.peek;
        if let Some(fingerprint) = message.remember {
            self.verified.insert(fingerprint.halves().1, fingerprint);
        }
        let found: SmallVec<[Option<Found>; 2]> = message.charges.iter().map(|charge| self.find(charge, now)).collect();
        if message.peek {
            out.outcome(OUTCOME_NEED);
            out.nested(OUT_CARRY, |out| {
                for (index, found) in found.iter().enumerate().filter_map(|(index, found)| Some((index, (*found)?))) {
                    out.joined(LEDGER_DEBT, [&[index as u8], &found.debt.to_le_bytes()]);
                }
            });
            return Ok(());
        }
        let mut standings = SmallVec::<[Standing; 2]>::new();
        for (index, (charge, found)) in message.charges.iter().zip(&found).enumerate() {
            let carried = message.carried_debt(index);
            standings.push(charge.quota.standing(carried.or(found.map(|found| found.debt)).ok_or(BadMessage)?));
        }
        let passes = verdict(message, &standings, out);
        if let Some(fingerprints) = message.screen {
            out.0.clear();
            self.permit(passes, fingerprints, out);
        } else if passes && !message.probe {
            for ((charge, found), standing) in message.charges.iter().zip(found).zip(standings) {
                if let (Some(found), Standing::Admitted { debt, .. }) = (found, standing) {
                    self.store(charge, found, debt, now, message.full.contains(&charge.name), out);
                }
            }
        }
        if !passes {
            self.note_debts(message, now, out);
        }
        if message.sweep {
            self.sweep(now, &message.full, out);
        }
        Ok(())
    }

    /// Makes a charge that passes and adds no key, and appends the answer's fields. For any other
    /// message it returns false, with nothing charged or written.
    pub(super) fn charge_known(&mut self, message: &Message, now: i64, out: &mut Writer) -> bool {
        if self.is_peeked || message.probe || message.remember.is_some() {
            return false;
        }
        self.latest = self.latest.max(now);
        let now = self.latest;
        let mut new_debts = SmallVec::<[(Found, i64); 2]>::new();
        let mut standings = SmallVec::<[Standing; 2]>::new();
        for charge in &message.charges {
            let Some(found) = self.find(charge, now).filter(|found| found.has_own_bucket()) else { return false };
            let standing @ Standing::Admitted { debt, .. } = charge.quota.standing(found.debt) else { return false };
            new_debts.push((found, debt));
            standings.push(standing);
        }
        if let Some(limit) = tightest(&message.charges, &standings) {
            message.headers.write(out, &limit, &message.charges);
        }
        for (charge, (found, debt)) in message.charges.iter().zip(new_debts) {
            self.store(charge, found, debt, now, false, out);
        }
        true
    }

    /// `None` for a key that another shard owns.
    fn find(&mut self, charge: &Charge, now: i64) -> Option<Found> {
        if charge.shard() != self.shard {
            return None;
        }
        Some(match self.tables.get_mut(charge.name) {
            Some(table) => table.find(charge.key, charge.quota, now),
            None => self.tables.entry(charge.name.into()).or_default().find(charge.key, charge.quota, now),
        })
    }

    fn store(&mut self, charge: &Charge, found: Found, debt: i64, now: i64, is_full: bool, out: &mut Writer) {
        let Some(table) = self.tables.get_mut(charge.name) else { return };
        let before = table.len();
        if table.store(charge.key, found, debt, charge.quota, now, is_full) == Stored::InOverflow {
            out.field(OUT_OVERFLOWED, charge.name);
        }
        report_keys(charge.name, before, table, out);
    }

    /// Keeps what a shared store has said of a refused caller, so that a probe here finds them over the limit.
    fn note_debts(&mut self, message: &Message, now: i64, out: &mut Writer) {
        for (index, charge) in message.charges.iter().enumerate() {
            if let Some(debt) = message.carried_debt(index)
                && let Some(found) = self.find(charge, now).filter(|found| found.debt != debt)
                && (found.has_own_bucket() || !message.full.contains(&charge.name))
            {
                self.store(charge, found, debt, now, false, out);
            }
        }
    }

    fn permit(&mut self, any: bool, fingerprints: &[[u8; 16]], out: &mut Writer) {
        out.outcome(OUTCOME_PASS);
        out.nested(OUT_CARRY, |out| {
            if any {
                return out.flag(IN_PERMIT_ANY);
            }
            let mut is_known = |wanted: Digest| self.verified.get(wanted.halves().1, |own| *own == wanted).is_some();
            let known: Vec<[u8; 16]> = fingerprints.iter().copied().filter(|&bytes| is_known(Digest(bytes))).collect();
            out.field(IN_PERMIT_ONLY, known.as_flattened());
        });
    }

    fn sweep(&mut self, now: i64, full: &[&[u8]], out: &mut Writer) {
        self.tables.retain(|name, table| {
            let before = table.len();
            let keep = table.sweep(now, full.contains(&&**name));
            report_keys(name, before, table, out);
            keep
        });
    }
}

fn report_keys(name: &[u8], before: usize, table: &Table, out: &mut Writer) {
    if table.len() != before {
        out.joined(OUT_KEYS, [&(table.len() as u32).to_le_bytes(), name]);
    }
}

/// In seconds. The model vendors' clients would sleep through a longer one, or retry in vain.
const LONGEST_WAIT_FOR_A_RETRY: u64 = 60;

/// Writes the outcome and its headers, and returns whether the request passes.
fn verdict(message: &Message, standings: &[Standing], out: &mut Writer) -> bool {
    let tightest = tightest(&message.charges, standings);
    let passes = tightest.as_ref().is_none_or(|limit| !limit.is_exceeded);
    match &tightest {
        Some(limit) if limit.is_exceeded => {
            out.refusal(OVER_LIMIT);
            number(out, "Retry-After", limit.reset);
            if limit.reset > LONGEST_WAIT_FOR_A_RETRY {
                out.header(OUT_REPLY_HEADER, "X-Should-Retry", b"false");
            }
        }
        _ => out.outcome(OUTCOME_PASS),
    }
    for (charge, standing) in message.charges.iter().zip(standings) {
        if matches!(standing, Standing::Refused { .. }) {
            out.field(if charge.soft { OUT_SOFT_LIMITED } else { OUT_LIMITED }, charge.name);
        }
    }
    if let Some(limit) = tightest
        && message.earlier_remaining.is_none_or(|earlier| limit.remaining <= earlier)
    {
        message.headers.write(out, &limit, &message.charges);
    }
    passes
}

/// The hard limit that the reply's headers describe: one that is exceeded, or else the one with the
/// fewest requests left. Of two alike, it is the one with the longer wait.
fn tightest<'a>(charges: &'a [Charge], standings: &[Standing]) -> Option<Tightest<'a>> {
    let describe = |(charge, standing): (&'a Charge, &Standing)| match *standing {
        Standing::Admitted { remaining, debt } => {
            Tightest { charge, is_exceeded: false, remaining, reset: whole_seconds(debt) }
        }
        Standing::Refused { retry_after } => {
            Tightest { charge, is_exceeded: true, remaining: 0, reset: whole_seconds(retry_after) }
        }
    };
    let hard = charges.iter().zip(standings).filter(|(charge, _)| !charge.soft);
    hard.map(describe).min_by_key(|limit| (!limit.is_exceeded, limit.remaining, Reverse(limit.reset)))
}
