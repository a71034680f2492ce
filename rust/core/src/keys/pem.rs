//! PEM public keys and certificates.

use super::Algorithm;
use super::public::{Material, Parsed};
use crate::text::decode_any_base64;
use x509_cert::certificate::{CertificateInner, Raw};
use x509_cert::der::Decode;
use x509_cert::der::asn1::{ObjectIdentifier, UintRef};
use x509_cert::spki::SubjectPublicKeyInfoOwned;

pub const BEGIN: &str = "-----BEGIN ";

const RSA: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.113549.1.1.1");
const EC: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.10045.2.1");
const P256: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.10045.3.1.7");
const P384: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.132.0.34");
const ED25519: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.101.112");

pub(super) fn parse(text: &str) -> Result<Vec<Material>, String> {
    let mut keys = Vec::new();
    let mut previous_issuer = None;
    for (at, _) in text.match_indices(BEGIN) {
        let place = |problem| format!("line {}: {problem}", 1 + text[..at].matches('\n').count());
        let (label, der) = block(&text[at + BEGIN.len()..]).map_err(place)?;
        let key = match label {
            "PUBLIC KEY" => SubjectPublicKeyInfoOwned::from_der(&der).map_err(damaged).and_then(|info| spki(&info)),
            "RSA PUBLIC KEY" => pkcs1(&der),
            "CERTIFICATE" => {
                let certificate = CertificateInner::<Raw>::from_der(&der).map_err(damaged).map_err(place)?;
                let signed = certificate.tbs_certificate();
                let issued_previous = previous_issuer.as_ref() == Some(signed.subject());
                previous_issuer = Some(signed.issuer().clone()).filter(|issuer| issuer != signed.subject());
                // In a chain only the leaf signs tokens; its authorities must not be able to.
                if issued_previous {
                    continue;
                }
                spki(signed.subject_public_key_info())
            }
            "EC PARAMETERS" => continue,
            _ if label.contains("PRIVATE") => {
                Err("this is a private key; give its public half, from: openssl pkey -in FILE -pubout".into())
            }
            _ => Err(format!("a PEM {label} is no PUBLIC KEY or CERTIFICATE")),
        };
        keys.push(key.map_err(place)?);
    }
    Ok(keys)
}

fn block(text: &str) -> Result<(&str, Vec<u8>), String> {
    let cut_off = "the PEM block has no END line; the file is cut off";
    let (label, rest) = text.split_once("-----").ok_or(cut_off)?;
    let (body, _) = rest.split_once(&format!("-----END {label}-----")).ok_or(cut_off)?;
    let body: String = body.split_whitespace().collect();
    Ok((label, decode_any_base64(body.as_bytes()).ok_or("the PEM block is not base64")?))
}

fn spki(info: &SubjectPublicKeyInfoOwned) -> Parsed {
    let key = info.subject_public_key.raw_bytes();
    let curve = info.algorithm.parameters.as_ref().and_then(|any| any.decode_as::<ObjectIdentifier>().ok());
    match (info.algorithm.oid, curve) {
        (RSA, _) => pkcs1(key),
        (EC, Some(P256)) => Material::ecdsa(Algorithm::Es256, key),
        (EC, Some(P384)) => Material::ecdsa(Algorithm::Es384, key),
        (ED25519, _) => Material::ed25519(key),
        _ => Err("this type of key is not supported; use RSA, P-256, P-384 or Ed25519".into()),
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
