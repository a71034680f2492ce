//! How a request stands under one rate or quota, whichever it is.

use super::{Charge, OVER_LIMIT, Standing};
use crate::base::time::SECOND;
use crate::http::refusal::Refusal;

#[derive(Debug, Clone, Copy)]
pub struct Gauge<'a> {
    pub name: &'a [u8],
    pub soft: bool,
    pub counts_tokens: bool,
    /// What it holds when it is full, and the nanoseconds in which it grants that much.
    pub size: u64,
    pub window: i64,
    /// What is left once the request has passed.
    pub remaining: u64,
    /// Set if it has no room.
    pub refusal: Option<Refusal>,
    /// The nanoseconds until it is full or, if it has no room, until it has.
    pub wait: i64,
}

impl<'a> Gauge<'a> {
    pub fn of_rate(charge: &Charge<'a>, standing: Standing) -> Self {
        Self {
            name: charge.name,
            soft: charge.soft,
            counts_tokens: false,
            size: charge.rate.burst().into(),
            window: charge.rate.window(),
            remaining: standing.remaining.into(),
            refusal: (!standing.fits()).then_some(OVER_LIMIT),
            wait: if standing.fits() { standing.debt } else { standing.wait },
        }
    }

    pub fn fits(&self) -> bool {
        self.refusal.is_none()
    }

    /// `wait` in seconds. Rounded up, so that a retry at that time passes.
    pub fn reset(&self) -> u64 {
        (self.wait.max(0) as u64).div_ceil(SECOND as u64).max(1)
    }
}
