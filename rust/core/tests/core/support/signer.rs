//! Tokens and key files, made without the core's help.

use aws_lc_rs::encoding::{AsDer, PublicKeyX509Der};
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{self as lc, EcdsaKeyPair, Ed25519KeyPair, KeyPair, RsaEncoding, RsaKeyPair};
use aws_lc_rs::{hmac, rsa};
use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use serde_json::{Value, json};
use std::sync::LazyLock;

/// Where every virtual clock starts, in seconds: 2027-01-15T08:00:00Z.
pub const START: i64 = 1_800_000_000;
pub const SECRET: &str = "a secret that is 32 bytes or more";
pub const AUDIENCE: &str = "svc:chat";
pub const HMAC_ALGORITHMS: [&str; 3] = ["HS256", "HS384", "HS512"];
pub const PUBLIC_ALGORITHMS: [&str; 9] =
    ["RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "EdDSA"];

pub enum Key {
    Secret(Vec<u8>),
    Rsa(RsaKeyPair),
    Ecdsa(&'static str, EcdsaKeyPair),
    Ed25519(Ed25519KeyPair),
}

/// Alice's claims for [`AUDIENCE`], good for an hour. A change to null removes the claim.
pub fn claims(changes: Value) -> Value {
    let mut claims = merged(json!({"sub": "alice", "aud": AUDIENCE, "exp": START + 3600}), changes);
    claims.as_object_mut().unwrap().retain(|_, value| !value.is_null());
    claims
}

/// [`claims`], signed with [`SECRET`].
pub fn token(changes: Value) -> String {
    Key::secret(SECRET).token("HS256", changes)
}

pub fn merged(mut object: Value, changes: Value) -> Value {
    object.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    object
}

pub fn base64(bytes: impl AsRef<[u8]>) -> String {
    STANDARD.encode(bytes)
}

pub fn base64url(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

pub fn pem(label: &str, der: &[u8]) -> String {
    let lines: Vec<String> = der.chunks(48).map(base64).collect();
    format!("-----BEGIN {label}-----\n{}\n-----END {label}-----\n", lines.join("\n"))
}

/// A JWK set with a key for each of [`PUBLIC_ALGORITHMS`].
pub fn all_public_keys() -> String {
    json!({"keys": (["RS256", "ES256", "ES384", "EdDSA"].map(|algorithm| Key::of(algorithm).jwk()))}).to_string()
}

impl Key {
    pub fn secret(bytes: impl AsRef<[u8]>) -> Self {
        Self::Secret(bytes.as_ref().to_vec())
    }

    pub fn ed25519(seed: u8) -> Self {
        Self::Ed25519(Ed25519KeyPair::from_seed_unchecked(&[seed; 32]).unwrap())
    }

    /// The same key on every call.
    pub fn of(algorithm: &str) -> &'static Self {
        fn ecdsa(curve: &'static str, algorithm: &'static lc::EcdsaSigningAlgorithm) -> Key {
            Key::Ecdsa(curve, EcdsaKeyPair::generate(algorithm).unwrap())
        }
        static HMAC: LazyLock<Key> = LazyLock::new(|| Key::secret(SECRET));
        static RSA: LazyLock<Key> = LazyLock::new(|| Key::Rsa(RsaKeyPair::generate(rsa::KeySize::Rsa2048).unwrap()));
        static P256: LazyLock<Key> = LazyLock::new(|| ecdsa("P-256", &lc::ECDSA_P256_SHA256_FIXED_SIGNING));
        static P384: LazyLock<Key> = LazyLock::new(|| ecdsa("P-384", &lc::ECDSA_P384_SHA384_FIXED_SIGNING));
        static ED25519: LazyLock<Key> = LazyLock::new(|| Key::ed25519(1));
        match algorithm {
            "ES256" => &P256,
            "ES384" => &P384,
            "EdDSA" => &ED25519,
            _ if algorithm.starts_with("HS") => &HMAC,
            _ => &RSA,
        }
    }

    pub fn token(&self, algorithm: &str, changes: Value) -> String {
        self.sign(json!({"alg": algorithm, "typ": "JWT"}), &claims(changes).to_string())
    }

    /// Signs any header and payload. An `alg` that is not for this key gets the key's usual one.
    pub fn sign(&self, header: Value, payload: &str) -> String {
        let signed = format!("{}.{}", base64url(header.to_string()), base64url(payload));
        let signature = self.signature(header["alg"].as_str().unwrap_or_default(), signed.as_bytes());
        format!("{signed}.{}", base64url(signature))
    }

    /// PKCS #1 DER, an uncompressed point, or 32 bytes.
    pub fn public_bytes(&self) -> &[u8] {
        match self {
            Self::Secret(_) => panic!("a secret has no public half"),
            Self::Rsa(pair) => pair.public_key().as_ref(),
            Self::Ecdsa(_, pair) => pair.public_key().as_ref(),
            Self::Ed25519(pair) => pair.public_key().as_ref(),
        }
    }

    pub fn pem(&self) -> String {
        let der: Result<PublicKeyX509Der, _> = match self {
            Self::Secret(_) => panic!("a secret has no public half"),
            Self::Rsa(pair) => pair.public_key().as_der(),
            Self::Ecdsa(_, pair) => pair.public_key().as_der(),
            Self::Ed25519(pair) => pair.public_key().as_der(),
        };
        pem("PUBLIC KEY", der.unwrap().as_ref())
    }

    pub fn jwk(&self) -> Value {
        let bytes = self.public_bytes();
        match self {
            // The modulus follows two DER headers and a sign byte.
            Self::Rsa(_) => json!({"kty": "RSA", "n": base64url(&bytes[9..][..256]), "e": "AQAB"}),
            Self::Ecdsa(curve, _) => {
                let (x, y) = bytes[1..].split_at(bytes.len() / 2);
                json!({"kty": "EC", "crv": curve, "x": base64url(x), "y": base64url(y)})
            }
            _ => json!({"kty": "OKP", "crv": "Ed25519", "x": base64url(bytes)}),
        }
    }

    fn signature(&self, algorithm: &str, message: &[u8]) -> Vec<u8> {
        match self {
            Self::Secret(key) => {
                let hash = match algorithm {
                    "HS384" => hmac::HMAC_SHA384,
                    "HS512" => hmac::HMAC_SHA512,
                    _ => hmac::HMAC_SHA256,
                };
                hmac::sign(&hmac::Key::new(hash, key), message).as_ref().to_vec()
            }
            Self::Rsa(pair) => {
                let padding: &'static dyn RsaEncoding = match algorithm {
                    "RS384" => &lc::RSA_PKCS1_SHA384,
                    "RS512" => &lc::RSA_PKCS1_SHA512,
                    "PS256" => &lc::RSA_PSS_SHA256,
                    "PS384" => &lc::RSA_PSS_SHA384,
                    "PS512" => &lc::RSA_PSS_SHA512,
                    _ => &lc::RSA_PKCS1_SHA256,
                };
                let mut signature = vec![0; pair.public_modulus_len()];
                pair.sign(padding, &SystemRandom::new(), message, &mut signature).unwrap();
                signature
            }
            Self::Ecdsa(_, pair) => pair.sign(&SystemRandom::new(), message).unwrap().as_ref().to_vec(),
            Self::Ed25519(pair) => pair.sign(message).as_ref().to_vec(),
        }
    }
}
