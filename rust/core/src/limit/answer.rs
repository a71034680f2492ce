//! What the ledger says, with the `RateLimit` headers of the IETF drafts and the model vendors' headers for tokens.

use super::accounts::{Progress, Spent, Updates};
use super::gauge::Gauge;
use super::{HeaderStyle, Rates};
use crate::base::digest::Digest;
use crate::base::time::{SECOND, format_duration};
use crate::http::refusal::{Reason, Refused};
use compact_str::{CompactString, ToCompactString, format_compact};
use smallvec::SmallVec;
use std::cmp::Reverse;

/// In seconds. The model vendors' clients would sleep through a longer one, or retry in vain.
const LONGEST_WAIT_FOR_A_RETRY: u64 = 60;

#[derive(Default)]
pub struct Answer<'a> {
    pub refused: Option<Refused>,
    /// For the reply, and the requests that they say are left.
    pub headers: SmallVec<[(&'static str, CompactString); 3]>,
    pub remaining: Option<u32>,
    /// For the reply too, in place of any that the upstream sends.
    pub token_headers: Vec<(&'static str, String)>,
    /// The names of the limits that are exceeded, and of those that had no room for the request's key.
    pub limited: Vec<&'a [u8]>,
    pub soft_limited: Vec<&'a [u8]>,
    pub overflowed: Vec<&'a [u8]>,
    /// Each limit whose number of keys has changed, and that number.
    pub key_counts: Vec<(Box<[u8]>, usize)>,
    /// The answer to a [`super::Screen`].
    pub verifiable: Option<Verifiable>,

    /// For the store that hosts share. If the answer `is_plan`, nothing is decided until the store has replied.
    pub updates: Option<Updates>,
    pub is_plan: bool,
    /// What a call has cost under its rates in tokens, for that store too.
    pub spent: Vec<Spent>,
    /// For whoever reads the reply to a call.
    pub progress: Option<Progress>,
}

/// Which of an address's credentials may cost a signature check.
pub enum Verifiable {
    Any,
    /// It is past `limit_failures`: only these fingerprints, which were verified before.
    Only(Vec<Digest>),
}

impl<'a> Answer<'a> {
    pub(super) fn to(rates: &Rates, gauges: &[Gauge<'a>]) -> Self {
        let mut answer = Self::default();
        for gauge in gauges.iter().filter(|gauge| !gauge.fits()) {
            if gauge.soft { &mut answer.soft_limited } else { &mut answer.limited }.push(gauge.name);
        }
        if let Some(gauge) = tightest(gauges.iter())
            && let Some(refusal) = gauge.refusal
        {
            answer.refused = Some(Refused { retry_after: Some(gauge.reset()), ..refusal.into() });
            if gauge.reset() > LONGEST_WAIT_FOR_A_RETRY || refusal.reason == Reason::QuotaExceeded {
                answer.headers.push(("X-Should-Retry", "false".into()));
            }
        }
        let style = rates.headers.unwrap_or_default();
        let of_requests = gauges.iter().filter(|gauge| !gauge.counts_tokens);
        // What would be left had the request passed says nothing of one that is refused.
        if let Some(gauge) = tightest(of_requests.clone()).filter(|gauge| answer.refused.is_none() || !gauge.fits())
            && rates.earlier_remaining.is_none_or(|earlier| gauge.remaining <= earlier.into())
        {
            answer.describe_requests(gauge, of_requests, style);
        }
        if let Some(gauge) = tightest(gauges.iter().filter(|gauge| gauge.counts_tokens))
            && style != HeaderStyle::Off
        {
            answer.token_headers = vec![
                ("X-Ratelimit-Limit-Tokens", gauge.size.to_string()),
                ("X-Ratelimit-Remaining-Tokens", gauge.remaining.to_string()),
                ("X-Ratelimit-Reset-Tokens", format_duration((gauge.reset() as i64).saturating_mul(SECOND))),
            ];
        }
        answer
    }

    fn describe_requests<'g>(&mut self, gauge: &Gauge, all: impl Iterator<Item = &'g Gauge<'g>>, style: HeaderStyle) {
        let (remaining, reset) = (gauge.remaining, gauge.reset());
        self.remaining = Some(remaining.try_into().unwrap_or(u32::MAX));
        match style {
            HeaderStyle::Off => {}
            HeaderStyle::Draft6 => {
                self.headers.push(("Ratelimit-Limit", gauge.size.to_compact_string()));
                self.headers.push(("Ratelimit-Remaining", remaining.to_compact_string()));
                self.headers.push(("Ratelimit-Reset", reset.to_compact_string()));
            }
            HeaderStyle::Draft10 => {
                let name = |gauge: &Gauge| String::from_utf8_lossy(gauge.name).into_owned();
                let policy = |gauge: &Gauge| {
                    // To the nearest second: the interval was rounded up.
                    let window = ((gauge.window + SECOND / 2) / SECOND).max(1);
                    format!("\"{}\";q={};w={window}", name(gauge), gauge.size)
                };
                let policies: Vec<String> = all.filter(|gauge| !gauge.soft).map(policy).collect();
                self.headers.push(("Ratelimit-Policy", policies.join(", ").into()));
                self.headers.push(("Ratelimit", format_compact!("\"{}\";r={remaining};t={reset}", name(gauge))));
            }
        }
    }
}

/// A hard limit that is exceeded, or else the one with the least left. Of two alike, it is the one with the longer wait.
fn tightest<'g, 'a>(gauges: impl Iterator<Item = &'g Gauge<'a>>) -> Option<&'g Gauge<'a>> {
    let order = |gauge: &&Gauge| (gauge.fits(), if gauge.fits() { gauge.remaining } else { 0 }, Reverse(gauge.reset()));
    gauges.filter(|gauge| !gauge.soft).min_by_key(order)
}
