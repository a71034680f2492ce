//! Reading a key file. No error quotes a key, since errors go to logs.

use super::fields::{EXPIRIES, Fields, Mistake, REVOCATIONS};
use super::{AUDIENCE_END, ApiKey, KeyHash, Models};
use crate::base::error::{Error, Result};
use crate::base::json::{Claims, Json, each_member};
use crate::base::time::{Time, parse_date};
use crate::credential::jwt::MAX_TOKEN_BYTES;
use crate::credential::user::{check_user, is_usable_scope};
use crate::limit::Rate;
use sha2::{Digest, Sha256};
use std::borrow::Cow;
use std::collections::BTreeSet;

pub(super) const HASH_PREFIX: &str = "sha256:";
pub(super) const REPEATED: &str = "this key stands twice; keep one entry";

pub(super) struct Entry<'a> {
    /// The key or its hash, as the file has it.
    pub label: &'a str,
    pub json: Json<'a>,
    /// These two as they are written.
    pub created: Option<Cow<'a, str>>,
    pub limit: Option<Cow<'a, str>>,
    pub key: ApiKey,
    /// From when a field such as `revoked_at` ends it.
    pub revoked: Time,
}

/// One member of the file's object.
pub(super) struct Member<'a> {
    pub label: Cow<'a, str>,
    pub json: Json<'a>,
    /// The label and the value, byte for byte.
    pub written: &'a str,
}

/// Passes each entry to `visit`, and fails for any mistake.
pub(super) fn read(text: &str, mut visit: impl FnMut(Entry)) -> Result<()> {
    let (mut seen, mut first_mistake) = (BTreeSet::new(), None);
    // The rest is still read after a mistake, since broken JSON is the likelier cause.
    each_entry(text, |member| match entry(&member.label, member.json) {
        _ if first_mistake.is_some() => {}
        Ok(entry) if seen.insert(entry.key.hash) => visit(entry),
        Ok(_) => first_mistake = Some(at(text, member.json.0, REPEATED)),
        Err((value, problem)) => first_mistake = Some(at(text, value.0, &problem)),
    })?;
    first_mistake.map_or(Ok(()), Err)
}

/// Passes each member to `visit` as it is read, so that a large file is never held twice.
pub(super) fn each_entry<'a>(text: &'a str, mut visit: impl FnMut(Member<'a>)) -> Result<()> {
    match text.trim_start().as_bytes() {
        [] => return Err(Error::invalid("it is empty; for no keys at all, write {}")),
        [b'{', ..] => {}
        _ => return Err(at(text, text.trim_start(), "a key file is one JSON object, with a member for each key")),
    }
    let mut previous_end = 0;
    let read = each_member(text, |label, json| {
        let end = offset_in(text, json.0) + json.0.len();
        let written = text[previous_end..end].trim_start_matches(|c| c != '"');
        previous_end = end;
        visit(Member { label, json, written });
    });
    read.map_err(|error| Error::invalid(format!("not valid JSON: {error}")))
}

fn offset_in(text: &str, part: &str) -> usize {
    part.as_ptr().addr() - text.as_ptr().addr()
}

/// `part` is a slice of `text`.
pub(super) fn at(text: &str, part: &str, problem: &str) -> Error {
    let before = &text[..offset_in(text, part)];
    let column = before.chars().rev().take_while(|&c| c != '\n').count() + 1;
    Error::invalid(format!("line {} column {column}: {problem}", before.matches('\n').count() + 1))
}

pub(super) fn entry<'l, 'a: 'l>(label: &'l str, json: Json<'a>) -> std::result::Result<Entry<'l>, Mistake<'a>> {
    let whole = |problem: &str| (json, problem.to_owned());
    let members = Claims::parse(json.0.as_bytes())
        .ok_or_else(|| whole(r#"a key's entry is an object, such as {"name":"ci"}"#))?;
    let fields = Fields::read(&members)?;
    let name = fields.text("name", |name| Ok(check_user(name).map(|()| Box::from(name))?))?;
    let expires = fields.text("expires", |date| Ok(parse_date(date)?))?.unwrap_or(Time::NEVER);
    let other_expiry = fields.earliest(&EXPIRIES);
    let is_ended = fields.is_switched_off()? || other_expiry == Time::EARLIEST;
    let revoked = if is_ended { Time::EARLIEST } else { fields.earliest(&REVOCATIONS) };
    let key = ApiKey {
        hash: hash_of(label).map_err(whole)?,
        name: name.ok_or_else(|| whole("the key has no name; add one"))?,
        scopes: fields.get("scopes").map(scopes).transpose()?.unwrap_or_default(),
        audiences: fields.written("audience").map(audiences).transpose()?.unwrap_or_default(),
        created: fields.created(),
        expires: expires.min(other_expiry).min(revoked),
        rate: fields.text("limit", |rate| Rate::parse(rate, None))?,
        models: fields.get("models").map(Models::read).transpose()?,
    };
    let [created, limit] = ["created", "limit"].map(|name| fields.get(name).and_then(Json::scalar));
    Ok(Entry { label, json, created, limit, key, revoked })
}

/// An empty one is a caller's missing value, and must not come to mean every audience.
pub(super) fn audiences(value: Json) -> std::result::Result<Box<str>, Mistake> {
    let is_usable = |text: &Cow<str>| {
        !text.trim().is_empty()
            && !text.contains(char::is_control)
            && !text.contains("<name>")
            && !text.contains("<port>")
    };
    let ended = |one: Json| Some(format!("{}{AUDIENCE_END}", one.string().filter(is_usable)?));
    let all: Option<String> = value.elements().into_iter().map(ended).collect();
    let problem = r#"audience: give one as a token would have it, such as "svc:chat", or an array of them"#;
    all.filter(|all| !all.is_empty()).map(Box::from).ok_or((value, problem.to_owned()))
}

pub(super) fn scopes(value: Json) -> std::result::Result<Box<str>, Mistake> {
    let scopes = match value.string() {
        Some(text) => Some(text.split_whitespace().map(str::to_owned).collect()),
        None => value.elements().into_iter().map(|scope| Some(scope.string()?.trim().to_owned())).collect(),
    };
    let usable = scopes.filter(|scopes: &Vec<String>| scopes.iter().all(|scope| is_usable_scope(scope)));
    let problem = r#"scopes: list each apart, with no comma inside, as in ["read", "write"]"#;
    usable.map(|scopes| scopes.join(",").into()).ok_or((value, problem.to_owned()))
}

pub(super) fn hash_of(label: &str) -> std::result::Result<KeyHash, &'static str> {
    let key = label.trim();
    match key.split_at_checked(HASH_PREFIX.len()) {
        Some((prefix, digits)) if prefix.eq_ignore_ascii_case(HASH_PREFIX) => {
            from_hex(digits.trim_start()).ok_or("sha256: takes the 64 hex digits of the key's SHA-256")
        }
        _ if key.len() <= 73
            && key.get(key.len().saturating_sub(64)..).and_then(from_hex).is_some()
            && key.to_ascii_lowercase().starts_with("sha") =>
        {
            Err("a hash is written as sha256: and its digits")
        }
        _ if key.is_empty() || key.len() > MAX_TOKEN_BYTES || key.contains(char::is_control) => {
            Err("a key has 1 to 16384 bytes, and no control character")
        }
        _ => Ok(Sha256::digest(key).into()),
    }
}

pub(super) fn from_hex(digits: &str) -> Option<KeyHash> {
    hex::decode(digits).ok()?.try_into().ok()
}
