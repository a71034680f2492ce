//! What a revocation leaves working, though whoever made it may well think otherwise.

use super::Auth;
use crate::base::time::Time;
use crate::credential::api_key::{ApiKey, ApiKeys};
use crate::credential::in_text::{self, KEY_PREFIX};
use crate::credential::revocation::Kind;
use crate::credential::user::ADMIN_USER;
use sha2::{Digest, Sha256};
use std::sync::Arc;

/// What a config admits people by.
pub struct Admitters {
    pub blocks: Vec<Arc<Auth>>,
    /// Each with its file's name.
    pub key_files: Vec<(String, Arc<ApiKeys>)>,
}

impl Admitters {
    /// A line for each thing that goes on, with what would end it.
    pub fn unrevoked(&self, kind: Kind, value: &str, now: Time) -> Vec<String> {
        let hash: [u8; 32] = Sha256::digest(value).into();
        let is_meant = |key: &ApiKey| {
            key.hash == hash
                || match kind {
                    Kind::Id => value.len() == 16 && key.id() == value,
                    Kind::Subject => *key.name == *value,
                    Kind::Audience => key.audiences().any(|own| own == value),
                }
        };
        let mut lines = Vec::new();
        for (file, keys) in &self.key_files {
            lines.extend(keys.first_working(now, is_meant).map(|key| {
                let (file, name) = (shell_word(file), shell_word(&key.name));
                format!("a revocation ends no API key, so {name} still works; to end it: caddy tidepool keys revoke --file {file} {name}")
            }));
        }
        let stored = self.blocks.iter().find_map(|block| block.stored_keys());
        lines.extend(stored.and_then(|keys| keys.first_working(now, is_meant)).map(|key| {
            let name = shell_word(&key.name);
            format!("a revocation ends no API key, so {name} still works; to end it: caddy tidepool keys revoke {name}")
        }));
        if lines.is_empty() {
            lines.extend(self.mistake(kind, value).map(String::from));
        }
        lines
    }

    fn mistake(&self, kind: Kind, value: &str) -> Option<&'static str> {
        let is_wanted = |audience: &str| self.blocks.iter().any(|block| block.could_want_audience(audience));
        let is_token = !value.starts_with(KEY_PREFIX) && !in_text::find(value.as_bytes()).is_empty();
        if is_token {
            Some("that is a whole token, which this does not end; revoke the jti that `caddy tidepool explain` shows")
        } else if kind == Kind::Subject && value == ADMIN_USER && self.blocks.iter().any(|own| own.has_admin_token()) {
            Some("a revocation does not end an admin_token; replace it in the config, and reload")
        } else if kind == Kind::Audience && value.contains(['*', '<']) {
            Some(
                "values are compared exactly, so a pattern ends nothing; revoke each audience, such as svc:NAME:PORT, \
                or end all of a route's with: caddy tidepool route rm NAME",
            )
        } else if value.contains('*') {
            Some("values are compared exactly, so a pattern ends nothing; revoke each value, or a whole audience")
        } else if kind == Kind::Audience && !is_wanted(value) && is_wanted(&format!("svc:{value}")) {
            Some("no tidepool_auth here takes that audience, so this ends nothing; put svc: before it")
        } else {
            None
        }
    }
}

/// Text that a shell reads as one word, and as nothing else.
fn shell_word(text: &str) -> String {
    if text.chars().all(|c| c.is_ascii_alphanumeric() || "-_./@:".contains(c)) {
        return text.to_owned();
    }
    format!("'{}'", text.replace('\'', r"'\''"))
}
