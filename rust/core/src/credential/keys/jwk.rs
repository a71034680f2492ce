//! JSON Web Keys, alone or in a set.

use super::public::{Material, Parsed};
use super::{Algorithm, pem};
use crate::base::text::decode_any_base64;
use serde_json::Value;

/// Each key, or why it cannot sign tokens. Sets often hold such keys beside the ones that can.
pub(super) fn parse(text: &str) -> Result<Vec<Parsed>, String> {
    let document: Value = serde_json::from_str(text).map_err(|error| format!("not valid JSON: {error}"))?;
    let keys = match &document["keys"] {
        Value::Array(keys) => keys.as_slice(),
        // Go writes an empty list so.
        Value::Null if document.get("keys").is_some() => &[],
        _ if document["kty"].is_string() => std::slice::from_ref(&document),
        _ if document["jwks_uri"].is_string() => {
            return Err("this is a discovery document; give its issuer to oidc, or use the URL in its jwks_uri".into());
        }
        _ if let Some(keys) = certificate_map(&document) => return Ok(keys),
        _ => return Err("neither a JWK (no kty) nor a JWK set (no keys array)".into()),
    };
    let numbered = |(index, jwk): (usize, &Value)| key(jwk).map_err(|problem| format!("key {}: {problem}", index + 1));
    Ok(keys.iter().enumerate().map(numbered).collect())
}

/// Google and Firebase publish an object with a certificate for each `kid`.
fn certificate_map(document: &Value) -> Option<Vec<Parsed>> {
    let key_in = |id: &str, text: &str| match <[Material; 1]>::try_from(pem::parse(text)?) {
        Ok([mut key]) => {
            key.id = Some(id.to_owned());
            Ok(key)
        }
        Err(_) => Err("it must have one signing certificate".to_owned()),
    };
    let members = document.as_object().filter(|members| !members.is_empty())?;
    let read = |(index, (id, text)): (usize, (&String, &Value))| {
        let text = text.as_str().filter(|text| text.contains(pem::BEGIN))?;
        Some(key_in(id, text).map_err(|problem| format!("key {}: {problem}", index + 1)))
    };
    members.iter().enumerate().map(read).collect()
}

fn key(jwk: &Value) -> Parsed {
    let verifies = jwk["key_ops"].as_array().is_none_or(|ops| ops.iter().any(|op| op == "verify" || op == "sign"));
    // A SPIFFE bundle's other keys are for certificates, and must not sign tokens.
    if !verifies || jwk["use"].as_str().is_some_and(|purpose| !matches!(purpose, "sig" | "jwt-svid")) {
        return Err("it is not meant for signatures".into());
    }
    if !jwk["d"].is_null() {
        return Err("it is a private key; give its public half".into());
    }
    let bytes = |field: &str| {
        let decoded = jwk[field].as_str().and_then(|text| decode_any_base64(text.as_bytes()));
        decoded.ok_or_else(|| format!("its {field} is missing or not base64url"))
    };
    let point = |algorithm, size: usize| {
        let mut point = vec![4];
        // Some issuers drop a coordinate's leading zeros.
        for coordinate in [bytes("x")?, bytes("y")?] {
            point.resize(point.len() + size.saturating_sub(coordinate.len()), 0);
            point.extend(coordinate);
        }
        Material::ecdsa(algorithm, &point)
    };
    let mut key = match (jwk["kty"].as_str(), jwk["crv"].as_str()) {
        (Some("RSA"), _) => Material::rsa(&bytes("n")?, &bytes("e")?),
        (Some("EC"), Some("P-256")) => point(Algorithm::Es256, 32),
        (Some("EC"), Some("P-384")) => point(Algorithm::Es384, 48),
        (Some("EC"), Some("P-521")) => point(Algorithm::Es512, 66),
        (Some("OKP"), Some("Ed25519")) => Material::ed25519(&bytes("x")?),
        (Some("oct"), _) => Err("it is symmetric; give that with secret_base64".into()),
        (kind, curve) => {
            let named = format!("{:.40}", curve.or(kind).unwrap_or_default());
            Err(format!("its type {named:?} is not supported; use RSA, P-256, P-384, P-521 or Ed25519"))
        }
    }?;
    if let Some(name) = jwk["alg"].as_str() {
        key.algorithms.retain(|&algorithm| Some(algorithm) == Algorithm::named(name));
        if key.algorithms.is_empty() {
            return Err("its alg is no signature algorithm for its type".into());
        }
    }
    key.id = jwk["kid"].as_str().map(str::to_owned);
    key.issuer = jwk["issuer"].as_str().map(str::to_owned);
    Ok(key)
}
