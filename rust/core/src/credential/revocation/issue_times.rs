//! Keeps revocations and the credentials before them in order when clocks disagree: when this
//! machine's has stepped back, or an issuer's runs ahead.

use super::Kind;
use crate::base::time::{DAY, SECOND, Time};
use foldhash::fast::FixedState;
use std::hash::BuildHasher;
use std::sync::atomic::{AtomicI64, Ordering};

/// Values that share a slot share a time, which can only make a revocation reach a little further.
const SLOTS: usize = 4096;
/// How far ahead a token is dated at most, to come after a revocation.
pub const LONGEST_LEAD: i64 = 5 * SECOND;
/// A time that is further ahead is a fault, and would lock people out for as long.
const FURTHEST_AHEAD: i64 = DAY;

/// What a later credential is told from an earlier one by.
#[derive(Clone, Copy, Hash)]
pub enum Topic<'a> {
    Mark(Kind, &'a str),
    Name(&'a [u8]),
    /// Any minted token, since its audience may hold any route's name.
    Minted,
}

pub struct IssueTimes {
    /// The latest time of issue that was minted or verified here, by topic.
    slots: Box<[AtomicI64]>,
    latest_revocation: AtomicI64,
}

impl Default for IssueTimes {
    fn default() -> Self {
        Self { slots: (0..SLOTS).map(|_| AtomicI64::new(0)).collect(), latest_revocation: AtomicI64::new(0) }
    }
}

impl IssueTimes {
    pub fn note(&self, topic: Topic, issued: Time, now: Time) {
        let is_outdated = |own: i64| own < issued.0 || Time(own) > now.plus(FURTHEST_AHEAD);
        let _ = self
            .slot(topic)
            .fetch_update(Ordering::AcqRel, Ordering::Acquire, |own| is_outdated(own).then_some(issued.0));
    }

    pub(super) fn note_revocation(&self, at: Time) {
        self.latest_revocation.fetch_max(at.0, Ordering::AcqRel);
    }

    /// The time for a token that is minted now, so that no known revocation hits it.
    pub fn after_revocations(&self, now: Time) -> Time {
        let next = Time(self.latest_revocation.load(Ordering::Acquire)).plus(1);
        if next <= now.plus(LONGEST_LEAD) { next.max(now) } else { now }
    }

    /// The time for a revocation that is made now, so that it hits all that was issued so far.
    pub fn latest(&self, topic: Topic, now: Time) -> Time {
        let (noted, minted_now) = (Time(self.slot(topic).load(Ordering::Acquire)), self.after_revocations(now));
        if noted <= now.plus(FURTHEST_AHEAD) { noted.max(minted_now) } else { minted_now }
    }

    fn slot(&self, topic: Topic) -> &AtomicI64 {
        &self.slots[FixedState::default().hash_one(topic) as usize % SLOTS]
    }
}
