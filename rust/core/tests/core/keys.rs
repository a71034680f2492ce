//! Secrets and public keys, as people save them.

use crate::support::*;
use tidepool_core::base::error::Result;

/// The certificate of `Key::ed25519(1)`, then that of its authority, `Key::ed25519(2)`.
const CHAIN: &str = include_str!("fixtures/chain.pem");

fn read_secret(form: &str, text: impl AsRef<[u8]>) -> Result<Value> {
    run(json!({"read_secret": {"form": form, "pieces": [base64(text)], "allow_weak": true}}))
}

fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(unit).collect()
}

fn judge(document: impl AsRef<[u8]>, token: &str) -> String {
    let host = Host::new();
    host.judge(&host.auth_trusting(&public_keys(document)), token)
}

#[test]
fn a_secret_is_the_same_however_its_file_was_saved() {
    for file in [
        SECRET.into(),
        format!("{SECRET}\n").into_bytes(),
        format!("{SECRET}\r\n").into_bytes(),
        format!("\u{FEFF}{SECRET}\r\n").into_bytes(),
        format!("\u{FEFF}\u{FEFF}{SECRET}").into_bytes(),
        utf16(&format!("\u{FEFF}{SECRET}\r\n"), u16::to_le_bytes),
        utf16(&format!("\u{FEFF}{SECRET}\n"), u16::to_be_bytes),
    ] {
        assert_eq!(read_secret("text", &file).unwrap(), json!({"key": base64(SECRET), "warning": null}), "{file:?}");
    }
}

#[test]
fn nothing_else_about_a_secret_is_guessed() {
    for secret in [&b"c2VjcmV0c2VjcmV0"[..], b" spaces stay ", b"\x9F\xFF binary, with a last byte of \n"] {
        assert_eq!(read_secret("text", secret).unwrap()["key"], base64(secret));
    }
}

#[test]
fn a_secret_with_a_zero_byte_fails_unless_it_is_marked_as_utf16() {
    let utf32: Vec<u8> = format!("\u{FEFF}{SECRET}").chars().flat_map(|c| u32::from(c).to_le_bytes()).collect();
    for file in [utf16(SECRET, u16::to_le_bytes), utf16(SECRET, u16::to_be_bytes), utf32, b"\x9F binary\0".into()] {
        assert_fails(read_secret("text", &file), "give it in base64 with secret_base64");
        assert_eq!(read_secret("base64", base64(&file)).unwrap()["key"], base64(&file));
    }
}

#[test]
fn a_public_key_is_no_secret_in_any_encoding() {
    let pasted = "ssh-ed25519\u{A0}AAAAC3NzaC1lZDI1NTE5AAAAIGr0c1b5cXo5ZnJ0a2V5b2Zub2JvZHlhdGFsbDAw";
    for file in [pasted.into(), utf16(pasted, u16::to_le_bytes), utf16(&Key::ed25519(1).pem(), u16::to_be_bytes)] {
        assert_fails(read_secret("text", &file), "public_key");
        assert_fails(read_secret("base64", base64(&file)), "public_key");
    }
}

#[test]
fn base64_may_be_in_either_alphabet_and_padded_or_not() {
    let key = [0xFB; 32];
    for text in [base64(key), base64url(key), base64url(key) + "=", base64(key).replace('=', "\n")] {
        assert_eq!(read_secret("base64", &text).unwrap()["key"], base64(key), "{text}");
    }
    assert_fails(read_secret("base64", "not base64!"), "use secret");
}

#[test]
fn a_derived_secret_is_the_hmac_of_the_text_under_the_label() {
    let hex = "f61bb9649f89521635da1a6731213a9586449895b9da756e95dcf84e750f81a7";
    let key: Vec<u8> = (0..64).step_by(2).map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap()).collect();
    let derive = |label| {
        let pieces = [base64("test-admin-bearer\n")];
        run(json!({"read_secret": {"form": "derived", "pieces": pieces, "label": label, "allow_weak": true}}))
    };
    assert_eq!(derive("angee-operator/jwt-derive/v1").unwrap()["key"], base64(key));
    assert_fails(derive(""), "label is empty");
}

#[test]
fn an_empty_secret_or_a_pem_fails() {
    for empty in ["", "\n", "\r\n", "  "] {
        assert_fails(read_secret("text", empty), "it is empty");
    }
    let pem = Key::ed25519(1).pem();
    assert_fails(read_secret("text", &pem), "public_key");
    assert_fails(read_secret("base64", base64(&pem)), "public_key");
}

#[test]
fn every_secret_of_a_block_verifies_and_the_global_one_does_not() {
    let host = Host::new();
    let gate = host.auth_with_keys(json!({}), json!({"general": {"secrets": [base64("new"), base64("old")]}}), &[]);
    for algorithm in HMAC_ALGORITHMS {
        let judge = |secret| host.judge(&gate, &Key::secret(secret).token(algorithm, json!({})));
        assert_eq!(["new", "old", SECRET].map(judge), ["pass", "pass", "bad_signature"], "{algorithm}");
    }
}

