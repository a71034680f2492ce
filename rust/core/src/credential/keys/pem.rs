//! Public keys and certificates, in PEM or DER.

use super::Algorithm;
use super::chain::{Certificate, is_authority};
use super::public::{Material, Parsed};
use x509_cert::der::Decode;
use x509_cert::der::asn1::{AnyRef, ObjectIdentifier, UintRef};
use x509_cert::der::{Tag, Tagged};
use x509_cert::spki::SubjectPublicKeyInfoOwned;

pub const BEGIN: &str = "-----BEGIN ";

const RSA: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.113549.1.1.1");
const EC: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.10045.2.1");
const P256: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.10045.3.1.7");
const P384: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.132.0.34");
const P521: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.132.0.35");
const ED25519: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.101.112");

const PRIVATE: &str = "this is a private key; give its public half, from: openssl pkey -in FILE -pubout";

pub(super) fn parse(text: &str) -> Result<Vec<Material>, String> {
    let at_line = |at: usize, problem| format!("line {}: {problem}", 1 + text[..at].matches('\n').count());
    let (mut keys, mut certificates, mut certificate_starts) = (Vec::new(), Vec::new(), Vec::new());
    for (at, _) in text.match_indices(BEGIN) {
        let block = first_block(&text[at..]).map_err(|problem| at_line(at, problem))?;
        let (label, der) = (block.tag(), block.contents());
        let key = match label {
            "PUBLIC KEY" => SubjectPublicKeyInfoOwned::from_der(der).map_err(damaged).and_then(|info| spki(&info)),
            "RSA PUBLIC KEY" => pkcs1(der),
            "CERTIFICATE" => {
                certificates.push(Certificate::from_der(der).map_err(|error| at_line(at, damaged(error)))?);
                certificate_starts.push(at);
                continue;
            }
            "EC PARAMETERS" => continue,
            "OPENSSH PRIVATE KEY" => Err(format!("this is a private key, in OpenSSH's format; {FROM_OPENSSH}")),
            _ if label.contains("PRIVATE") => Err(PRIVATE.into()),
            _ => Err(format!("a PEM {label} is no PUBLIC KEY or CERTIFICATE")),
        };
        keys.push(key.map_err(|problem| at_line(at, problem))?);
    }
    let authorities = is_authority(&certificates, !keys.is_empty());
    for ((certificate, is_authority), at) in certificates.iter().zip(authorities).zip(certificate_starts) {
        if !is_authority {
            keys.push(
                spki(certificate.tbs_certificate().subject_public_key_info())
                    .map_err(|problem| at_line(at, problem))?,
            );
        }
    }
    Ok(keys)
}

pub(super) const FROM_OPENSSH: &str = "convert its public half with: ssh-keygen -e -m PKCS8 -f FILE";

/// Reads a key or a certificate in DER. `None` means that the bytes are neither, of any type.
pub(super) fn parse_der(der: &[u8]) -> Option<Parsed> {
    if let Ok(info) = SubjectPublicKeyInfoOwned::from_der(der) {
        return Some(spki(&info));
    }
    if let Ok(certificate) = Certificate::from_der(der) {
        return Some(spki(certificate.tbs_certificate().subject_public_key_info()));
    }
    match Vec::<AnyRef>::from_der(der).ok()?[..] {
        [modulus, exponent] if modulus.tag() == Tag::Integer && exponent.tag() == Tag::Integer => Some(pkcs1(der)),
        // Every format of private key starts with a version number.
        [version, _, _, ..] if version.tag() == Tag::Integer && version.value().len() == 1 => Some(Err(PRIVATE.into())),
        _ => None,
    }
}

fn first_block(text: &str) -> Result<pem::Pem, String> {
    // A variable or a JSON string has its line breaks as escapes. A blank line would end PEM's headers.
    let text = text.replace("\\\\", "\\").replace("\\n", "").replace("\\r", "").replace("\\/", "/").replace('\n', "");
    pem::parse(text).map_err(|error| match error {
        pem::PemError::InvalidData(_) => "the PEM block is not base64".into(),
        _ => "the PEM block has no END line; the file is cut off".into(),
    })
}

fn spki(info: &SubjectPublicKeyInfoOwned) -> Parsed {
    let key = info.subject_public_key.raw_bytes();
    let curve = info.algorithm.parameters.as_ref().and_then(|any| any.decode_as::<ObjectIdentifier>().ok());
    match (info.algorithm.oid, curve) {
        (RSA, _) => pkcs1(key),
        (EC, Some(P256)) => Material::ecdsa(Algorithm::Es256, key),
        (EC, Some(P384)) => Material::ecdsa(Algorithm::Es384, key),
        (EC, Some(P521)) => Material::ecdsa(Algorithm::Es512, key),
        (ED25519, _) => Material::ed25519(key),
        _ => Err("this type of key is not supported; use RSA, P-256, P-384, P-521 or Ed25519".into()),
    }
}

fn pkcs1(der: &[u8]) -> Parsed {
    match Vec::<UintRef>::from_der(der).map_err(damaged)?[..] {
        [modulus, exponent] => Material::rsa(modulus.as_bytes(), exponent.as_bytes()),
        _ => Err("the PEM block is no RSA public key".into()),
    }
}

fn damaged(error: x509_cert::der::Error) -> String {
    format!("the PEM block is damaged ({error})")
}
