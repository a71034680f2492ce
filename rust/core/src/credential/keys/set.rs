//! Keys that come from a file or a URL, and so can change while gates use them.

use super::fingerprint::fingerprint;
use super::public::{Parsed, PublicKey, Signatures};
use super::secret::{Secret, read_secret_file};
use super::{jwk, not_a_secret, pem};
use crate::base::error::{Error, Result};
use crate::base::text::{decode_any_base64, decode_file};
use arc_swap::{ArcSwapOption, Guard};
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

/// A token with no `kid` is tried against every key, so their number bounds a forgery's cost.
const MAX_KEYS: usize = 256;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum KeySetKind {
    PublicKey,
    Jwks,
    Generated,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct KeySetSpec {
    #[serde(rename = "origin")]
    pub kind: KeySetKind,
    /// The file or URL.
    #[serde(default)]
    pub name: String,
}

pub struct KeySet {
    pub kind: KeySetKind,
    pub name: String,
    /// Of its name.
    pub(super) fingerprint: u64,
    keys: ArcSwapOption<Keys>,
    generation: AtomicU64,
}

#[derive(Default)]
pub(super) struct Keys {
    pub public: Vec<PublicKey>,
    pub secret: Option<Secret>,
}

#[derive(Debug, Serialize)]
pub struct Loaded {
    pub keys: usize,
    pub warnings: Vec<String>,
    /// Why keys that the document should give are not in force.
    pub problem: Option<String>,
}

impl KeySet {
    pub fn new(KeySetSpec { kind, name }: KeySetSpec) -> Self {
        Self {
            kind,
            fingerprint: fingerprint(name.as_bytes()),
            name,
            keys: ArcSwapOption::empty(),
            generation: AtomicU64::new(0),
        }
    }

    /// [`Self::load_edit`], for a config that is loading: a file with only unusable keys is a mistake.
    pub fn load(&self, document: &[u8], signatures: &dyn Signatures) -> Result<Loaded> {
        let (keys, loaded) = self.read(document, signatures)?;
        if let Some(problem) =
            loaded.problem.as_ref().filter(|_| self.kind != KeySetKind::Jwks && !loaded.warnings.is_empty())
        {
            return Err(Error::invalid(problem));
        }
        self.replace(Some(keys));
        Ok(loaded)
    }

    /// Replaces the keys, with none if the set has none. A document that is no set leaves the old ones in force.
    pub fn load_edit(&self, document: &[u8], signatures: &dyn Signatures) -> Result<Loaded> {
        let (keys, loaded) = self.read(document, signatures)?;
        self.replace(Some(keys));
        Ok(loaded)
    }

    /// For a file that has stayed unreadable. Its tokens get 503.
    pub fn load_unreadable(&self) -> Loaded {
        self.replace(None);
        Loaded { keys: 0, warnings: Vec::new(), problem: None }
    }

    fn read(&self, document: &[u8], signatures: &dyn Signatures) -> Result<(Keys, Loaded)> {
        let (keys, warnings) = match self.kind {
            KeySetKind::Generated => {
                (Keys { secret: Some(read_secret_file(&decode_file(document)?)?), ..Keys::default() }, Vec::new())
            }
            _ => read_public(document, signatures).map_err(Error::invalid)?,
        };
        let count = keys.public.len() + keys.secret.iter().len();
        let problem = (count == 0).then(|| match warnings.first() {
            Some(reason) => format!("it holds no usable key; {reason}"),
            None => "it holds no key".to_owned(),
        });
        Ok((keys, Loaded { keys: count, warnings, problem }))
    }

    fn replace(&self, keys: Option<Keys>) {
        self.keys.store(keys.map(Arc::new));
        self.generation.fetch_add(1, Ordering::Release);
    }

    /// Read this before the keys, so that what old keys verified is never filed as new.
    pub(super) fn generation(&self) -> u64 {
        self.generation.load(Ordering::Acquire)
    }

    pub(super) fn keys(&self) -> Guard<Option<Arc<Keys>>> {
        self.keys.load()
    }
}

/// Each key of a document, or why it is of no use.
fn parse(document: &[u8]) -> std::result::Result<Vec<Parsed>, String> {
    if let Some(key) = pem::parse_der(document) {
        return Ok(vec![Ok(key?)]);
    }
    let text = decode_file(document).map_err(|error| error.message)?;
    match text.trim() {
        "" => Err("it is empty".into()),
        json if json.starts_with('{') => jwk::parse(&text),
        _ if text.contains(pem::BEGIN) => Ok(pem::parse(&text)?.into_iter().map(Ok).collect()),
        _ if not_a_secret::is_openssh(&text) => Err(format!("it is an OpenSSH key; {}", pem::FROM_OPENSSH)),
        // A PEM's body alone, as Keycloak shows it.
        body => match decode_any_base64(body.as_bytes()).and_then(|der| pem::parse_der(&der)) {
            Some(key) => Ok(vec![Ok(key?)]),
            None => {
                Err("it is not a PEM public key or certificate, a JWK or a JWK set; JSON must start with its {".into())
            }
        },
    }
}

fn read_public(document: &[u8], signatures: &dyn Signatures) -> std::result::Result<(Keys, Vec<String>), String> {
    let parsed = parse(document)?;
    if parsed.len() > MAX_KEYS {
        return Err(format!("it holds {} keys; the most is {MAX_KEYS}", parsed.len()));
    }
    let (mut keys, mut skipped) = (Keys::default(), Vec::new());
    for key in parsed {
        match key.and_then(|material| material.prepare(signatures)) {
            Ok(key) => keys.public.push(key),
            Err(problem) => skipped.push(problem),
        }
    }
    Ok((keys, skipped))
}
