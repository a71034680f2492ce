//! The bodies of the API's calls about keys.

use super::record::StoredKey;
use crate::base::error::{Error, Result};
use crate::base::json::Json;
use crate::base::time::Time;
use crate::credential::api_key::fields::Mistake;
use crate::credential::api_key::{AUDIENCE_END, Models, edit, file};
use crate::credential::user::check_user;
use crate::limit::Rate;
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

const MAX_NAME_BYTES: usize = 256;
const MAX_LIMIT_BYTES: usize = 64;
/// For `meta` as JSON, and for the texts of each list together.
const MAX_FIELD_BYTES: usize = 4096;

/// A field that is absent stays as it is, and one that is `null` is cleared.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Body {
    pub name: Field,
    pub audience: Field,
    scopes: Field,
    expires: Field,
    limit: Field,
    models: Field,
    meta: Field,
    pub grace: Field,
}

#[derive(Default)]
pub(super) struct Field(Option<Box<RawValue>>);

impl<'de> Deserialize<'de> for Field {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> std::result::Result<Self, D::Error> {
        Box::deserialize(deserializer).map(|value| Self(Some(value)))
    }
}

impl Field {
    pub fn is_given(&self) -> bool {
        self.0.is_some()
    }

    /// `None` for `null` too.
    fn value(&self) -> Option<Json<'_>> {
        self.0.as_deref().map(|value| Json(value.get())).filter(|value| value.0 != "null")
    }

    pub fn text(&self, name: &str) -> Result<Option<String>> {
        let read = |value: Json| value.string().map(String::from).filter(|text| !text.is_empty());
        self.value()
            .map(|value| read(value).ok_or_else(|| Error::field(name, "it must be text, and not empty")))
            .transpose()
    }
}

impl Body {
    pub fn name(&self) -> Result<String> {
        let name = self.name.text("name")?.ok_or_else(|| Error::field("name", "say whose key it is"))?;
        check_size("name", &name, MAX_NAME_BYTES)?;
        check_user(&name).map_err(|problem| Error::field("name", problem))?;
        Ok(name)
    }

    /// Sets the fields that may change.
    pub fn apply_to(&self, key: &mut StoredKey, now: Time) -> Result<()> {
        if self.audience.is_given() {
            let all = file::audiences(self.audience.value().unwrap_or(Json("[]"))).map_err(refused)?;
            key.audience = list("audience", &all, all.split_terminator(AUDIENCE_END))?;
        }
        if self.scopes.is_given() {
            let all = self.scopes.value().map(file::scopes).transpose().map_err(refused)?.unwrap_or_default();
            key.scopes = list("scopes", &all, all.split_terminator(','))?;
        }
        if self.models.is_given() {
            let models = self.models.value().map(Models::read).transpose().map_err(refused)?;
            key.models = models.map(|models| list("models", &models.0, models.iter())).transpose()?;
        }
        if self.expires.is_given() {
            key.expires = self.expires.text("expires")?.map(|text| edit::read_expiry(&text, now)).transpose()?;
            key.grace_ends = None;
        }
        if self.limit.is_given() {
            key.limit = self.limit.text("limit")?;
            if let Some(rate) = &key.limit {
                check_size("limit", rate, MAX_LIMIT_BYTES)?;
                Rate::parse(rate, None).map_err(|problem| Error::field("limit", problem))?;
            }
        }
        if self.meta.is_given() {
            key.meta = self.meta.value().and(self.meta.0.clone());
            check_size("meta", key.meta.as_deref().map_or("", RawValue::get), MAX_FIELD_BYTES)?;
        }
        Ok(())
    }

    pub fn sets_expiry(&self) -> bool {
        self.expires.is_given()
    }
}

fn list<'a>(field: &str, joined: &str, texts: impl Iterator<Item = &'a str>) -> Result<Vec<String>> {
    check_size(field, joined, MAX_FIELD_BYTES)?;
    Ok(texts.map(String::from).collect())
}

fn check_size(field: &str, text: &str, most: usize) -> Result<()> {
    if text.len() > most { Err(Error::field(field, format!("it is over {most} bytes; shorten it"))) } else { Ok(()) }
}

/// The rules for a file's entry name the field themselves.
fn refused((_, problem): Mistake) -> Error {
    Error::invalid(problem)
}
