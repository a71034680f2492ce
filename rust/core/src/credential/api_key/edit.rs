//! `caddy tidepool keys`. Entries that an edit does not concern stay as they were written.

use super::fields::{EXPIRIES, REVOCATIONS, is_field};
use super::file::{self, Entry, HASH_PREFIX};
use super::{KeyRandom, generate};
use crate::base::error::{Error, Result};
use crate::base::json::{Claims, Json};
use crate::base::text::decode_file;
use crate::base::time::{Time, parse_date, parse_duration};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

const MILLISECOND: i64 = 1_000_000;
/// Hosts refuse to read a larger file.
const MAX_FILE_BYTES: usize = 64 << 20;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct KeyEdit {
    action: Action,
    name: String,
    scopes: Option<Vec<String>>,
    audience: Option<Vec<String>>,
    /// A date, or a duration from now.
    expires: Option<String>,
    limit: Option<String>,
    models: Option<Vec<String>>,
    /// How long a rotated key stays good.
    #[serde(default)]
    grace: String,
    random: KeyRandom,
}

#[derive(Deserialize, Clone, Copy, PartialEq, Eq)]
#[serde(rename_all = "snake_case")]
enum Action {
    Add,
    Rotate,
    Revoke,
}

#[derive(Serialize)]
pub struct Edited {
    file: String,
    /// The new key, which the file holds only as a hash.
    key: Option<String>,
}

impl KeyEdit {
    pub fn apply(&self, document: &[u8], now: Time) -> Result<Edited> {
        let grace_ends = if self.action == Action::Rotate { grace_ends(&self.grace, now)? } else { now };
        let (mut lines, mut latest) = (Vec::new(), None);
        file::read(&decode_file(document)?, |entry| {
            let is_named = *entry.key.name == *self.name;
            if is_named {
                latest = Some((entry.json.0.to_owned(), entry.key.expires));
            }
            if is_named && self.action == Action::Rotate && entry.key.expires > grace_ends {
                let members = Claims::parse(entry.json.0.as_bytes());
                let members = members.iter().flat_map(Claims::members);
                lines.push(line(entry.label, &changed(members, &[("expires", json!(grace_ends.to_string()))])));
            } else if !is_named || self.action != Action::Revoke {
                lines.push(line(entry.label, entry.json.0));
            }
        })?;
        let model = match (self.action, latest) {
            (Action::Add, None) => Some(("{}".to_owned(), Time::NEVER)),
            (Action::Add, Some(_)) => {
                return Err(self.mistake("there is one already; rotate it, or choose another name"));
            }
            (_, None) => return Err(self.mistake("there is none in this file")),
            (Action::Rotate, latest) => latest,
            (Action::Revoke, _) => None,
        };
        let key = model.is_some().then(|| generate(&self.random));
        if let Some(((model, expires), key)) = model.zip(key.as_ref()) {
            lines.push(self.new_line(key, &model, expires, now)?);
        }
        let file = render(&lines)?;
        Ok(Edited { file, key })
    }

    fn new_line(&self, key: &str, model: &str, model_expires: Time, now: Time) -> Result<String> {
        let mut changes = vec![("name", json!(self.name))];
        changes.extend(self.scopes.as_ref().map(|scopes| ("scopes", json!(scopes))));
        changes.extend(self.audience.as_ref().map(|audience| ("audience", json!(audience))));
        // A rotated key keeps its age, or rotating the last tenant's would open the next one's workspace.
        if self.action == Action::Add {
            changes.push(("created", json!(Time(now.0 - now.0 % MILLISECOND).to_string())));
        }
        changes.extend(self.limit.as_ref().map(|limit| ("limit", json!(limit))));
        changes.extend(self.models.as_ref().map(|models| ("models", json!(models))));
        if let Some(text) = &self.expires {
            let expires = read_expiry(text, now)?;
            if expires <= now {
                return Err(Error::field("expires", "it is in the past"));
            }
            changes.push(("expires", json!(expires.to_string())));
        } else if model_expires <= now {
            return Err(self.mistake("it has expired; say when the new key does, with --expires"));
        }
        let fields = Claims::parse(model.as_bytes()).ok_or_else(|| self.mistake("its entry is no object"))?;
        // The old key's end goes into expires, where --expires can move it.
        let endings = || {
            ["disabled", "is_active", "status"]
                .into_iter()
                .filter(|_| model_expires <= now)
                .chain(EXPIRIES)
                .chain(REVOCATIONS)
        };
        let inherited = || fields.members().filter(|&(name, _)| !endings().any(|ending| is_field(name, ending)));
        if self.expires.is_none() && model_expires != Time::NEVER && inherited().count() < fields.members().count() {
            changes.push(("expires", json!(model_expires.to_string())));
        }
        let (label, json) =
            (format!("{HASH_PREFIX}{}", hex::encode(Sha256::digest(key))), changed(inherited(), &changes));
        let entry = file::entry(&label, Json(&json)).map_err(|(_, problem)| Error::invalid(problem))?;
        if *entry.key.name != *self.name {
            return Err(self.mistake("a name has no space at either end"));
        }
        Ok(line(&label, &json))
    }

