//! `concurrent` limits. A request holds a slot under each for as long as it runs.

use super::Answer;
use crate::base::digest::Digest;
use crate::http::refusal::{Reason, Refusal};
use std::collections::HashMap;

const ALL_TAKEN: Refusal = Reason::RateLimited.because("too many requests are open at once; retry when one has ended");

pub struct Slot<'a> {
    pub name: &'a [u8],
    /// Stands for the limit and the caller together.
    pub key: Digest,
    pub most: u32,
    pub soft: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SlotAction {
    /// All or none.
    Take,
    Probe,
    Release,
}

/// A key has an entry only while it holds a slot, so the open requests bound its size.
#[derive(Default)]
pub(super) struct Slots(HashMap<Digest, u32>);

impl Slots {
    pub fn answer<'a>(&mut self, action: SlotAction, slots: &[Slot<'a>]) -> Answer<'a> {
        let mut answer = Answer::default();
        if action == SlotAction::Release {
            slots.iter().for_each(|slot| self.release(slot.key));
            return answer;
        }
        for slot in slots.iter().filter(|slot| self.0.get(&slot.key).is_some_and(|&taken| taken >= slot.most)) {
            if slot.soft {
                answer.soft_limited.push(slot.name);
            } else {
                answer.limited.push(slot.name);
                answer.refused = Some(ALL_TAKEN.into());
                return answer;
            }
        }
        if action == SlotAction::Take {
            slots.iter().for_each(|slot| *self.0.entry(slot.key).or_default() += 1);
        }
        answer
    }

    fn release(&mut self, key: Digest) {
        match self.0.get_mut(&key) {
            Some(taken @ 2..) => *taken -= 1,
            _ => _ = self.0.remove(&key),
        }
    }
}
