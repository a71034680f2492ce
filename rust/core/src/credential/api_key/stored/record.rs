//! The records `api_key/ID` and `api_key_end/ID/AT`. Fields may be added, with defaults; none may change.

use crate::base::error::{Error, Result};
use crate::base::json::Json;
use crate::base::record::Record;
use crate::base::time::Time;
use crate::credential::api_key::fields::Mistake;
use crate::credential::api_key::{ApiKey, KeyHash, Models, file};
use crate::limit::Rate;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use sha2::{Digest, Sha256};
use std::fmt;

pub(super) const KEY_PREFIX: &str = "api_key/";
pub(super) const END_PREFIX: &str = "api_key_end/";

/// Names a key in reports and records. It is hashed again, so that it gives away nothing of a key file.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct KeyId(u64);

impl KeyId {
    pub fn of(hash: &KeyHash) -> Self {
        let again = Sha256::digest(hash);
        Self(u64::from_be_bytes(std::array::from_fn(|index| again[index])))
    }

    pub(super) fn parse(text: &str) -> Option<Self> {
        u64::from_str_radix(text, 16).ok().map(Self).filter(|id| id.to_string() == text)
    }

    pub(super) fn under(self, prefix: &str) -> String {
        format!("{prefix}{self}")
    }

    /// `None` for a record of another kind.
    pub(super) fn in_record(record: &Record, prefix: &str) -> Result<Option<Self>> {
        let id = record.key.strip_prefix(prefix).and_then(|rest| rest.split('/').next());
        id.map(|id| Self::parse(id).ok_or_else(|| damaged(record))).transpose()
    }
}

impl fmt::Display for KeyId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl TryFrom<String> for KeyId {
    type Error = &'static str;

    fn try_from(text: String) -> std::result::Result<Self, Self::Error> {
        Self::parse(&text).ok_or("a key's id is 16 hex digits")
    }
}

impl From<KeyId> for String {
    fn from(id: KeyId) -> Self {
        id.to_string()
    }
}

/// The value of `api_key/ID`.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct StoredKey {
    /// The key's SHA-256, in hex.
    pub hash: String,
    pub name: String,
    pub audience: Vec<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub scopes: Vec<String>,
    pub created: Time,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub expires: Option<Time>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub limit: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub models: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub meta: Option<Box<RawValue>>,
    /// Apart from `expires`, so that a second rotation does not hand it on.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub grace_ends: Option<Time>,
    /// When a rotation made it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rotated: Option<Time>,
    /// The key that it was rotated from, that key's own, and so on.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub predecessors: Vec<KeyId>,
    /// False as it is first written, when no request can be running on it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub changed: bool,
}

impl StoredKey {
    pub fn ends(&self) -> Option<Time> {
        self.expires.into_iter().chain(self.grace_ends).min()
    }

    /// What a gate needs of it, by the rules for a file's entry. `None` if it breaks one.
    pub fn for_gates(&self) -> Option<ApiKey> {
        fn read<T>(
            texts: &[String],
            rule: impl for<'a> Fn(Json<'a>) -> std::result::Result<T, Mistake<'a>>,
        ) -> Option<T> {
            rule(Json(&serde_json::to_string(texts).ok()?)).ok()
        }
        Some(ApiKey {
            hash: file::from_hex(&self.hash)?,
            name: self.name.as_str().into(),
            scopes: read(&self.scopes, file::scopes)?,
            audiences: read(&self.audience, file::audiences)?,
            created: self.created,
            expires: self.ends().unwrap_or(Time::NEVER),
            rate: self.limit.as_deref().map(|rate| Rate::parse(rate, None)).transpose().ok()?,
            models: match &self.models {
                Some(models) => Some(read(models, Models::read)?),
                None => None,
            },
        })
    }
}

/// The value of `api_key_end/ID/AT`, which is kept for good. Each deletion has a record of its own, so
/// that no write, whatever its stamp, takes its place.
#[derive(Serialize, Deserialize)]
pub(super) struct KeyEnd {
    pub at: Time,
    /// The keys that it had been rotated to. Any other was made by a node that had not heard of this.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub successors: Vec<KeyId>,
}

pub(super) fn damaged(record: &Record) -> Error {
    Error::unavailable(format!("the record {:?} is damaged", record.key))
}
