//! Tells a secret from what is given in its place by mistake, such as a public key. Used as an HMAC
//! key, that would let anyone sign.

use super::pem;
use crate::base::error::{Error, Result};
use crate::base::text::decode_any_base64;
use memchr::memmem;
use percent_encoding::percent_decode;
use serde_json::Value;

/// A PEM's body in a `secret_base64`, itself in base64 as in a Kubernetes manifest.
const MAX_ENCODINGS: usize = 3;

const OPENSSH_TYPES: [&str; 4] = ["ssh-rsa", "ssh-ed25519", "ssh-dss", "ecdsa-sha2-nistp"];

/// How DER names the algorithm of an RSA, an EC and an Ed25519 public key. Each is too long to turn up by chance.
const DER_ALGORITHMS: [&[u8]; 3] = [
    b"\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x01\x01",
    b"\x06\x07\x2a\x86\x48\xce\x3d\x02\x01",
    b"\x06\x03\x2b\x65\x70\x03\x21\x00",
];

/// Fails if `material` is a key of a pair, or names one.
pub(super) fn check(material: &[u8]) -> Result<()> {
    let mut layers = vec![material.to_vec()];
    for _ in 0..=MAX_ENCODINGS {
        if let Some(kind) = layers.iter().find_map(|layer| recognise_plain(layer)) {
            return Err(Error::invalid(format!(
                "it is {kind}, which is no shared secret; name its file with public_key, or its URL with jwks"
            )));
        }
        layers = layers.iter().flat_map(|layer| decodings(layer)).collect();
    }
    Ok(())
}

/// What `material` is, if it stands for a secret and is none itself. No random secret looks like these.
pub(super) fn known_to_others(material: &[u8]) -> Option<&'static str> {
    let text = unquote(str::from_utf8(material).ok()?);
    let is_scheme = |scheme: &str| is_made_of(scheme, "+-.") && scheme.starts_with(|c: char| c.is_ascii_alphabetic());
    if text.split_once("://").is_some_and(|(scheme, _)| is_scheme(scheme)) {
        Some("a URL")
    } else if is_variable(text) {
        Some("a variable that was not replaced")
    } else if is_path(text) {
        Some("a file's path")
    } else {
        None
    }
}

fn is_path(text: &str) -> bool {
    let text = text.replace('\\', "/");
    let after_drive = text.strip_prefix(|c: char| c.is_ascii_alphabetic()).and_then(|rest| rest.strip_prefix(':'));
    let starts = ["/", "./", "../", "~/", "$HOME/", "$PWD/"];
    let Some(rest) = starts.iter().find_map(|start| after_drive.unwrap_or(&text).strip_prefix(start)) else {
        return false;
    };
    // Base64 may start with a slash, but has capitals and none of this punctuation.
    let could_be_base64 = text.starts_with('/') && is_made_of(rest, "/") && rest.contains(char::is_uppercase);
    is_made_of(rest, "/._-") && !could_be_base64
}

/// As shells, Compose, Kubernetes, Windows and templates write one.
fn is_variable(text: &str) -> bool {
    let between = |start: &str, end: &str| text.strip_prefix(start).and_then(|rest| rest.strip_suffix(end));
    let is_name = |name: &str| {
        let has_one_case = !name.contains(char::is_uppercase) || !name.contains(char::is_lowercase);
        is_made_of(name, "_.:-") && !name.starts_with(char::is_numeric) && (has_one_case || name.contains(['_', '.']))
    };
    let is_bare_name = [("%", "%"), ("{", "}"), ("<", ">"), ("@", "@")];
    let is_expression = [("${", "}"), ("$(", ")"), ("{$", "}"), ("#{", "}#"), ("{{", "}}"), ("<%", "%>"), ("`", "`")];
    // Inside other text, only a form that is too long to turn up by chance.
    let holds_one = |start: &&str| {
        let mut names = text.split(start).skip(1).filter_map(|rest| Some(rest.split_once('}')?.0));
        names.any(|name| name.len() >= 4 && is_name(name))
    };
    let starts_with_name = |rest: &str| {
        let name = rest.split(|c: char| !c.is_ascii_uppercase() && c != '_').next().unwrap_or_default();
        name.len() >= 8 && name.contains('_')
    };
    let is_list_of_names = |rest: &str| rest.split('$').all(is_name);
    text.split('$').skip(1).any(starts_with_name)
        || text.strip_prefix('$').is_some_and(is_list_of_names)
        || is_bare_name.iter().filter_map(|(start, end)| between(start, end)).any(is_name)
        || is_expression.iter().any(|(start, end)| between(start, end).is_some())
        || ["${", "{$"].iter().any(holds_one)
        || ["{env.", "{file."].iter().any(|start| text.contains(start))
}

