//! HMAC keys: how they are written in a config, and the generated one's file.

use super::fingerprint::fingerprint;
use super::{Algorithm, SignedBy, not_a_secret};
use crate::base::error::{Error, Result};
use crate::base::text::{Bytes, decode_any_base64, decode_file};
use crate::credential::jwt::looks_like_jwt;
use hmac::{Hmac, KeyInit, Mac};
use serde::{Deserialize, Serialize};
use sha2::{Sha256, Sha384, Sha512};

/// An HMAC key with its key schedules done.
#[derive(Clone)]
pub struct Secret {
    sha256: Hmac<Sha256>,
    sha384: Hmac<Sha384>,
    sha512: Hmac<Sha512>,
    pub(super) signed_by: SignedBy,
}

impl Secret {
    pub fn new(key: &[u8]) -> Result<Self> {
        if key.is_empty() {
            return Err(Error::invalid(EMPTY));
        }
        Ok(Self::of(key))
    }

    fn of(key: &[u8]) -> Self {
        let secret =
            Self { sha256: keyed(key), sha384: keyed(key), sha512: keyed(key), signed_by: SignedBy::default() };
        Self { signed_by: SignedBy { source: fingerprint(&secret.sign(b"tidepool voucher")), key: None }, ..secret }
    }

    /// A key for another purpose. `label` has no dot, so no token's signature gives it away.
    pub fn derive(&self, label: &str) -> Self {
        Self::of(&self.sign(label.as_bytes()))
    }

    pub fn sign(&self, message: &[u8]) -> [u8; 32] {
        self.sha256.clone().chain_update(message).finalize().into_bytes().into()
    }

    pub fn verify(&self, algorithm: Algorithm, message: &[u8], signature: &[u8]) -> bool {
        fn verify<M: Mac + Clone>(mac: &M, message: &[u8], signature: &[u8]) -> bool {
            mac.clone().chain_update(message).verify_slice(signature).is_ok()
        }
        match algorithm {
            Algorithm::Hs256 => verify(&self.sha256, message, signature),
            Algorithm::Hs384 => verify(&self.sha384, message, signature),
            Algorithm::Hs512 => verify(&self.sha512, message, signature),
            _ => false,
        }
    }
}

fn keyed<M: KeyInit>(key: &[u8]) -> M {
    M::new_from_slice(key).expect("HMAC takes keys of any length")
}

const EMPTY: &str = "it is empty; give it a value, or set the variable or file that it names";
/// A secret can be guessed offline, from one token. An admin token can only be guessed by requests.
const SHORTEST_SECRET: usize = 32;
const SHORTEST_ADMIN_TOKEN: usize = 16;
const MAKE_ONE: &str = "make one with: openssl rand -hex 32";

#[derive(Debug, Clone, Copy, Default, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SecretForm {
    #[default]
    Text,
    Base64,
    Derived,
}

/// A secret as the config gives it.
#[derive(Deserialize)]
pub struct SecretText {
    #[serde(default)]
    pub form: SecretForm,
    /// The literal text, and the contents of the variables and files that it names, in order.
    pub pieces: Vec<Bytes>,
    #[serde(default)]
    pub label: String,
    #[serde(default)]
    pub allow_weak: bool,
    #[serde(default)]
    pub is_admin_token: bool,
}

#[derive(Serialize)]
pub struct ReadSecret {
    pub key: Bytes,
    pub warning: Option<String>,
}

