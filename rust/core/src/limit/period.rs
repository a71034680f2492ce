//! Calendar days and months, in UTC.

use crate::base::time::{DAY, Time};
use jiff::Timestamp;
use jiff::civil::Date;
use jiff::tz::Offset;
use serde::{Deserialize, Serialize};
use std::fmt;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Span {
    Day,
    Month,
}

/// One day, or one month.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Period {
    span: Span,
    starts: Time,
}

impl Period {
    pub fn at(span: Span, time: Time) -> Self {
        let days_gone = match span {
            Span::Day => 0,
            Span::Month => i64::from(date_of(time).day()) - 1,
        };
        Self { span, starts: Time((time.0.div_euclid(DAY) - days_gone).saturating_mul(DAY)) }
    }

    /// Reads `2027-01-31` or `2027-01`, and no other spelling.
    pub fn parse(text: &str) -> Option<Self> {
        let (span, day) = if text.len() == "2027-01".len() { (Span::Month, "-01") } else { (Span::Day, "") };
        let period = Self::at(span, Time::from_rfc3339(&format!("{text}{day}T00:00:00Z"))?);
        (period.to_string() == text).then_some(period)
    }

    pub fn ends(self) -> Time {
        self.starts.plus(self.length())
    }

    pub fn length(self) -> i64 {
        match self.span {
            Span::Day => DAY,
            Span::Month => i64::from(date_of(self.starts).days_in_month()) * DAY,
        }
    }
}

impl fmt::Display for Period {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let date = date_of(self.starts);
        match self.span {
            Span::Day => date.fmt(f),
            Span::Month => write!(f, "{:04}-{:02}", date.year(), date.month()),
        }
    }
}

fn date_of(time: Time) -> Date {
    // Every `Time` is within a timestamp's range.
    Offset::UTC.to_datetime(Timestamp::from_second(time.seconds()).unwrap_or_default()).date()
}
