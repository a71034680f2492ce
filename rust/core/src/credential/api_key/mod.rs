//! API keys: their file, the table that gates look them up in, edits to the file, and the stored keys.

mod edit;
mod fields;
mod file;
mod models;
mod salvage;
mod stored;
mod table;

pub use edit::{KeyEdit, list};
pub use models::Models;
pub use stored::{KeyChange, StoredKeys};

use crate::base::error::{Error, Result};
use crate::base::text::decode_file;
use crate::base::time::Time;
use crate::credential::in_text::KEY_PREFIX;
use crate::credential::keys::Loaded;
use crate::limit::Rate;
use arc_swap::ArcSwap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use stored::KeyId;
use table::{Positions, Table};

/// The SHA-256 of a key's text.
pub type KeyHash = [u8; 32];

/// What a new key is made of.
pub type KeyRandom = [u8; 24];

const AUDIENCE_END: char = '\n';

/// The text of a new key.
pub fn generate(random: &KeyRandom) -> String {
    format!("{KEY_PREFIX}{}", hex::encode(random))
}

/// Whether [`generate`] could have made it.
pub fn is_generated(text: &[u8]) -> bool {
    let digits = text.strip_prefix(KEY_PREFIX.as_bytes());
    digits.is_some_and(|digits| digits.len() == 2 * size_of::<KeyRandom>() && digits.iter().all(u8::is_ascii_hexdigit))
}

#[derive(Debug, Clone)]
pub struct ApiKey {
    pub hash: KeyHash,
    pub name: Box<str>,
    /// Comma-separated.
    pub scopes: Box<str>,
    /// Each is followed by [`AUDIENCE_END`]. With none, the key passes wherever its file is named.
    audiences: Box<str>,
    /// [`Time::EARLIEST`] if the entry does not say.
    pub created: Time,
    pub expires: Time,
    pub rate: Option<Rate>,
    /// With none, it may call any.
    pub models: Option<Models>,
}

impl ApiKey {
    /// Stands for the key of an entry that has a mistake.
    fn ended(hash: KeyHash) -> Self {
        let (name, scopes, audiences) = Default::default();
        Self {
            hash,
            name,
            scopes,
            audiences,
            created: Time::EARLIEST,
            expires: Time::EARLIEST,
            rate: None,
            models: None,
        }
    }

    pub fn audiences(&self) -> impl Iterator<Item = &str> {
        self.audiences.split_terminator(AUDIENCE_END)
    }

    /// Names the key in reports.
    pub fn id(&self) -> String {
        KeyId::of(&self.hash).to_string()
    }

    /// Roughly the memory that it takes.
    pub fn size(&self) -> usize {
        size_of::<Self>() + self.name.len() + self.scopes.len() + self.audiences.len() + self.models_text().len()
    }

    fn models_text(&self) -> &str {
        self.models.as_ref().map_or("", |models| &models.0)
    }
}

/// The keys of one file.
#[derive(Default)]
pub struct ApiKeys {
    keys: ArcSwap<InForce>,
    generation: AtomicU64,
}

#[derive(Default)]
struct InForce {
    /// From the last time that the file could be read.
    table: Arc<Table>,
    /// If it has been unreadable since: the keys whose entry is still in it.
    still_written: Option<Positions>,
}

impl ApiKeys {
    /// Replaces the keys, for a config that is loading. A file with any mistake changes nothing.
    pub fn load(&self, document: &[u8], now: Time) -> Result<Loaded> {
        let (table, loaded) = read(document, now)?;
        if let Some(problem) = loaded.problem {
            return Err(Error::invalid(problem));
        }
        self.replace(InForce { table: table.into(), still_written: None });
        Ok(loaded)
    }

    /// Replaces the keys, less those whose entry has a mistake. A file that is no JSON object changes nothing.
    pub fn load_edit(&self, document: &[u8], now: Time) -> Result<Loaded> {
        let (table, loaded) = read(document, now)?;
        self.replace(InForce { table: table.into(), still_written: None });
        Ok(loaded)
    }

    /// For a file that has stayed unreadable: of the last good keys, those pass whose entry it still has.
    pub fn load_unreadable(&self, document: &[u8]) -> Loaded {
        let table = self.keys.load().table.clone();
        let text = decode_file(document).unwrap_or_else(|_| String::from_utf8_lossy(document));
        let (mut seen, mut still_written) = (table.no_positions(), table.no_positions());
        salvage::each_label(&text, |label, rest| {
            if let Some(position) = file::hash_of(&label).ok().and_then(|hash| table.position_of(&hash)) {
                // A second entry for it may be the one that ends it.
                still_written.set(position, !seen.has(position) && table.has_entry(position, rest));
                seen.set(position, true);
            }
        });
        let keys = table.working().filter(|&position| still_written.has(position)).count();
        self.replace(InForce { table, still_written: Some(still_written) });
        Loaded { keys, warnings: Vec::new(), problem: None }
    }

    fn replace(&self, keys: InForce) {
        self.keys.store(Arc::new(keys));
        self.generation.fetch_add(1, Ordering::Release);
    }

    /// Hashes are compared, never texts, so the time taken says nothing of any key.
    pub fn find(&self, hash: &KeyHash) -> Option<ApiKey> {
        let keys = self.keys.load();
        let position = keys.table.position_of(hash)?;
        keys.table.get(position).filter(|_| keys.still_written.as_ref().is_none_or(|written| written.has(position)))
    }

    /// Whether the file has this key, even as one that has ended: it may be put in force again.
    pub fn knows(&self, hash: &KeyHash) -> bool {
        self.keys.load().table.position_of(hash).is_some()
    }

    /// The first key that still works and `is_wanted`.
    pub fn first_working(&self, now: Time, is_wanted: impl Fn(&ApiKey) -> bool) -> Option<ApiKey> {
        let table = self.keys.load().table.clone();
        table.working().filter_map(|position| table.get(position)).find(|key| now < key.expires && is_wanted(key))
    }

    /// Read this before the keys, so that what old keys verified is never filed as new.
    pub fn generation(&self) -> u64 {
        self.generation.load(Ordering::Acquire)
    }
}

/// Fails only if the file as a whole cannot be read.
fn read(document: &[u8], now: Time) -> Result<(Table, Loaded)> {
    let text = decode_file(document)?;
    let mut table = Table::for_file(&text);
    let (mut first_mistake, mut mistakes, mut revoked) = (None, 0, 0);
    file::each_entry(&text, |member| {
        let mistake = match file::entry(&member.label, member.json) {
            Ok(entry) => {
                revoked += usize::from(entry.revoked <= now);
                let is_new = table.insert(&entry.key, member.written, entry.revoked <= now);
                (!is_new).then(|| (member.json, file::REPEATED.to_owned()))
            }
            Err(mistake) => {
                if let Ok(hash) = file::hash_of(&member.label) {
                    table.insert(&ApiKey::ended(hash), member.written, true);
                }
                Some(mistake)
            }
        };
        mistakes += usize::from(mistake.is_some());
        first_mistake = first_mistake.take().or(mistake);
    })?;
    let problem = first_mistake.map(|(value, problem)| {
        let others = if mistakes > 1 { format!(" ({mistakes} entries have a mistake)") } else { String::new() };
        file::at(&text, value.0, &problem).message + &others
    });
    let ended = (revoked > 0).then(|| format!("keys that a field such as disabled or revoked_at has ended: {revoked}"));
    let loaded = Loaded { keys: table.working().count(), warnings: Vec::from_iter(ended), problem };
    Ok((table, loaded))
}
