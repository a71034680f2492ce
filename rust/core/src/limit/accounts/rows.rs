//! The rows of `/usage`: one for each day, caller, issuer and model.

use super::Payer;
use super::sheet::{Additions, SheetName};
use crate::base::digest::{Digest, Seed};
use crate::base::time::{DAY, Time};
use crate::limit::Period;
use crate::llm::Usage;
use std::collections::{BTreeMap, HashMap};

/// Stands for the models past a caller's bound.
const OTHER_MODELS: &str = "(other)";
const MODELS_IN_A_DAY: usize = 64;
/// Names that no upstream has served must not take the places of those that are billed.
const UNSERVED_MODELS_IN_A_DAY: usize = 16;
/// In characters. It keeps a row's name within what the host's file takes as a key.
const LONGEST_FIELD: usize = 2048;

#[derive(Default)]
pub(super) struct Rows {
    /// The models that each caller has a row for.
    models: BTreeMap<Period, HashMap<Digest, Vec<Digest>>>,
    pub unsaved: Additions,
}

impl Rows {
    /// Replaces the payer's model if it would be one too many.
    pub fn bound_model(&mut self, day: Period, payer: &mut Payer, was_served: bool) {
        if payer.model.is_empty() {
            return;
        }
        let caller = Seed::FIXED.digest(&[payer.caller.as_bytes(), payer.issuer.as_bytes()]);
        let known = self.models.entry(day).or_default().entry(caller).or_default();
        let model = Seed::FIXED.digest(&[payer.model.as_bytes()]);
        if known.contains(&model) {
            return;
        }
        if known.len() < if was_served { MODELS_IN_A_DAY } else { UNSERVED_MODELS_IN_A_DAY } {
            known.push(model);
        } else {
            payer.model = OTHER_MODELS.into();
        }
    }

    pub fn take_unsaved(&mut self, now: Time) -> Additions {
        self.models.retain(|day, _| now < day.ends().plus(DAY));
        std::mem::take(&mut self.unsaved)
    }
}

/// The request itself counts if it `is_new`.
pub(super) fn add_row(additions: &mut Additions, day: Period, payer: &Payer, is_new: bool, usage: Usage) {
    let requests = u64::from(is_new && payer.counts_request);
    let numbers = [requests, usage.input, usage.cached, usage.output, usage.estimated].map(|number| number as i64);
    // A zero byte sorts before any text, so rows sort by caller, then issuer, then model.
    let mut row = String::new();
    for (separator, field) in [("", &payer.caller), ("\0", &payer.issuer), ("\0", &payer.model)] {
        let printable = |c: char| if c.is_control() { char::REPLACEMENT_CHARACTER } else { c };
        row.extend(separator.chars().chain(field.chars().take(LONGEST_FIELD).map(printable)));
    }
    additions.add(SheetName::Usage(day), row, &numbers);
}
