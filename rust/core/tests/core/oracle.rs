//! The `jsonwebtoken` crate as an oracle: the core accepts what it signs, and the two agree on
//! every altered token.

use crate::support::*;
use aws_lc_rs::encoding::AsDer;
use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header, Validation};
use tidepool_core::abi::Object;

const ALTERATIONS: usize = 150;
/// The oracle reads the real clock and the core a virtual one, so these times are the same for both.
const LONG_AGO: i64 = 1_000_000_000;
const FAR_AHEAD: i64 = 8_000_000_000;

struct Judges {
    host: Host,
    gate: Object,
    algorithm: Algorithm,
    signing: EncodingKey,
    verifying: DecodingKey,
}

impl Judges {
    fn of(name: &str) -> Self {
        let (host, key) = (Host::new(), Key::of(name));
        let (signing, verifying) = match key {
            Key::Secret(secret) => {
                (EncodingKey::from_secret(secret).unwrap(), DecodingKey::from_secret(secret).unwrap())
            }
            // PKCS #8 puts 26 bytes before the PKCS #1 key.
            Key::Rsa(pair) => (
                EncodingKey::from_rsa_der(&pair.as_der().unwrap().as_ref()[26..]),
                DecodingKey::from_rsa_der(key.public_bytes()),
            ),
            Key::Ecdsa(_, pair) => (
                EncodingKey::from_ec_der(pair.to_pkcs8v1().unwrap().as_ref()),
                DecodingKey::from_ec_der(key.public_bytes()),
            ),
            Key::Ed25519(pair) => (
                EncodingKey::from_ed_der(pair.to_pkcs8v1().unwrap().as_ref()),
                DecodingKey::from_ed_der(key.public_bytes()),
            ),
        };
        let gate = match key {
            Key::Secret(_) => host.auth(json!({})),
            _ => host.auth_trusting(&public_keys(key.pem())),
        };
        Self { host, gate, algorithm: name.parse().unwrap(), signing, verifying }
    }

    fn sign(&self, changes: Value) -> String {
        let claims = claims(merged(json!({"exp": FAR_AHEAD}), changes));
        jsonwebtoken::encode(&Header::new(self.algorithm), &claims, &self.signing).unwrap()
    }

    /// Whether both accept the token.
    fn agree_on(&self, token: &str) -> bool {
        let mut rules = Validation::new(self.algorithm);
        rules.set_audience(&[AUDIENCE]);
        rules.set_required_spec_claims(&["exp", "aud"]);
        rules.validate_nbf = true;
        let oracle = jsonwebtoken::decode::<Value>(token, &self.verifying, &rules);
        let core = self.host.serve(&self.gate, bearer(token));
        assert_eq!(core.passes(), oracle.is_ok(), "{token}: the core says {}, the oracle {oracle:?}", core.code());
        core.passes()
    }
}

fn alter(token: &str, other: &str, random: &mut Random) -> String {
    const CHARACTERS: &[u8] = b"ABQghwz0189-_+/=.";
    let mut bytes = token.as_bytes().to_vec();
    let (at, character) = (random.below(bytes.len()), *random.pick(CHARACTERS));
    let mut parts: Vec<String> = token.split('.').map(String::from).collect();
    let part = random.below(3);
    match random.below(8) {
        0 | 1 => bytes[at] = character,
        2 => bytes.insert(at, character),
        3 => drop(bytes.remove(at)),
        4 => bytes.truncate(at),
        // Where base64 has bits to spare.
        5 => *bytes.last_mut().unwrap() = character,
        6 => {
            parts[part] = other.split('.').nth(part).unwrap().to_owned();
            return parts.join(".");
        }
        _ => {
            parts[0] = base64url(json!({"alg": random.pick(&["none", "HS256", "RS256", "ES256"])}).to_string());
            return parts.join(".");
        }
    }
    String::from_utf8(bytes).unwrap()
}

fn algorithms() -> impl Iterator<Item = &'static str> {
    HMAC_ALGORITHMS.into_iter().chain(PUBLIC_ALGORITHMS)
}

#[test]
fn both_judge_the_claims_alike() {
    for judges in algorithms().map(Judges::of) {
        for (changes, is_good) in [
            (json!({}), true),
            (json!({"aud": ["other", AUDIENCE], "nbf": LONG_AGO, "sub": "zoë \"z\""}), true),
            (json!({"exp": LONG_AGO}), false),
            (json!({"exp": null}), false),
            (json!({"exp": "never"}), false),
            (json!({"nbf": FAR_AHEAD - 1}), false),
            (json!({"aud": "svc:Chat"}), false),
            (json!({"aud": []}), false),
            (json!({"aud": null}), false),
        ] {
            assert_eq!(judges.agree_on(&judges.sign(changes.clone())), is_good, "{:?} {changes}", judges.algorithm);
        }
    }
}

#[test]
fn both_refuse_every_altered_token() {
    for (seed, judges) in (0..).zip(algorithms().map(Judges::of)) {
        let mut random = Random(seed);
        let (token, other) = (judges.sign(json!({})), judges.sign(json!({"sub": "mallory"})));
        assert!(judges.agree_on(&token));
        for _ in 0..ALTERATIONS {
            let altered = alter(&token, &other, &mut random);
            assert_eq!(judges.agree_on(&altered), altered == token, "{altered}");
        }
    }
}

#[test]
fn the_oracle_accepts_what_the_core_mints() {
    let judges = Judges::of("HS256");
    judges.host.advance((FAR_AHEAD - START) * SECOND);
    let request = json!({"actor": "alice", "audience": AUDIENCE}).to_string();
    let minted = judges.host.run(json!({"mint": {"random": ([1; 12])}}), &[&judges.host.edge], request).unwrap();
    assert!(judges.agree_on(minted["token"].as_str().unwrap()));
}