impl SecretText {
    pub fn read(&self) -> Result<ReadSecret> {
        let text = self.pieces.iter().map(|piece| as_typed(&piece.0)).collect::<Result<Vec<_>>>()?.concat();
        if text.trim_ascii().is_empty() {
            return Err(Error::invalid(EMPTY));
        }
        let is_padded = matches!(self.form, SecretForm::Text | SecretForm::Derived)
            && str::from_utf8(&text).is_ok()
            && text.trim_ascii() != text;
        not_a_secret::check(&text)?;
        self.check_is_unknown(&text)?;
        let material = match self.form {
            SecretForm::Base64 => decode_any_base64(&text)
                .ok_or_else(|| Error::invalid("it is not base64 or base64url; to use the text as typed, use secret"))?,
            SecretForm::Text | SecretForm::Derived => text,
        };
        self.check_is_unknown(&material)?;
        self.check_length(if is_padded { material.trim_ascii() } else { &material })?;
        let padded =
            "it starts or ends with white space, which counts as part of it; remove that unless the signer has it too";
        let warning = is_padded.then(|| padded.to_owned());
        let key = match self.form {
            SecretForm::Derived if self.label.is_empty() => return Err(Error::invalid("its label is empty; name one")),
            SecretForm::Derived => Secret::new(self.label.as_bytes())?.sign(&material).to_vec(),
            SecretForm::Text | SecretForm::Base64 => material,
        };
        Ok(ReadSecret { key: Bytes(key), warning })
    }

    fn check_is_unknown(&self, text: &[u8]) -> Result<()> {
        // A provider's public "anon" key is a token. An admin token may well be one that is kept secret.
        let is_token = !self.is_admin_token && looks_like_jwt(text.trim_ascii());
        let Some(kind) = not_a_secret::known_to_others(text).or(is_token.then_some("a token")) else { return Ok(()) };
        Err(Error::invalid(format!(
            "it is {kind}, which others can know or guess; read the value with {{env.NAME}} or {{file.PATH}}, or {MAKE_ONE}"
        )))
    }

    fn check_length(&self, material: &[u8]) -> Result<()> {
        let (shortest, otherwise) = match self.is_admin_token {
            true => (SHORTEST_ADMIN_TOKEN, ""),
            false => (SHORTEST_SECRET, ", or if an outside signer has chosen it, add allow_weak_secret beside it"),
        };
        if material.len() >= shortest || self.allow_weak {
            return Ok(());
        }
        Err(Error::invalid(format!("it is shorter than {shortest} bytes and could be guessed; {MAKE_ONE}{otherwise}")))
    }
}

/// Undoes what an editor or `echo` adds. A binary key stays whole, whatever its last byte.
fn as_typed(bytes: &[u8]) -> Result<Vec<u8>> {
    let is_binary = !bytes.contains(&0) && str::from_utf8(bytes).is_err();
    if is_binary {
        return Ok(bytes.to_vec());
    }
    let Ok(text) = decode_file(bytes) else {
        not_a_secret::check(bytes)?;
        // It may be a binary key, or text in an encoding that has no mark, and the two give different keys.
        return Err(Error::invalid(
            "it has a zero byte; save it as UTF-8 or, if it is a binary secret, give it in base64 with secret_base64",
        ));
    };
    let line = text.strip_suffix('\n').unwrap_or(&text);
    Ok(line.strip_suffix('\r').unwrap_or(line).into())
}

const FILE_VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
struct SecretFile {
    version: u32,
    #[serde(default)]
    secret_base64: Bytes,
}

/// The contents of the file that keeps a generated secret.
pub fn new_secret_file(random: Bytes) -> Result<String> {
    let file = SecretFile { version: FILE_VERSION, secret_base64: random };
    serde_json::to_string(&file).map(|json| json + "\n").map_err(|error| Error::invalid(error.to_string()))
}

pub(super) fn read_secret_file(text: &str) -> Result<Secret> {
    let damaged =
        || Error::invalid("it is damaged; restore it, or delete it, which ends all minted tokens and sessions");
    let file: SecretFile = serde_json::from_str(text).map_err(|_| damaged())?;
    if file.version > FILE_VERSION {
        return Err(Error::invalid(format!("it has format {}, from a newer Tidepool; upgrade", file.version)));
    }
    if file.secret_base64.0.len() < SHORTEST_SECRET {
        return Err(damaged());
    }
    Secret::new(&file.secret_base64.0)
}
