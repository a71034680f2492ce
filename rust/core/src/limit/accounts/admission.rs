//! Whether a request's allowances have room for it, and what it then takes of them.

use super::call::{Call, Draw, Source};
use super::counters::{CounterId, Reserved, Totals};
use super::rows::add_row;
use super::update::{Change, Reply, Updates};
use super::{Accounts, Allowance, Bill, Context, Estimate, Progress, Sharing, Size};
use crate::base::time::SECOND;
use crate::http::refusal::{Reason, Refusal};
use crate::limit::gauge::Gauge;
use crate::limit::{Charge, Period, Span};
use crate::llm::{SLICE, Usage};

const QUOTA_EXCEEDED: Refusal =
    Reason::QuotaExceeded.because("the quota is used up; it is renewed when Retry-After says");
const ALL_RESERVED: Refusal =
    Reason::RateLimited.because("running calls have reserved the tokens that are left; retry, and set max_tokens");

/// One of a bill's allowances, as it stands now.
pub struct Assessed<'a> {
    pub(crate) gauge: Gauge<'a>,
    pub is_overflow: bool,
    id: CounterId,
    /// `None` for a quota of requests.
    source: Option<Source>,
    /// What the request asks for, and what it would get.
    wanted: Change,
    granted: Reserved,
    /// What would then be neither used nor reserved.
    free: u64,
}

impl Accounts {
    /// `rates` are the request's, with how their buckets stand. It charges nothing.
    pub(crate) fn assess<'a>(
        &mut self,
        bill: &Bill<'a>,
        rates: &[(Charge, Gauge<'a>)],
        context: &Context,
        now: i64,
    ) -> Option<Vec<Assessed<'a>>> {
        let assess = |(index, allowance): (usize, &Allowance<'a>)| {
            let (mut id, gauge, source) = open(allowance, bill, rates)?;
            let is_rate = matches!(source, Some(Source::Rate(_)));
            if !is_rate {
                id.key = self.counters.place(&id, context.max_keys);
            }
            let totals = match &context.sharing {
                Sharing::Alone => self.counters.totals(&id, None, now),
                Sharing::Planning => self.counters.certain_totals(&id, now),
                Sharing::Replied(reply) => self.counters.totals(&id, Reply::read(reply).row(index), now),
            };
            let wanted = wanted(&gauge, bill.call.unwrap_or_default());
            let (gauge, granted, free) = weigh(gauge, wanted, totals, bill.call.unwrap_or_default().input);
            Some(Assessed { gauge, is_overflow: id.key != allowance.key, id, source, wanted, granted, free })
        };
        bill.allowances.iter().enumerate().map(assess).collect()
    }

    /// For the shared store, which decides as [`Self::assess`] then does by its reply.
    pub(crate) fn plan(&self, assessed: &[Assessed]) -> Option<Updates> {
        let mut updates = Updates::default();
        assessed.iter().for_each(|one| updates.add(&one.id, one.wanted, &self.counters));
        updates.unless_empty()
    }

    /// Takes back what the shared store has granted to a request that is refused all the same.
    pub(crate) fn undo(&self, assessed: &[Assessed], context: &Context) -> Option<Updates> {
        let mut updates = Updates::default();
        if matches!(&context.sharing, Sharing::Replied(reply) if Reply::read(reply).were_made) {
            for one in assessed {
                updates.add(
                    &one.id,
                    Change { used: -one.wanted.used, ..Change::releasing(one.granted) },
                    &self.counters,
                );
            }
        }
        updates.unless_empty()
    }

