//! The input is four bytes of burst, then a rate, a duration or a date.

#![no_main]

use tidepool_core::base::time::{Time, format_duration, parse_date, parse_duration};
use tidepool_core::limit::{Cost, Rate, Standing};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((burst, Ok(text))) = input.split_first_chunk().map(|(burst, text)| (burst, str::from_utf8(text))) else {
        return;
    };
    if let Some(duration @ 0..) = parse_duration(text) {
        assert_eq!(parse_duration(&format_duration(duration)), Some(duration));
    }
    if let Ok(time) = parse_date(text) {
        assert_eq!(Time::from_rfc3339(&time.to_string()), Some(time));
    }
    for burst in [None, Some(u32::from_le_bytes(*burst))] {
        if let Ok(rate) = Rate::parse(text, burst) {
            check(rate, text, burst);
        }
    }
});

fn check(rate: Rate, text: &str, burst: Option<u32>) {
    let (count, period) = text.split_once('/').unwrap();
    let count: i64 = count.parse().unwrap();
    let period = parse_duration(period).or_else(|| parse_duration(&format!("1{period}"))).unwrap();
    let (interval, burst) = (rate.interval(), burst.map_or(count, i64::from));
    let taken = |interval: i64| i128::from(interval) * i128::from(count);
    assert!(taken(interval - 1) < period.into() && taken(interval) >= period.into(), "as near the rate as can be");
    assert!(rate.window() < 1 << 53, "Redis counts in doubles");

    let (standing, debt) = (|debt| rate.standing(debt, Cost::ONE), burst * interval);
    assert_eq!(standing(0), Standing { wait: 0, remaining: burst as u32 - 1, debt: interval });
    assert_eq!(standing(debt - interval), Standing { wait: 0, remaining: 0, debt });
    assert_eq!(standing(debt), Standing { wait: interval, remaining: 0, debt });
    assert!(rate.standing(i64::MAX, Cost { amount: u32::MAX, carries_debt: true }).debt < 1 << 53);
}
