//! Limits. A gate turns a request into [`Charge`]s and [`Slot`]s by its [`Rule`]s, and the host's
//! one [`Ledger`] answers them.

mod answer;
mod ledger;
mod quota;
mod rule;
mod slots;
mod style;
mod table;
mod task;

pub use answer::{Answer, Verifiable};
pub use ledger::Ledger;
pub use quota::{Cost, Quota, Standing};
pub use rule::{Caller, Rule, RuleSpec, address_key};
pub use slots::{Slot, SlotAction};
pub use style::HeaderStyle;
pub use task::{Charge, Rates, Screen, Task};

use crate::http::refusal::{Reason, Refusal};

pub(crate) const OVER_LIMIT: Refusal =
    Reason::RateLimited.because("too many requests; wait as long as Retry-After says");
