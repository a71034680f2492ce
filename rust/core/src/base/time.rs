//! Instants and durations, both in nanoseconds.

use jiff::civil::{Date, DateTime};
use jiff::tz::Offset;
use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};
use std::fmt;

pub const SECOND: i64 = 1_000_000_000;
pub const DAY: i64 = 86_400 * SECOND;

/// Nanoseconds since the Unix epoch. It saturates in 2262, which stands for "never".
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Time(pub i64);

impl Time {
    pub const NEVER: Self = Self(i64::MAX);
    pub const EARLIEST: Self = Self(i64::MIN);

    pub const fn from_seconds(seconds: i64) -> Self {
        Self(seconds.saturating_mul(SECOND))
    }

    /// Reads a JSON number of seconds, which may have a fraction or an exponent.
    pub fn from_json_number(number: &str) -> Option<Self> {
        if let Ok(seconds) = number.parse() {
            return Some(Self::from_seconds(seconds));
        }
        let seconds: f64 = number.parse().ok()?;
        let whole = seconds.floor();
        Some(Self::from_seconds(whole as i64).plus(((seconds - whole) * 1e9) as i64))
    }

    pub fn from_rfc3339(text: &str) -> Option<Self> {
        text.parse().ok().map(Self::from_timestamp)
    }

    pub fn from_timestamp(timestamp: Timestamp) -> Self {
        Self(timestamp.as_nanosecond().clamp(i64::MIN.into(), i64::MAX.into()) as i64)
    }

    pub fn seconds(self) -> i64 {
        self.0.div_euclid(SECOND)
    }

    pub fn whole_second(self) -> Self {
        Self::from_seconds(self.seconds())
    }

    pub fn plus(self, nanoseconds: i64) -> Self {
        Self(self.0.saturating_add(nanoseconds))
    }
}

/// RFC 3339, in UTC.
impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Timestamp::from_nanosecond(self.0.into()).map_err(|_| fmt::Error)?.fmt(f)
    }
}

/// Reads a duration as Caddy spells it, such as `1m30s`, `1.5h` or `2d12h`.
pub fn parse_duration(text: &str) -> Option<i64> {
    let (days, rest) = match text.split_once('d') {
        Some((days, rest)) if days.bytes().all(|b| b.is_ascii_digit() || b == b'.') => {
            ((days.parse::<f64>().ok()? * DAY as f64) as i64, rest)
        }
        _ if text.is_empty() => return None,
        _ => (0, text),
    };
    let rest = if rest.is_empty() { SignedDuration::ZERO } else { rest.parse().ok()? };
    days.checked_add(rest.as_nanos().try_into().ok()?)
}

pub fn format_duration(nanoseconds: i64) -> String {
    format!("{:#}", SignedDuration::from_nanos(nanoseconds)).replace(' ', "")
}

/// Reads a date or time as people write it. With no zone it is in UTC, and a date is its first instant.
pub fn parse_date(text: &str) -> Result<Time, &'static str> {
    const SPELLINGS: &[&str] = &[
        "%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y", "%d-%b-%Y",
        "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y",
    ];
    const UNREADABLE: &str = "it is no date; write it as 2027-01-31 or 2027-01-31T12:00:00Z";
    let text = text.trim();
    let in_utc = |time: DateTime| Offset::UTC.to_timestamp(time).ok().map(Time::from_timestamp);
    let civil = text.trim_end_matches(" UTC").parse().ok().and_then(in_utc);
    let unix = || text.parse().ok().filter(|_| text.len() == 10).map(Time::from_seconds);
    if let Some(time) = Time::from_rfc3339(text).or(civil).or_else(unix) {
        return Ok(time);
    }
    let text = text.replace(", ", " ");
    let read = |spelling: &&str| Date::strptime(spelling, &text).ok().filter(|date| date.year() >= 1970);
    let mut dates = SPELLINGS.iter().filter_map(read);
    let date = dates.next().ok_or(UNREADABLE)?;
    if dates.any(|other| other != date) {
        return Err("its day and month could be either way round; write it as 2027-01-31");
    }
    in_utc(date.into()).ok_or(UNREADABLE)
}
