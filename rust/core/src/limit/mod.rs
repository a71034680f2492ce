//! Limits and quotas. By its [`Rule`]s, a gate turns a request into [`Charge`]s, [`Slot`]s and a
//! [`accounts::Bill`], and the host's one [`Ledger`] answers them.

pub mod accounts;
mod answer;
mod gauge;
mod ledger;
mod period;
mod rate;
mod rule;
mod slots;
mod style;
mod table;
mod task;

pub use answer::{Answer, Verifiable};
pub use ledger::Ledger;
pub use period::{Period, Span};
pub use rate::{Cost, Rate, Standing};
pub use rule::{Caller, Cap, OwnAmount, Rule, RuleSpec, address_key};
pub use slots::{Slot, SlotAction};
pub use style::HeaderStyle;
pub use task::{Charge, Rates, Screen, Task};

use crate::http::refusal::{Reason, Refusal};

pub(crate) const OVER_LIMIT: Refusal =
    Reason::RateLimited.because("too many requests; wait as long as Retry-After says");
