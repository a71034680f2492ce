//! Plans the API's calls that make, change, rotate and end a key.

use super::StoredKeys;
use super::body::Body;
use super::record::{END_PREFIX, KEY_PREFIX, KeyEnd, KeyId, StoredKey};
use crate::base::error::{Error, Result};
use crate::base::record::{Plan, Record};
use crate::base::text::parse_body;
use crate::base::time::Time;
use crate::credential::api_key::{KeyHash, edit};
use serde::Deserialize;
use sha2::{Digest, Sha256};
use std::collections::BTreeSet;

const MAX_KEYS: usize = 200_000;
/// A deletion reaches through this many rotations that it did not know of.
const MAX_PREDECESSORS: usize = 8;
const DEFAULT_GRACE: &str = "24h";

/// `key` is the text of the new key, and `own` has the host's record of the key in question, if there is one.
#[derive(Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub enum KeyChange {
    Create { key: String },
    Patch { own: Vec<Record> },
    Rotate { own: Vec<Record>, key: String },
    Delete { id: String },
}

impl StoredKeys {
    /// The plan's `name` is the id of the key that the answer is about. A new key is dated `created`.
    pub fn plan(&self, change: &KeyChange, body: &[u8], created: Time, now: Time) -> Result<Plan> {
        match change {
            KeyChange::Create { key } => self.create(key, &parse_body(body)?, created, now),
            KeyChange::Patch { own } => self.patch(own, &parse_body(body)?, now),
            KeyChange::Rotate { own, key } if matches!(body.trim_ascii(), b"" | b"null") => {
                self.rotate(own, key, &Body::default(), now)
            }
            KeyChange::Rotate { own, key } => self.rotate(own, key, &parse_body(body)?, now),
            KeyChange::Delete { id } => self.delete(KeyId::parse(id).ok_or_else(no_such_key)?, now),
        }
    }

