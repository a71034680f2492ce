//! A call to a model, from its admission to its end: its reservations are topped up, and then settled.

use super::counters::{CounterId, Counters, Reserved};
use super::rows::{Rows, add_row};
use super::sheet::{Additions, SheetName};
use super::update::{Change, Reply, Updates};
use super::{Estimate, Payer, Progress, Sharing};
use crate::base::digest::Digest;
use crate::limit::{Charge, Cost, Period, Rate};
use crate::llm::{SLICE, Usage};
use compact_str::CompactString;

pub(super) struct Call {
    day: Period,
    payer: Option<Payer>,
    draws: Vec<Draw>,
    /// As last reported, and the part of that which is charged.
    pub usage: Usage,
    settled: Option<Usage>,
    /// What its usage is until some of a reply has been read.
    unanswered: Usage,
    /// The output that its reservations cover, and how much of that it may send before it reports.
    reserved_output: u64,
    allowed_output: u64,
    /// The least that any of its allowances had free, when they were last looked at.
    free: u64,
    must_stop: bool,
}

/// What a call holds of one allowance in tokens.
pub(super) struct Draw {
    pub id: CounterId,
    pub source: Source,
    pub soft: bool,
    pub reserved: Reserved,
}

#[derive(Clone, Copy)]
pub(super) enum Source {
    /// With its amount.
    Quota(u64),
    Rate(Rate),
}

/// Tokens that a rate's bucket owes, whether or not it has room.
pub struct Spent {
    name: CompactString,
    key: Digest,
    rate: Rate,
    tokens: u64,
}

impl Spent {
    pub fn charge(&self) -> Charge<'_> {
        let cost = Cost { amount: self.tokens.try_into().unwrap_or(u32::MAX), carries_debt: true };
        Charge { soft: true, cost, ..Charge::new(self.name.as_bytes(), self.key, self.rate) }
    }
}

impl Call {
    pub fn new(day: Period, payer: Option<Payer>, draws: Vec<Draw>, estimate: Estimate, free: u64) -> Self {
        let tops_up = estimate.is_stream && draws.iter().any(|draw| !draw.soft);
        Self {
            day,
            payer,
            draws,
            usage: estimate.if_abandoned,
            settled: None,
            unanswered: estimate.if_abandoned,
            reserved_output: SLICE,
            allowed_output: if tops_up { SLICE } else { u64::MAX },
            free,
            must_stop: false,
        }
    }

    pub fn progress(&self, call: u64) -> Progress {
        let allowed_output = if self.must_stop { u64::MAX } else { self.allowed_output };
        Progress { call, allowed_output, is_settled: self.settled.is_some(), must_stop: self.must_stop }
    }

    pub fn needs_top_up(&self) -> bool {
        self.usage.output > self.allowed_output && !self.must_stop
    }

    /// For the shared store.
    pub fn plan_top_up(&self, counters: &Counters) -> Option<Updates> {
        let mut updates = Updates::default();
        for draw in self.draws.iter().filter(|draw| !draw.soft) {
            let change = Change { ceiling: self.ceiling(draw), is_top_up: true, ..Change::default() };
            updates.add(&draw.id, Change { firm: self.shortfall() as i64, ..change }, counters);
        }
        updates.unless_empty()
    }

    /// Reserves the next output, or stops the stream if a hard quota has none left.
    pub fn top_up(&mut self, counters: &mut Counters, sharing: &Sharing, now: i64) {
        let reply = Reply::read(if let Sharing::Replied(reply) = sharing { reply } else { &[] });
        let mut left = u64::MAX;
        for (index, draw) in self.draws.iter().filter(|draw| !draw.soft).enumerate() {
            let totals = counters.totals(&draw.id, reply.row(index), now);
            if let Some(ceiling) = self.ceiling(draw) {
                left = left.min(ceiling.saturating_sub(totals.used + totals.reserved.firm));
            }
        }
        if left == 0 {
            self.must_stop = true;
            return;
        }
        let (more, step) = (self.shortfall(), self.step());
        for draw in self.draws.iter_mut().filter(|draw| !draw.soft) {
            counters.reserve(&draw.id, Reserved { firm: more, tentative: 0 }, now);
            draw.reserved.firm += more;
        }
        self.reserved_output += more;
        self.allowed_output = self.usage.output + step.min(left.max(SLICE));
        self.free = left.saturating_sub(step);
    }

    /// Steps double while much is free, so that a long stream costs the shared store few calls.
    fn step(&self) -> u64 {
        self.usage.output.min(self.free / 4).max(SLICE)
    }

    fn shortfall(&self) -> u64 {
        (self.usage.output + self.step()).saturating_sub(self.reserved_output)
    }

    /// A rate has none, since it cuts no stream. A quota's is moved by what the call has reserved but not sent.
    fn ceiling(&self, draw: &Draw) -> Option<u64> {
        let Source::Quota(amount) = draw.source else { return None };
        Some(amount.saturating_add(self.reserved_output).saturating_sub(self.usage.output))
    }

    /// Charges what is not charged yet, and gives back the reservations. `updates` are for the shared store, if there is one.
    pub fn settle(
        &mut self,
        counters: &mut Counters,
        rows: &mut Rows,
        has_failed: bool,
        mut updates: Option<&mut Updates>,
        now: i64,
    ) -> Vec<Spent> {
        let (due, is_first) = (self.due(), self.settled.is_none());
        let tokens = due.input + due.output;
        if let Some(payer) = &mut self.payer {
            if is_first {
                rows.bound_model(self.day, payer, !has_failed && self.usage != self.unanswered);
            }
            add_row(&mut rows.unsaved, self.day, payer, is_first, due);
        }
        let mut spent = Vec::new();
        for draw in &mut self.draws {
            let reserved = std::mem::take(&mut draw.reserved);
            counters.release(&draw.id, reserved, now);
            match draw.source {
                _ if tokens == 0 => {}
                Source::Quota(_) => counters.spend(&draw.id, tokens),
                Source::Rate(rate) => spent.push(Spent { name: draw.id.name.clone(), key: draw.id.key, rate, tokens }),
            }
            if let Some(updates) = updates.as_mut().filter(|_| tokens > 0 || reserved != Reserved::default()) {
                updates.add(&draw.id, Change::releasing(reserved), counters);
            }
        }
        // Should more output follow, it is reserved from here on.
        self.reserved_output = self.usage.output;
        self.allowed_output = self.allowed_output.max(self.usage.output + SLICE);
        self.settled = Some(combine(self.settled.unwrap_or_default(), due, u64::saturating_add));
        spent
    }

    /// What settling now would add to the stored counts.
    pub fn add_due(&self, additions: &mut Additions) {
        let due = self.due();
        self.payer.iter().for_each(|payer| add_row(additions, self.day, payer, self.settled.is_none(), due));
        for draw in self.draws.iter().filter(|draw| matches!(draw.source, Source::Quota(_))) {
            additions.add(SheetName::Quotas(draw.id.period), draw.id.row(), &[(due.input + due.output) as i64, 0]);
        }
    }

    fn due(&self) -> Usage {
        combine(self.usage, self.settled.unwrap_or_default(), u64::saturating_sub)
    }
}

fn combine(a: Usage, b: Usage, by: fn(u64, u64) -> u64) -> Usage {
    Usage {
        input: by(a.input, b.input),
        cached: by(a.cached, b.cached),
        output: by(a.output, b.output),
        estimated: by(a.estimated, b.estimated),
    }
}
