//! How long a remote key set is used before it is fetched again.

use super::{cut, header};
use crate::base::time::SECOND;

const SOONEST: i64 = 5;
/// A key that its issuer has withdrawn must stop working within this.
const LATEST: i64 = 3600;
const UNSTATED: i64 = 300;
/// Such a reply asks for a fetch per token, which no edge can afford.
const UNCACHEABLE: i64 = 30;

/// In nanoseconds, from the reply's `Cache-Control` and `Age`.
pub fn refresh_after(cache_control: &str, age: &str) -> i64 {
    let number = |text: &[u8]| str::from_utf8(text).ok()?.trim_matches(['"', ' ']).parse::<u32>().ok().map(i64::from);
    let directive = |wanted: &str| {
        let mut directives = header::entries(cache_control.as_bytes()).map(|entry| cut(entry, b'='));
        directives.find(|(name, _)| header::is(name.trim_ascii(), wanted)).map(|(_, value)| value)
    };
    let seconds = match directive("max-age").and_then(number) {
        Some(0) => UNCACHEABLE,
        stated if directive("no-store").or(directive("no-cache")).is_some() => {
            UNCACHEABLE.min(stated.unwrap_or(LATEST))
        }
        Some(stated) => stated - number(age.as_bytes()).unwrap_or(0),
        None => UNSTATED,
    };
    seconds.clamp(SOONEST, LATEST) * SECOND
}

/// In nanoseconds, for a failed fetch whose answer has asked for this many seconds.
pub fn retry_after(seconds: i64, has_keys: bool) -> i64 {
    // With no keys every token gets 503, which must not go on for an hour.
    seconds.clamp(0, if has_keys { LATEST } else { UNCACHEABLE }) * SECOND
}
