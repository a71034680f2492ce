//! The parameters of `GET /usage`.

use super::sheet::{SheetName, USAGE_LASTS};
use crate::base::error::{Error, Result};
use crate::base::time::{DAY, Time};
use crate::limit::{Period, Span};
use jiff::civil::{Date, date};
use serde::{Deserialize, Serialize};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct UsageQuery {
    from: Option<String>,
    to: Option<String>,
    pub caller: Option<String>,
    format: Option<String>,
}

/// What the host is to read.
#[derive(Serialize)]
pub struct Export {
    sheets: Vec<String>,
    /// What the names of the wanted rows start with.
    prefix: String,
    is_csv: bool,
}

impl UsageQuery {
    pub fn plan(&self, now: Time) -> Result<Export> {
        let (from, to) = (day("from", self.from.as_deref())?, day("to", self.to.as_deref())?);
        if to < from {
            return Err(Error::field("to", format!("{to} is before from, {from}; swap them")));
        }
        let is_csv = match self.format.as_deref() {
            None | Some("json") => false,
            Some("csv") => true,
            Some(other) => return Err(Error::field("format", format!("{other:?} is unknown; use json or csv"))),
        };
        // Another node's clock may be past midnight already.
        let (today, number) = (now.0 / DAY, |day: Date| day.duration_since(date(1970, 1, 1)).as_hours() / 24);
        let days = number(from).max(today - USAGE_LASTS / DAY)..=number(to).min(today + 1);
        let days = days.map(|day| Period::at(Span::Day, Time(day.saturating_mul(DAY))));
        Ok(Export {
            sheets: days.map(|day| SheetName::Usage(day).to_string()).collect(),
            prefix: self.caller.as_ref().map(|caller| format!("{caller}\0")).unwrap_or_default(),
            is_csv,
        })
    }
}

fn day(field: &str, text: Option<&str>) -> Result<Date> {
    let text = text.ok_or_else(|| Error::field(field, "it is missing; give a day, such as 2027-01-31"))?;
    let day = text.parse().ok().filter(|day: &Date| day.to_string() == text);
    day.ok_or_else(|| Error::field(field, format!("{text:?} is no day; write it as 2027-01-31")))
}
