//! Rates, and the arithmetic of GCRA. A bucket's *debt* is the time until it is full again.

use crate::base::time::{DAY, SECOND, parse_duration};

pub const MAX_COUNT: u32 = 1_000_000_000;
/// How many preflights an address may send for each request that a limit allows.
const PREFLIGHT_FACTOR: u32 = 10;
/// Below 2^53 nanoseconds, so that a store that counts in doubles gets the same answers.
const MAX_DEBT: i64 = 100 * DAY + SECOND;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Rate {
    /// What one request adds to the debt.
    interval: i64,
    burst: u32,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Cost {
    /// In requests, or whatever else the limit counts.
    pub amount: u32,
    /// The charge fits if there is any room at all. What goes past the burst stays owed until time
    /// has paid it off. Give this with every charge to the limit, since one without it forgives the excess.
    pub carries_debt: bool,
}

impl Cost {
    pub const ONE: Self = Self { amount: 1, carries_debt: false };
}

/// What a charge would do to a bucket.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Standing {
    /// The time until it fits.
    pub wait: i64,
    /// The debt, and the room that is left, once it is made.
    pub debt: i64,
    pub remaining: u32,
}

impl Standing {
    pub fn fits(&self) -> bool {
        self.wait == 0
    }
}

impl Rate {
    /// 600/m: how often an address may repeat attempts that `limit_failures` has counted.
    pub(super) const FOR_REPEATS: Self = Self { interval: SECOND / 10, burst: 600 };

    /// Reads `300/m` or `5/10s`. The burst defaults to the count.
    pub fn parse(rate: &str, burst: Option<u32>) -> Result<Self, String> {
        let unreadable = || format!("{rate:?} is not a rate; write it as 10/s, 300/m, 1000/h, 5000/d or 5/10s");
        let (count, period) = rate.split_once('/').ok_or_else(unreadable)?;
        let count: u64 = count.parse().map_err(|_| unreadable())?;
        let period = match period {
            "s" | "m" | "h" | "d" => parse_duration(&format!("1{period}")),
            _ => parse_duration(period),
        };
        let period = period.filter(|&period| period > 0).ok_or_else(unreadable)?;
        if !(1..=MAX_COUNT.into()).contains(&count) || count > period as u64 {
            return Err(format!("the count of {rate} must be from 1 to {MAX_COUNT}, and at most that in a second"));
        }
        if burst.is_some_and(|burst| !(1..=MAX_COUNT).contains(&burst)) {
            return Err(format!("burst must be from 1 to {MAX_COUNT}"));
        }
        // Rounded up, so that the rate is never exceeded.
        let interval = (period as u64).div_ceil(count) as i64;
        Self::new(interval, burst.unwrap_or(count as u32))
            .ok_or_else(|| "its bucket would take over 100 days to refill; shorten the period or lower burst".into())
    }

    pub fn new(interval: i64, burst: u32) -> Option<Self> {
        let window = interval.checked_mul(burst.into())?;
        (window > 0 && window <= MAX_DEBT).then_some(Self { interval, burst })
    }

    /// Ten times the rate and the burst, as far as either can be.
    pub fn for_preflights(self) -> Self {
        let interval = (self.interval / i64::from(PREFLIGHT_FACTOR)).max(1);
        let burst = self.burst.saturating_mul(PREFLIGHT_FACTOR).min(MAX_COUNT);
        Self::new(interval, burst).unwrap_or(self)
    }

    /// With `own` in place of the `count` that it was written with, and a burst in proportion.
    pub fn with_count(self, count: u64, own: u64) -> Self {
        let (count, own) = (u128::from(count.max(1)), u128::from(own.max(1)));
        let interval = (self.interval as u128 * count).div_ceil(own).min(MAX_DEBT as u128) as i64;
        let most = (MAX_DEBT / interval).min(MAX_COUNT.into()) as u128;
        Self { interval, burst: (u128::from(self.burst) * own / count).clamp(1, most) as u32 }
    }

    pub fn interval(self) -> i64 {
        self.interval
    }

    pub fn burst(self) -> u32 {
        self.burst
    }

    /// The debt of an empty bucket.
    pub fn window(self) -> i64 {
        self.interval * i64::from(self.burst)
    }

    pub fn most_debt(self, cost: Cost) -> i64 {
        if cost.carries_debt { MAX_DEBT } else { self.window() }
    }

    /// A debt that was run up at `interval`, under this rate: the requests used stay used.
    pub fn adopt(self, debt: i64, interval: i64, cost: Cost) -> i64 {
        if interval == self.interval || debt == 0 {
            return debt.min(self.most_debt(cost));
        }
        let used = (debt as u64).div_ceil(interval as u64) as i64;
        used.saturating_mul(self.interval).min(self.most_debt(cost))
    }

    pub fn standing(self, debt: i64, cost: Cost) -> Standing {
        let before = debt.clamp(0, self.most_debt(cost));
        let price = self.interval.saturating_mul(cost.amount.into());
        let room_needed = if cost.carries_debt { self.interval } else { price };
        let debt = before.saturating_add(price).min(self.most_debt(cost));
        Standing {
            wait: (before.saturating_add(room_needed) - self.window()).max(0),
            debt,
            remaining: ((self.window() - debt).max(0) / self.interval) as u32,
        }
    }
}