    /// For a request that has passed. A call runs until it is reported to have ended.
    pub(crate) fn admit(&mut self, bill: &Bill, assessed: Vec<Assessed>, now: i64) -> Option<Progress> {
        let day = Period::at(Span::Day, bill.began);
        let free = assessed.iter().filter(|one| one.source.is_some()).map(|one| one.free).min().unwrap_or(u64::MAX);
        let mut draws = Vec::new();
        for Assessed { id, source, wanted, granted, gauge, .. } in assessed {
            self.counters.spend(&id, wanted.used as u64);
            if let Some(source) = source {
                self.counters.reserve(&id, granted, now);
                draws.push(Draw { id, source, soft: gauge.soft, reserved: granted });
            }
        }
        let Some(estimate) = bill.call else {
            bill.payer.iter().for_each(|payer| add_row(&mut self.rows.unsaved, day, payer, true, Usage::default()));
            return None;
        };
        Some(self.begin(Call::new(day, bill.payer.clone(), draws, estimate, free)))
    }
}

/// An allowance's counter, and how it would stand if nothing were used or reserved.
fn open<'a>(
    allowance: &Allowance<'a>,
    bill: &Bill,
    rates: &[(Charge, Gauge<'a>)],
) -> Option<(CounterId, Gauge<'a>, Option<Source>)> {
    let id = |span| CounterId { period: Period::at(span, bill.began), name: allowance.name.into(), key: allowance.key };
    let quota = |amount, span, source: Option<Source>| {
        let id = id(span);
        let gauge = Gauge {
            name: allowance.name.as_bytes(),
            soft: allowance.soft,
            counts_tokens: source.is_some(),
            size: amount,
            window: id.period.length(),
            remaining: amount,
            refusal: None,
            wait: id.period.ends().0.saturating_sub(bill.began.0),
        };
        (id, gauge, source)
    };
    Some(match allowance.size {
        Size::Requests(amount, span) => quota(amount, span, None),
        Size::Tokens(amount, span) => quota(amount, span, Some(Source::Quota(amount))),
        Size::TokenRate(index) => {
            let (charge, gauge) = rates.get(usize::from(index))?;
            // Its bucket has what is used. Only its reservations are kept here, beside the month's.
            (id(Span::Month), Gauge { counts_tokens: true, ..*gauge }, Some(Source::Rate(charge.rate)))
        }
    })
}

fn wanted(gauge: &Gauge, call: Estimate) -> Change {
    let nothing = Change { ceiling: (!gauge.soft).then_some(gauge.remaining), ..Change::default() };
    let count = |tokens: u64| tokens.min(gauge.size) as i64;
    match call {
        _ if !gauge.counts_tokens => Change { used: 1, ..nothing },
        // It refuses nobody, so there is nothing to keep from others.
        _ if gauge.soft => nothing,
        Estimate { is_stream: true, input, .. } => Change { firm: count(input) + SLICE as i64, ..nothing },
        Estimate { input, largest_output, .. } => {
            Change { firm: count(input), tentative: count(largest_output.unwrap_or(u64::MAX)), ..nothing }
        }
    }
}

/// The one place where an allowance admits. Returns how it stands, what it grants, and what is then free.
fn weigh(mut gauge: Gauge, wanted: Change, totals: Totals, input: u64) -> (Gauge, Reserved, u64) {
    let unused = gauge.remaining.saturating_sub(totals.used);
    let left = unused.saturating_sub(totals.reserved.firm + totals.reserved.tentative);
    if unused == 0 {
        gauge.refusal.get_or_insert(QUOTA_EXCEEDED);
    } else if left == 0 {
        (gauge.refusal, gauge.wait) = (Some(ALL_RESERVED), SECOND);
    }
    let own_cost = if gauge.counts_tokens { input } else { 1 };
    gauge.remaining = if left == 0 { 0 } else { (unused - totals.reserved.firm).saturating_sub(own_cost) };
    let beyond_firm = left.saturating_sub(wanted.firm as u64);
    let granted = Reserved { firm: wanted.firm as u64, tentative: beyond_firm.min(wanted.tentative as u64) };
    (gauge, granted, if gauge.soft { u64::MAX } else { beyond_firm - granted.tentative })
}
