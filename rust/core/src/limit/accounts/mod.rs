//! One state folder's quotas, running calls and usage. They are part of the ledger, so that a request
//! is charged to them all or none with its rates.
//!
//! Hosts that share a store each keep their own totals there. Totals, unlike increments, can be sent
//! again after a time-out or a failover, and nothing then counts twice.

mod admission;
mod bill;
mod call;
mod counters;
mod query;
mod rows;
mod sheet;
mod update;

pub use bill::{Allowance, Bill, Context, Estimate, Payer, Progress, Report, Sharing, Size, Stage};
pub use call::Spent;
pub use query::UsageQuery;
pub use sheet::Sheet;
pub use update::Updates;

use super::Answer;
use crate::base::error::Result;
use crate::base::time::Time;
use call::Call;
use counters::Counters;
use rows::Rows;
use serde::Serialize;
use sheet::Additions;
use std::collections::HashMap;

#[derive(Default)]
pub struct Accounts {
    counters: Counters,
    rows: Rows,
    calls: HashMap<u64, Call>,
    last_call: u64,
    have_calls_changed: bool,
}

/// What the host is to store, in one transaction.
#[derive(Serialize)]
pub struct Unsaved {
    pub additions: Vec<Sheet>,
    /// What the running calls have used, if that has changed. It replaces the last, and is added at the next start.
    pub running: Option<Vec<Sheet>>,
}

impl Accounts {
    /// Calls are numbered from `first_call`, so that none is taken for one of accounts that were lost.
    pub fn new(first_call: u64) -> Self {
        Self { last_call: first_call, ..Self::default() }
    }

    pub fn load(&mut self, sheet: &Sheet) -> Result<()> {
        self.counters.load(sheet)
    }

    pub fn take_unsaved(&mut self, now: Time) -> Unsaved {
        let mut additions = self.rows.take_unsaved(now);
        self.counters.take_unsaved(&mut additions, now);
        let running = std::mem::take(&mut self.have_calls_changed).then(|| {
            let mut due = Additions::default();
            self.calls.values().for_each(|call| call.add_due(&mut due));
            due.into_sheets()
        });
        Unsaved { additions: additions.into_sheets(), running }
    }

    pub(super) fn renewals(&mut self, with_released: bool, now: i64) -> Vec<Updates> {
        self.counters.renewals(with_released, now)
    }

    /// For a host that is stopping.
    pub(super) fn end_calls(&mut self, now: i64) {
        for (_, mut call) in self.calls.drain() {
            call.settle(&mut self.counters, &mut self.rows, false, None, now);
            self.have_calls_changed = true;
        }
    }

    fn begin(&mut self, call: Call) -> Progress {
        (self.last_call, self.have_calls_changed) = (self.last_call.wrapping_add(1), true);
        self.calls.entry(self.last_call).or_insert(call).progress(self.last_call)
    }

    pub(super) fn report<'a>(&mut self, report: &Report, sharing: &Sharing, now: i64) -> Answer<'a> {
        let mut answer = Answer::default();
        let Some(call) = self.calls.get_mut(&report.call) else {
            // Nothing more of it would be counted.
            answer.progress = Some(Progress::for_ended(report.call));
            return answer;
        };
        (call.usage, self.have_calls_changed) = (report.usage, true);
        if report.stage != Stage::Running {
            let has_failed = report.stage == Stage::Failed;
            let mut updates = (!matches!(sharing, Sharing::Alone)).then(Updates::default);
            answer.spent = call.settle(&mut self.counters, &mut self.rows, has_failed, updates.as_mut(), now);
            answer.updates = updates.and_then(Updates::unless_empty);
        } else if call.needs_top_up() && matches!(sharing, Sharing::Planning) {
            (answer.updates, answer.is_plan) = (call.plan_top_up(&self.counters), true);
        } else if call.needs_top_up() {
            call.top_up(&mut self.counters, sharing, now);
        }
        answer.progress = Some(call.progress(report.call));
        if matches!(report.stage, Stage::Ended | Stage::Failed) {
            self.calls.remove(&report.call);
        }
        answer
    }
}
