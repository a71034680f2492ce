//! What is asked of the ledger. A charge carries its rate, so the ledger holds no config and a
//! load that fails cannot disturb it.

use super::accounts::{Bill, Context, Report};
use super::{Cost, HeaderStyle, Rate, Slot, SlotAction};
use crate::base::digest::Digest;
use smallvec::SmallVec;

pub enum Task<'a> {
    Charge(Rates<'a>),
    /// `Charge` for a request that has a bill.
    Bill(Rates<'a>, Box<Bill<'a>>, Context),
    Report(Report, Context),
    Slots(SlotAction, Vec<Slot<'a>>),
    Screen(Screen<'a>),
    /// Note that the credential with this fingerprint has been verified.
    Remember(Digest),
    /// Drop some of the buckets that have refilled.
    Sweep,
}

/// One request's charges, which are made all or none.
#[derive(Default, Clone)]
pub struct Rates<'a> {
    pub charges: SmallVec<[Charge<'a>; 2]>,
    /// `None` for `limit_failures`, which each host counts by itself.
    pub headers: Option<HeaderStyle>,
    /// Answer, but charge nothing.
    pub is_probe: bool,
    /// The requests left under the limit whose headers the reply has so far.
    pub earlier_remaining: Option<u32>,
    /// For `limit_failures`: what was tried, where and by whom. It is charged only the first time.
    pub attempt: Option<Digest>,
}

#[derive(Debug, Clone, Copy)]
pub struct Charge<'a> {
    pub name: &'a [u8],
    pub key: Digest,
    pub rate: Rate,
    pub soft: bool,
    pub cost: Cost,
    /// What a store that several hosts share found in the bucket. It counts in place of the ledger's own.
    pub shared_debt: Option<i64>,
}

impl<'a> Charge<'a> {
    /// For one request, under a hard limit.
    pub fn new(name: &'a [u8], key: Digest, rate: Rate) -> Self {
        Self { name, key, rate, soft: false, cost: Cost::ONE, shared_debt: None }
    }
}

/// Which of these credentials may cost a signature check, given their address's `limit_failures`?
pub struct Screen<'a> {
    pub failures: Rates<'a>,
    pub fingerprints: Vec<Digest>,
}
