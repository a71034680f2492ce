//! A block with `stored_keys`.

use super::Auth;
use super::rules::REVOCATIONS_UNKNOWN;
use super::stop::{Lack, Stop};
use super::verify::UNKNOWN_KEY;
use crate::credential::api_key::{StoredKeys, is_generated};
use crate::credential::identity::Identity;
use crate::gate::Supplied;

impl Auth {
    pub(super) fn stored_keys(&self) -> Option<&StoredKeys> {
        self.policy.takes_stored_keys.then_some(&self.edge.revocations.stored_keys)
    }

    /// [`Self::key_generation`] for one credential. A change to a stored key leaves tokens in the cache.
    pub(super) fn generation_for(&self, text: &[u8]) -> u64 {
        self.key_generation() + self.stored_keys().filter(|_| is_generated(text)).map_or(0, StoredKeys::generation)
    }

    pub(super) fn is_stored_key(&self, identity: &Identity) -> bool {
        let keys = self.stored_keys().zip(identity.api_key.as_deref());
        keys.is_some_and(|(stored, key)| stored.find(&key.hash).is_some())
    }

    /// A key that was not found may be one that another node has just made.
    pub(super) fn unless_made_elsewhere(&self, stop: Stop, text: &[u8], supplied: &Supplied) -> Stop {
        let is_unknown = matches!(stop, Stop::Refuse(refusal) if refusal == UNKNOWN_KEY);
        if !(is_unknown && self.policy.takes_stored_keys && is_generated(text)) {
            stop
        } else if supplied.revocations_are_unknown {
            REVOCATIONS_UNKNOWN.into()
        } else if self.edge.seed.is_shared && !supplied.has_caught_up {
            Stop::Lack(Lack::CatchUp)
        } else {
            stop
        }
    }
}