    fn mistake(&self, problem: &str) -> Error {
        Error::invalid(format!("the key named {:?}: {problem}", self.name))
    }
}

/// A date, or a duration from now.
pub(super) fn read_expiry(text: &str, now: Time) -> Result<Time> {
    let from_now = parse_duration(text).map(|duration| now.plus(duration).whole_second());
    from_now.map_or_else(|| parse_date(text), Ok).map_err(|problem| Error::field("expires", problem))
}

pub(super) fn grace_ends(grace: &str, now: Time) -> Result<Time> {
    let grace = if grace == "0" { Some(0) } else { parse_duration(grace).filter(|&grace| grace >= 0) };
    Ok(now.plus(grace.ok_or_else(|| Error::field("grace", "give a duration, such as 24h or 0s"))?))
}

fn line(label: &str, json: &str) -> String {
    format!("  {}: {json}", json!(label))
}

/// A key on each line, or with no white space at all if only that fits the limit.
fn render(lines: &[String]) -> Result<String> {
    if lines.is_empty() {
        return Ok("{}\n".to_owned());
    }
    let mut file = format!("{{\n{}\n}}\n", lines.join(",\n"));
    if file.len() > MAX_FILE_BYTES {
        remove_white_space(&mut file);
    }
    if file.len() > MAX_FILE_BYTES {
        return Err(Error::invalid("this edit would take it over the limit of 64 MiB; revoke some keys first"));
    }
    Ok(file)
}

fn remove_white_space(json: &mut String) {
    let (mut in_string, mut is_escaped) = (false, false);
    json.retain(|c| {
        in_string ^= c == '"' && !is_escaped;
        is_escaped = c == '\\' && !is_escaped;
        in_string || !c.is_ascii_whitespace()
    });
}

/// The object with these members set. The others keep their place and their spelling.
fn changed<'n, 'v>(fields: impl Iterator<Item = (&'n str, Json<'v>)>, changes: &[(&str, Value)]) -> String {
    let fields: Vec<(&str, Json)> = fields.collect();
    let kept = fields.iter().map(|(own, value)| match changes.iter().find(|(name, _)| is_field(own, name)) {
        Some((_, value)) => format!("{}: {value}", json!(own)),
        None => format!("{}: {}", json!(own), value.0),
    });
    let added = changes.iter().filter(|(name, _)| !fields.iter().any(|(own, _)| is_field(own, name)));
    let members: Vec<String> = kept.chain(added.map(|(name, value)| format!("\"{name}\": {value}"))).collect();
    format!("{{{}}}", members.join(", "))
}

/// What may be shown of each key.
pub fn list(document: &[u8], now: Time) -> Result<Vec<Value>> {
    let mut listed = Vec::new();
    file::read(&decode_file(document)?, |entry: Entry| {
        let key = &entry.key;
        listed.push(json!({
            "id": key.id(),
            "name": key.name,
            "scopes": key.scopes.split_terminator(',').collect::<Vec<_>>(),
            "audience": key.audiences().collect::<Vec<_>>(),
            "created": entry.created,
            "expires": (key.expires != Time::NEVER && key.expires != Time::EARLIEST).then(|| key.expires.to_string()),
            "expired": key.expires <= now,
            "limit": entry.limit,
            "models": key.models.as_ref().map(|models| models.iter().collect::<Vec<_>>()),
        }));
    })?;
    Ok(listed)
}
