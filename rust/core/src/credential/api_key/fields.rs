//! The fields of a key's entry. One that is not known here may be meant to end or narrow its key,
//! so it is a mistake.

use crate::base::json::{Claims, Json};
use crate::base::time::{Time, parse_date};
use std::borrow::Cow;

/// Other names for `expires`.
pub(super) const EXPIRIES: [&str; 3] = ["expires_at", "valid_until", "not_after"];
/// From these times a key counts as removed.
pub(super) const REVOCATIONS: [&str; 2] = ["revoked_at", "deleted_at"];
const SETTINGS: [&str; 10] =
    ["name", "scopes", "audience", "created", "expires", "limit", "models", "disabled", "is_active", "status"];
/// The operator's own.
const NOTES: [&str; 6] = ["meta", "note", "description", "comment", "owner", "email"];

/// The value at fault, and what is wrong with it.
pub(super) type Mistake<'a> = (Json<'a>, String);

/// In any case, and with or without `_`.
pub(super) fn is_field(written: &str, name: &str) -> bool {
    let letters =
        |text: &'_ str| text.bytes().filter(|&b| b != b'_').map(|b| b.to_ascii_lowercase()).collect::<Letters>();
    written == name || letters(written.trim()) == letters(name)
}

type Letters = smallvec::SmallVec<[u8; 16]>;

/// An entry's members that count, under the names that the manual gives them.
pub(super) struct Fields<'a>(smallvec::SmallVec<[(&'static str, Json<'a>); 8]>);

impl<'a> Fields<'a> {
    pub fn read(members: &Claims<'a>) -> Result<Self, Mistake<'a>> {
        let mut fields = Self(Default::default());
        for (written, value) in members.members() {
            let mut names = SETTINGS.into_iter().chain(EXPIRIES).chain(REVOCATIONS).chain(NOTES);
            let name =
                names.find(|name| is_field(written, name)).ok_or_else(|| (value, unknown(written, value, members)))?;
            if fields.written(name).is_some() {
                return Err((value, format!("{name} stands twice; keep one")));
            }
            if !NOTES.contains(&name) {
                fields.0.push((name, value));
            }
        }
        Ok(fields)
    }

    pub fn written(&self, name: &str) -> Option<Json<'a>> {
        self.0.iter().find(|(own, _)| *own == name).map(|&(_, value)| value)
    }

    /// Exports write `null` or `""` for what is not set.
    pub fn get(&self, name: &str) -> Option<Json<'a>> {
        self.written(name).filter(|value| !matches!(value.0, "null" | "\"\""))
    }

    pub fn text<T>(&self, name: &str, read: impl Fn(&str) -> Result<T, String>) -> Result<Option<T>, Mistake<'a>> {
        let Some(value) = self.get(name) else { return Ok(None) };
        let text = value.string().or_else(|| value.number().map(Cow::from)).filter(|text| !text.trim().is_empty());
        let read = text.ok_or("it must be text".to_owned()).and_then(|text| read(text.trim()));
        read.map(Some).map_err(|problem| (value, format!("{name}: {problem}")))
    }

    /// Whether `disabled`, `is_active` or `status` ends the key.
    pub fn is_switched_off(&self) -> Result<bool, Mistake<'a>> {
        let flag = |name: &str, value: Json<'a>| match value.scalar().map(|text| text.to_ascii_lowercase()).as_deref() {
            Some("true" | "1") => Ok(true),
            Some("false" | "0") => Ok(false),
            _ => Err((value, format!("{name}: give true or false"))),
        };
        let is_disabled = self.get("disabled").map_or(Ok(false), |value| flag("disabled", value))?;
        let is_active = self.written("is_active").map_or(Ok(true), |value| flag("is_active", value))?;
        let says_active = |status: Json| status.string().is_some_and(|text| text.trim().eq_ignore_ascii_case("active"));
        Ok(is_disabled || !is_active || !self.written("status").is_none_or(says_active))
    }

    /// The earliest of these fields' times. One that is no date counts as long past.
    pub fn earliest(&self, names: &[&str]) -> Time {
        let times = names.iter().filter_map(|name| self.get(name)).filter(|value| !is_never(*value));
        times.map(|value| read_time(value).unwrap_or(Time::EARLIEST)).min().unwrap_or(Time::NEVER)
    }

    /// One that is no date counts as before every deletion of a route.
    pub fn created(&self) -> Time {
        self.get("created").map_or(Time::EARLIEST, |value| read_time(value).unwrap_or(Time(0)).max(Time(0)))
    }
}

fn unknown(field: &str, value: Json, entry: &Claims) -> String {
    // In a file whose entries hold their keys in a field, the entries' names would become the keys.
    if ["key", "api_key", "secret", "token", "hash", "sha256"].iter().any(|name| is_field(field, name))
        && !matches!(value.0, "null" | "\"\"")
    {
        return "the key or its hash is the entry's own name, not a field of it".to_owned();
    }
    // Where entries are nested by mistake, this is a key, and no error may quote one.
    let has_name = |object: &Claims| object.members().any(|(written, _)| is_field(written, "name"));
    let looks_random = field.len() > 24 || field.bytes().filter(u8::is_ascii_digit).count() > 2;
    let may_be_key =
        looks_random || !has_name(entry) || Claims::parse(value.0.as_bytes()).is_some_and(|inner| has_name(&inner));
    let shown = if may_be_key { "of this name".to_owned() } else { format!("{field:?}") };
    format!(
        r#"Tidepool has no field {shown}; to end the key, write "disabled": true, and to keep the field for your own use, move it under "meta""#
    )
}

/// A time that was never set is the year 1 in Go, and the year 0 in MySQL.
fn is_never(value: Json) -> bool {
    let Some(text) = value.scalar().map(|text| text.trim().to_ascii_lowercase()) else { return false };
    matches!(&*text, "never" | "none" | "false" | "0" | "-1")
        || text.starts_with("0001-01-01")
        || text.starts_with("0000-00-00")
}

/// A date, the milliseconds since 1970 that JavaScript writes, or Python's seconds with a fraction.
fn read_time(value: Json) -> Option<Time> {
    let text = value.scalar()?;
    let is_number = |part: &str| part.bytes().all(|b| b.is_ascii_digit());
    let text = match text.split_once('.') {
        Some((whole, fraction)) if is_number(whole) && is_number(fraction) => whole,
        _ => &text,
    };
    let milliseconds = text.parse::<i64>().ok().filter(|_| text.len() == 13);
    milliseconds.map(|count| Time(count.saturating_mul(1_000_000))).or_else(|| parse_date(text).ok())
}