    fn create(&self, text: &str, body: &Body, created: Time, now: Time) -> Result<Plan> {
        refuse_grace(body)?;
        let blank = StoredKey {
            hash: String::new(),
            name: body.name()?,
            audience: Vec::new(),
            scopes: Vec::new(),
            created,
            expires: None,
            limit: None,
            models: None,
            meta: None,
            grace_ends: None,
            rotated: None,
            predecessors: Vec::new(),
            changed: false,
        };
        if !body.audience.is_given() {
            return Err(Error::field("audience", r#"say where the key passes, as a token would, such as "svc:chat""#));
        }
        self.add(text, blank, body, now)
    }

    fn add(&self, text: &str, mut key: StoredKey, body: &Body, now: Time) -> Result<Plan> {
        body.apply_to(&mut key, now)?;
        if key.expires.is_some_and(|expires| expires <= now) {
            return Err(Error::field("expires", "it is in the past"));
        }
        if self.read().keys.len() >= MAX_KEYS {
            return Err(conflict(format!(
                "{MAX_KEYS} keys are stored, which is the limit; delete some, such as expired ones"
            )));
        }
        let hash: KeyHash = Sha256::digest(text).into();
        if !self.is_unheard_of(&hash) {
            return Err(conflict("the new key's id is taken; try again"));
        }
        let id = KeyId::of(&hash);
        let record = Record::new(id.under(KEY_PREFIX), None, Some(&StoredKey { hash: hex::encode(hash), ..key }), now)?;
        Ok(Plan { records: vec![record], status: 201, name: id.to_string(), ..Plan::default() })
    }

    fn patch(&self, own: &[Record], body: &Body, now: Time) -> Result<Plan> {
        let (id, stamp, mut key) = self.to_change(own, body)?;
        refuse_grace(body)?;
        body.apply_to(&mut key, now)?;
        let record = Record::new(id.under(KEY_PREFIX), Some(stamp), Some(&key), now)?;
        // It may narrow the key, and it adds no record.
        Ok(Plan { records: vec![record], status: 200, name: id.to_string(), is_urgent: true, ..Plan::default() })
    }

    /// The new key keeps the old one's age, or rotating the last tenant's would open the next one's workspace.
    fn rotate(&self, own: &[Record], text: &str, body: &Body, now: Time) -> Result<Plan> {
        let (id, stamp, mut old) = self.to_change(own, body)?;
        let grace_ends = edit::grace_ends(body.grace.text("grace")?.as_deref().unwrap_or(DEFAULT_GRACE), now)?;
        if old.ends().is_some_and(|end| end <= now) && !body.sets_expiry() {
            return Err(conflict("the key has expired; say when the new one does, with expires"));
        }
        let new = StoredKey {
            grace_ends: None,
            rotated: Some(now.max(old.rotated.unwrap_or(old.created).plus(1))),
            predecessors: [id].into_iter().chain(old.predecessors.iter().copied()).take(MAX_PREDECESSORS).collect(),
            changed: false,
            ..old.clone()
        };
        let mut plan = self.add(text, new, body, now)?;
        old.grace_ends = Some(old.grace_ends.map_or(grace_ends, |earlier| earlier.min(grace_ends)));
        plan.records.push(Record::new(id.under(KEY_PREFIX), Some(stamp), Some(&old), now)?);
        Ok(plan)
    }

    fn delete(&self, id: KeyId, now: Time) -> Result<Plan> {
        let index = self.read();
        let stamp = index.keys.get(&id).ok_or_else(no_such_key)?.stamp;
        let rotations = index.keys.iter().flat_map(|(&own, entry)| entry.rotations(own));
        let successors: BTreeSet<KeyId> = rotations.filter(|&(old, _)| old == id).map(|(_, new)| new).collect();
        let end = KeyEnd { at: now, successors: successors.into_iter().collect() };
        let records = vec![
            Record::new(format!("{END_PREFIX}{id}/{}", now.0), None, Some(&end), now)?,
            Record::deletion(id.under(KEY_PREFIX), Some(stamp), now),
        ];
        Ok(Plan { records, status: 204, name: id.to_string(), is_urgent: true, ..Plan::default() })
    }

    /// The key, with its id and its record's stamp.
    fn to_change(&self, own: &[Record], body: &Body) -> Result<(KeyId, i64, StoredKey)> {
        let record = own.first().ok_or_else(no_such_key)?;
        let (id, key) = self.standing_in(record)?.ok_or_else(no_such_key)?;
        if body.name.is_given() {
            return Err(Error::field("name", "a key keeps its name; make a new key for another"));
        }
        Ok((id, record.stamp, StoredKey { changed: true, ..key }))
    }
}

fn refuse_grace(body: &Body) -> Result<()> {
    if body.grace.is_given() { Err(Error::field("grace", "only a rotation takes it; leave it out")) } else { Ok(()) }
}

/// It does not repeat the id, in case that is the key itself.
fn no_such_key() -> Error {
    Error::new(404, "not_found", "no stored key has this id")
}

fn conflict(message: impl Into<String>) -> Error {
    Error::new(409, "conflict", message)
}

// Making that many keys through the API would take too long, so this reaches inside.
#[cfg(test)]
mod tests {
    use super::*;
    use crate::credential::api_key::ApiKey;
    use crate::credential::api_key::stored::Entry;

    #[test]
    fn at_the_limit_a_key_can_be_deleted_and_none_made() {
        let keys = StoredKeys::default();
        let filler = |number: usize| {
            let entry = Entry { key: ApiKey::ended([0; 32]), stamp: 1, made: Time(0), predecessors: Box::default() };
            (KeyId::parse(&format!("{number:016x}")).unwrap(), Box::new(entry))
        };
        keys.index.write().unwrap().keys = (1..MAX_KEYS).map(filler).collect();
        let write = |change: KeyChange, body: &str| {
            let plan = keys.plan(&change, body.as_bytes(), Time(1), Time(1)).map_err(|error| error.status)?;
            keys.apply(&plan.records).unwrap();
            Ok::<_, u16>(plan)
        };
        let create = |key: &str| write(KeyChange::Create { key: key.into() }, r#"{"name":"ci","audience":"a"}"#);

        let last = create("last").unwrap();
        assert_eq!(create("another").err(), Some(409));
        assert_eq!(write(KeyChange::Rotate { own: last.records, key: "another".into() }, "").err(), Some(409));
        write(KeyChange::Delete { id: last.name }, "").unwrap();
        assert_eq!(create("another").unwrap().status, 201);
    }
}