#[test]
fn every_algorithm_verifies_from_a_pem_and_from_a_jwk() {
    for algorithm in PUBLIC_ALGORITHMS {
        let key = Key::of(algorithm);
        let (good, other) = (key.token(algorithm, json!({})), key.token(algorithm, json!({"sub": "bob"})));
        let forged = format!("{}{}", &other[..other.rfind('.').unwrap()], &good[good.rfind('.').unwrap()..]);
        for document in [key.pem(), key.jwk().to_string(), all_public_keys()] {
            assert_eq!([judge(&document, &good), judge(&document, &forged)], ["pass", "bad_signature"], "{algorithm}");
        }
    }
}

#[test]
fn a_key_file_is_read_however_it_was_saved() {
    let key = Key::of("RS256");
    for file in [
        pem("RSA PUBLIC KEY", key.public_bytes()).into_bytes(),
        key.pem().replace('\n', "\r\n").into_bytes(),
        key.pem().replace('\n', " ").into_bytes(),
        format!("Comment\n{}{}", Key::ed25519(1).pem(), key.pem()).into_bytes(),
        format!("\u{FEFF}{:#}\n", key.jwk()).into_bytes(),
        utf16(&format!("\u{FEFF}{}", key.pem()), u16::to_le_bytes),
    ] {
        assert_eq!(judge(file, &key.token("RS256", json!({}))), "pass");
    }
}

#[test]
fn only_the_leaf_of_a_chain_signs_tokens() {
    assert_eq!(judge(CHAIN, &Key::ed25519(1).token("EdDSA", json!({}))), "pass");
    assert_eq!(judge(CHAIN, &Key::ed25519(2).token("EdDSA", json!({}))), "bad_signature");
}

#[test]
fn the_key_decides_the_algorithm() {
    let rsa = Key::of("RS256");
    for secret in [rsa.pem().as_bytes(), rsa.public_bytes(), b""] {
        assert_eq!(judge(rsa.pem(), &Key::secret(secret).token("HS256", json!({}))), "unknown_key");
    }
    assert_eq!(judge(Key::of("ES256").pem(), &Key::of("ES256").token("ES384", json!({}))), "unknown_key");
    let only_rs256 = merged(rsa.jwk(), json!({"alg": "RS256"})).to_string();
    assert_eq!(judge(&only_rs256, &rsa.token("RS256", json!({}))), "pass");
    assert_eq!(judge(&only_rs256, &rsa.token("PS256", json!({}))), "unknown_key");
}

#[test]
fn a_key_inside_the_token_is_not_trusted() {
    let stranger = Key::ed25519(9);
    let token = stranger.sign(json!({"alg": "EdDSA", "jwk": stranger.jwk()}), &claims(json!({})).to_string());
    assert_eq!(judge(Key::ed25519(1).pem(), &token), "bad_signature");
}

#[test]
fn a_kid_picks_its_key_and_none_tries_all() {
    let named = |seed, kid| merged(Key::ed25519(seed).jwk(), json!({"kid": kid}));
    let set = json!({"keys": [named(1, "one"), named(2, "two")]}).to_string();
    let sign = |kid| Key::ed25519(2).sign(json!({"alg": "EdDSA", "kid": kid}), &claims(json!({})).to_string());
    let answers = [Some("two"), None, Some("one"), Some("three")].map(|kid| judge(&set, &sign(kid)));
    assert_eq!(answers, ["pass", "pass", "bad_signature", "unknown_key"]);
    assert_eq!(judge(Key::ed25519(2).pem(), &sign(Some("any"))), "pass");
}

#[test]
fn keys_that_cannot_sign_are_skipped_with_a_warning() {
    let document = json!({"keys": [
        merged(Key::ed25519(2).jwk(), json!({"use": "enc"})),
        merged(Key::ed25519(2).jwk(), json!({"key_ops": ["encrypt"]})),
        {"kty": "oct", "k": base64url("shared")},
        {"kty": "AKP"},
        Key::ed25519(1).jwk(),
    ]})
    .to_string();
    let loaded = load(&public_keys(&document), &document).unwrap();
    assert_eq!((&loaded["keys"], loaded["warnings"].as_array().unwrap().len()), (&json!(1), 4));
    assert_eq!(judge(&document, &Key::ed25519(1).token("EdDSA", json!({}))), "pass");
    assert_eq!(judge(&document, &Key::ed25519(2).token("EdDSA", json!({}))), "bad_signature");
    assert_eq!(judge(&document, &Key::secret("shared").token("HS256", json!({}))), "unknown_key");
}