fn is_made_of(text: &str, punctuation: &str) -> bool {
    !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || punctuation.contains(c))
}

pub(super) fn is_openssh(text: &str) -> bool {
    let is_key =
        |[kind, key]: &[&str; 2]| OPENSSH_TYPES.iter().any(|own| kind.contains(own)) && key.starts_with("AAAA");
    text.contains("---- BEGIN SSH2 ") || text.split_whitespace().collect::<Vec<_>>().array_windows().any(is_key)
}

fn recognise_plain(material: &[u8]) -> Option<&'static str> {
    if memmem::find(material, pem::BEGIN.as_bytes()).is_some() {
        return Some("a PEM key");
    }
    if pem::parse_der(material).is_some() || holds_der_key(material) {
        return Some("a key or certificate in DER, or a PEM without its BEGIN and END lines");
    }
    // An OpenSSH key, once decoded, starts with the length of its type's name.
    if let [0, 0, 0, _, rest @ ..] = material
        && OPENSSH_TYPES.iter().any(|kind| rest.starts_with(kind.as_bytes()))
    {
        return Some("an OpenSSH key");
    }
    // All that is looked for is ASCII, so this finds it in UTF-16 and UTF-32 too.
    let as_ascii = |&byte: &u8| if byte.is_ascii() { char::from(byte) } else { ' ' };
    let text: String = material.iter().filter(|&&byte| byte != 0).map(as_ascii).collect();
    let text = unquote(&text);
    if is_openssh(text) {
        Some("an OpenSSH key")
    } else if is_jwk(text) {
        Some("a JWK or a JWK set")
    } else if text.contains("<RSAKeyValue") {
        Some("an RSA key in XML")
    } else if is_key_set_url(text) {
        Some("the URL of a key set")
    } else if holds_base64_key(text) {
        Some("text with a public key or a certificate in it")
    } else {
        None
    }
}

fn holds_der_key(bytes: &[u8]) -> bool {
    DER_ALGORITHMS.iter().any(|algorithm| memmem::find(bytes, algorithm).is_some())
}

/// Whatever surrounds the key: JSON, XML, YAML or the remains of a PEM's first and last lines.
fn holds_base64_key(text: &str) -> bool {
    let text = text.replace("\\n", "").replace("\\r", "");
    let digits: Vec<u8> = text.bytes().filter(|b| b.is_ascii_alphanumeric() || b"+/-_".contains(b)).collect();
    // Base64 comes in groups of four, and the key may start at any place in one.
    (0..4).filter_map(|start| digits.get(start..)).any(|digits| {
        let groups = digits.as_chunks::<4>().0.as_flattened();
        decode_any_base64(groups).is_some_and(|bytes| holds_der_key(&bytes))
    })
}

/// By its members' names, since a JWK in YAML, or one that lost its quotes in a shell, is just as public.
fn is_jwk(text: &str) -> bool {
    let words: Vec<&str> = text.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty()).collect();
    let is_public_member = |member: &[&str; 2]| matches!(member, ["kty", "RSA" | "EC" | "OKP"] | ["e", "AQAB"]);
    let has_certificates = || serde_json::from_str::<Value>(text).is_ok_and(|json| json["x5c"].is_array());
    words.array_windows().any(is_public_member) || has_certificates()
}

fn is_key_set_url(text: &str) -> bool {
    (text.starts_with("https://") || text.starts_with("http://"))
        && ["jwk", "/.well-known/", "/certs", "/keys"].iter().any(|sign| text.contains(sign))
}

fn decodings(material: &[u8]) -> Vec<Vec<u8>> {
    let Ok(text) = str::from_utf8(material) else { return Vec::new() };
    let text = unquote(text).replace("\\n", "").replace("\\r", "");
    let digits: String = text.trim_start_matches("0x").chars().filter(|&c| c != ':' && !c.is_whitespace()).collect();
    let from_url = text.contains('%').then(|| percent_decode(text.as_bytes()).collect());
    [decode_any_base64(text.as_bytes()), hex::decode(&digits).ok(), from_url].into_iter().flatten().collect()
}

fn unquote(text: &str) -> &str {
    text.trim().trim_matches(['"', '\''])
}
