//! What the ledger says, with the `RateLimit` headers of the IETF drafts.

use super::{Charge, HeaderStyle, OVER_LIMIT, Rates, Standing};
use crate::base::digest::Digest;
use crate::base::time::SECOND;
use crate::http::refusal::Refused;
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
    /// The names of the limits that are exceeded, and of those that had no room for the request's key.
    pub limited: Vec<&'a [u8]>,
    pub soft_limited: Vec<&'a [u8]>,
    pub overflowed: Vec<&'a [u8]>,
    /// Each limit whose number of keys has changed, and that number.
    pub key_counts: Vec<(Box<[u8]>, usize)>,
    /// The answer to a [`super::Screen`].
    pub verifiable: Option<Verifiable>,
}

/// Which of an address's credentials may cost a signature check.
pub enum Verifiable {
    Any,
    /// It is past `limit_failures`: only these fingerprints, which were verified before.
    Only(Vec<Digest>),
}

impl<'a> Answer<'a> {
    pub(super) fn to(rates: &Rates<'a>, standings: &[Standing]) -> Self {
        let mut answer = Self::default();
        let all = || rates.charges.iter().zip(standings);
        for (charge, _) in all().filter(|(_, standing)| !standing.fits()) {
            if charge.soft { &mut answer.soft_limited } else { &mut answer.limited }.push(charge.name);
        }
        // The headers describe a hard limit that is exceeded, or else the one with the fewest requests
        // left. Of two alike, it is the one with the longer wait.
        let hard = all().filter(|(charge, _)| !charge.soft);
        let Some((charge, tightest)) = hard.min_by_key(|(_, own)| (own.fits(), own.remaining, Reverse(reset(own))))
        else {
            return answer;
        };
        if !tightest.fits() {
            answer.refused = Some(Refused { retry_after: Some(reset(tightest)), ..OVER_LIMIT.into() });
            if reset(tightest) > LONGEST_WAIT_FOR_A_RETRY {
                answer.headers.push(("X-Should-Retry", "false".into()));
            }
        }
        if rates.earlier_remaining.is_none_or(|earlier| tightest.remaining <= earlier) {
            answer.describe(charge, tightest, rates);
        }
        answer
    }

    fn describe(&mut self, charge: &Charge, standing: &Standing, rates: &Rates) {
        let (remaining, reset) = (standing.remaining, reset(standing));
        self.remaining = Some(remaining);
        match rates.headers.unwrap_or_default() {
            HeaderStyle::Off => {}
            HeaderStyle::Draft6 => {
                self.headers.push(("Ratelimit-Limit", charge.quota.burst().to_compact_string()));
                self.headers.push(("Ratelimit-Remaining", remaining.to_compact_string()));
                self.headers.push(("Ratelimit-Reset", reset.to_compact_string()));
            }
            HeaderStyle::Draft10 => {
                let name = |charge: &Charge| String::from_utf8_lossy(charge.name).into_owned();
                let policy = |charge: &Charge| {
                    // To the nearest second: the interval was rounded up.
                    let window = ((charge.quota.window() + SECOND / 2) / SECOND).max(1);
                    format!("\"{}\";q={};w={window}", name(charge), charge.quota.burst())
                };
                let policies: Vec<String> = rates.charges.iter().filter(|charge| !charge.soft).map(policy).collect();
                self.headers.push(("Ratelimit-Policy", policies.join(", ").into()));
                self.headers.push(("Ratelimit", format_compact!("\"{}\";r={remaining};t={reset}", name(charge))));
            }
        }
    }
}

/// The seconds until the bucket is full or, if it has no room, until it has. Rounded up, so that a
/// retry at that time passes.
fn reset(standing: &Standing) -> u64 {
    let nanoseconds = if standing.fits() { standing.debt } else { standing.wait };
    (nanoseconds as u64).div_ceil(SECOND as u64).max(1)
}