#[test]
fn a_weak_or_broken_key_fails_and_leaves_the_old_ones_in_force() {
    let (host, good) = (Host::new(), Key::ed25519(1));
    let set = public_keys(good.pem());
    let changed = |algorithm, changes| merged(Key::of(algorithm).jwk(), changes).to_string();
    for (document, wanted) in [
        (changed("RS256", json!({"n": base64url([0xFF; 128])})), "1024 bits"),
        (changed("RS256", json!({"n": base64url([0xFF; 1025])})), "8200 bits"),
        (changed("RS256", json!({"n": base64url([0xFE; 256])})), "modulus or exponent"),
        (changed("RS256", json!({"e": "AQ"})), "modulus or exponent"),
        (changed("RS256", json!({"alg": "HS256"})), "its alg"),
        (changed("ES256", json!({"y": base64url([1; 32])})), "not valid for its type"),
        (changed("ES256", json!({"crv": "secp256k1"})), "not supported"),
        (changed("EdDSA", json!({"x": base64url([1; 31])})), "31 bytes"),
        (changed("EdDSA", json!({"d": "AA"})), "private key"),
        (pem("PRIVATE KEY", b"key"), "openssl pkey"),
        (pem("PUBLIC KEY", b"key"), "damaged"),
        (format!("\n\n{}", &good.pem()[..60]), "line 3"),
        (json!({"keys": vec![good.jwk(); 257]}).to_string(), "the most is 256"),
        (json!({"jwks_uri": "https://id.example/keys"}).to_string(), "discovery document"),
        ("{\"keys\":".into(), "not valid JSON"),
        ("ssh-ed25519 AAAA".into(), "ssh-keygen"),
        ("\n".into(), "it is empty"),
    ] {
        assert_fails(load(&set, document), wanted);
    }
    assert_eq!(host.judge(&host.auth_trusting(&set), &good.token("EdDSA", json!({}))), "pass");
}

#[test]
fn keys_that_have_not_been_loaded_are_unavailable() {
    let host = Host::new();
    let gate = host.auth_trusting(&open(json!({"key_set": {"origin": "public_key"}}), &[]).unwrap());
    let reply = host.serve(&gate, bearer(&Key::ed25519(1).token("EdDSA", json!({}))));
    assert_eq!((reply.status(), reply.code()), (Some(503), "unavailable".into()));
}

#[test]
fn the_generated_secret_comes_back_from_its_file() {
    let (host, set) = (Host::new(), open(json!({"key_set": {"origin": "generated"}}), &[]).unwrap());
    let (gate, token) = (host.auth_trusting(&set), Key::secret([9; 32]).token("HS256", json!({})));
    assert_eq!(host.judge(&gate, &token), "unknown_key");
    let file = run(json!({"new_secret_file": {"random": base64([9; 32])}})).unwrap();
    load(&set, file.as_str().unwrap()).unwrap();
    assert_eq!(host.judge(&gate, &token), "pass");
    assert_fails(load(&set, ""), "damaged");
    assert_fails(load(&set, r#"{"version":1,"secret_base64":"c2hvcnQ="}"#), "damaged");
    assert_fails(load(&set, r#"{"version":2}"#), "upgrade");
}

#[test]
fn a_remote_set_is_fresh_for_as_long_as_its_headers_say_within_bounds() {
    for (cache_control, age, seconds) in [
        ("", "", 300),
        ("public, s-maxage=10", "", 300),
        ("max-age=soon", "", 300),
        ("public, Max-Age=\"600\"", "", 600),
        ("max-age=600", "100", 500),
        ("max-age=600", "700", 5),
        ("max-age=600", "-1", 600),
        ("max-age=1", "", 5),
        ("max-age=86400", "", 3600),
        ("max-age=0", "", 30),
        ("no-store", "", 30),
        ("max-age=600, no-cache", "", 30),
        ("max-age=10, no-cache", "", 10),
    ] {
        let wait = run(json!({"refresh_after": {"cache_control": cache_control, "age": age}})).unwrap();
        assert_eq!(wait, seconds * SECOND, "{cache_control}, at age {age}");
    }
}

#[test]
fn a_key_set_is_fetched_once_for_an_unknown_key() {
    let (host, set) = (Host::new(), open(json!({"key_set": {"origin": "jwks", "name": "url"}}), &[]).unwrap());
    load(&set, Key::ed25519(1).jwk().to_string()).unwrap();
    let (gate, request) = (host.auth_trusting(&set), bearer(&Key::ed25519(2).token("EdDSA", json!({}))));
    assert_eq!(host.ask(&gate, &request).texts(OUT_NEED_KEYS), ["url"]);
    assert_eq!(host.ask(&gate, &request.with(IN_KEYS_FETCHED, "")).status(), Some(401));
}
