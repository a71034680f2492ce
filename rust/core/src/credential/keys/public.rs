//! Public keys, validated here so that every back end accepts the same ones.

use super::Algorithm;
use super::fingerprint::fingerprint;
use x509_cert::der::Encode;
use x509_cert::der::asn1::UintRef;

/// The arithmetic behind public-key signatures. It holds no policy.
pub trait Signatures: Sync {
    /// `key` is PKCS #1 DER for RSA, an uncompressed point for ECDSA, or 32 bytes for Ed25519.
    /// `None` means that it is no such key.
    fn verifier(&self, algorithm: Algorithm, key: &[u8]) -> Option<Box<dyn Verifier>>;
}

pub trait Verifier: Send + Sync {
    fn verify(&self, message: &[u8], signature: &[u8]) -> bool;
}

/// A key as a file describes it. Its type decides the algorithms, never a token.
pub(super) struct Material {
    pub id: Option<String>,
    pub issuer: Option<String>,
    pub algorithms: Vec<Algorithm>,
    bytes: Vec<u8>,
}

pub(super) type Parsed = Result<Material, String>;

impl Material {
    pub fn rsa(modulus: &[u8], exponent: &[u8]) -> Parsed {
        use Algorithm::{Ps256, Ps384, Ps512, Rs256, Rs384, Rs512};
        let (Ok(n), Ok(e)) = (UintRef::new(modulus), UintRef::new(exponent)) else {
            return Err("the RSA key is damaged".into());
        };
        let (modulus, exponent) = (n.as_bytes(), e.as_bytes());
        let bits = modulus.len() * 8 - modulus.first().map_or(0, |b| b.leading_zeros() as usize);
        if !(2048..=8192).contains(&bits) {
            return Err(format!("the RSA key has {bits} bits; use one of 2048 to 8192"));
        }
        let exponent = exponent.iter().try_fold(0i32, |sum, &b| sum.checked_mul(256)?.checked_add(b.into()));
        if !exponent.is_some_and(|e| e >= 3 && e % 2 == 1) || modulus.last().is_some_and(|b| b % 2 == 0) {
            return Err("the RSA key's modulus or exponent is not valid".into());
        }
        let bytes = vec![n, e].to_der().map_err(|error| error.to_string())?;
        Ok(Self { id: None, issuer: None, algorithms: vec![Rs256, Rs384, Rs512, Ps256, Ps384, Ps512], bytes })
    }

    pub fn ecdsa(algorithm: Algorithm, point: &[u8]) -> Parsed {
        match (algorithm, point.len(), point.first()) {
            (Algorithm::Es256, 65, Some(4)) | (Algorithm::Es384, 97, Some(4)) | (Algorithm::Es512, 133, Some(4)) => {
                Ok(Self::single(algorithm, point))
            }
            _ => Err("the EC key is not an uncompressed point of its curve".into()),
        }
    }

    pub fn ed25519(point: &[u8]) -> Parsed {
        match point.len() {
            32 if has_small_order(point) => {
                Err("the Ed25519 key is one for which anyone can sign; make a new one".into())
            }
            32 => Ok(Self::single(Algorithm::EdDsa, point)),
            length => Err(format!("the Ed25519 key has {length} bytes, not 32")),
        }
    }

    fn single(algorithm: Algorithm, bytes: &[u8]) -> Self {
        Self { id: None, issuer: None, algorithms: vec![algorithm], bytes: bytes.to_vec() }
    }

    pub fn prepare(self, signatures: &dyn Signatures) -> Result<PublicKey, String> {
        let prepare = |&algorithm: &Algorithm| Some((algorithm, signatures.verifier(algorithm, &self.bytes)?));
        let verifiers = self.algorithms.iter().map(prepare).collect::<Option<_>>();
        Ok(PublicKey {
            verifiers: verifiers.ok_or("the key is not valid for its type")?,
            fingerprint: fingerprint(&self.bytes),
            id: self.id,
            issuer: self.issuer,
        })
    }
}

/// Such a point is what a key of all zeros is, which people leave as a placeholder.
fn has_small_order(point: &[u8]) -> bool {
    // Their y, little-endian: 0, 1, -1, the two of order 8, and 0 and 1 again as p and p + 1.
    const SMALL_ORDER: [&str; 7] = [
        "0000000000000000000000000000000000000000000000000000000000000000",
        "0100000000000000000000000000000000000000000000000000000000000000",
        "ecffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f",
        "26e8958fc2b227b045c3f489f2ef98f0d5dfac05d3c63339b13802886d53fc05",
        "c7176a703d4dd84fba3c0b760d10670f2a2053fa2c39ccc64ec7fd7792ac037a",
        "edffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f",
        "eeffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f",
    ];
    let mut y = point.to_vec();
    // The top bit is the sign of x.
    y[31] &= 0x7F;
    SMALL_ORDER.contains(&hex::encode(y).as_str())
}

pub(super) struct PublicKey {
    pub fingerprint: u64,
    pub id: Option<String>,
    /// Entra says on each key which tenants it may sign for.
    pub issuer: Option<String>,
    verifiers: Vec<(Algorithm, Box<dyn Verifier>)>,
}

impl PublicKey {
    /// A key with no id fits any `kid`, and a token with no `kid` fits any key.
    pub fn fitting(&self, algorithm: Algorithm, kid: Option<&str>) -> Option<&dyn Verifier> {
        if self.id.as_deref().zip(kid).is_some_and(|(id, kid)| id != kid) {
            return None;
        }
        self.verifiers.iter().find(|(own, _)| *own == algorithm).map(|(_, verifier)| &**verifier)
    }
}
