//! Minting tokens, and explaining them.

use crate::support::*;
use tidepool_core::abi::Object;
use tidepool_core::base::error::Result;

fn call(host: &Host, command: &str, body: impl ToString) -> Result<Value> {
    host.run(json!({command: {"random": ([3; 12])}}), &[&host.edge], body.to_string())
}

fn minted(host: &Host, command: &str, body: Value) -> String {
    call(host, command, body).unwrap()["token"].as_str().unwrap().to_owned()
}

fn explain(host: &Host, gates: &[&Object], token: &str, audience: Option<&str>) -> Value {
    let body = json!({"token": token, "audience": audience}).to_string();
    host.run(json!({"explain": {}}), &[&[&host.edge], gates].concat(), body).unwrap()
}

fn claims_of(host: &Host, token: &str) -> Value {
    explain(host, &[], token, None)["claims"].take()
}

#[test]
fn by_default_a_token_is_for_the_operator_for_an_hour() {
    let host = Host::new();
    let answer = call(&host, "mint", json!({"actor": "alice"})).unwrap();
    assert_eq!([&answer["actor"], &answer["expires_at"]], ["alice", "2027-01-15T09:00:00Z"]);
    let mut claims = claims_of(&host, answer["token"].as_str().unwrap());
    assert!(claims.as_object_mut().unwrap().remove("jti").is_some_and(|id| id.is_string()));
    assert_eq!(claims, json!({"sub": "alice", "aud": "operator", "iat": START, "exp": START + 3600}));
}

#[test]
fn a_route_token_opens_its_service_for_its_ttl() {
    let host = Host::new();
    let token = minted(&host, "mint_for_route", json!({"actor": "alice", "service": "chat", "ttl": "1m30s"}));
    let gate = host.auth(json!({"leeway": 0}));
    host.advance(90 * SECOND - 1);
    assert_eq!(host.judge(&gate, &token), "pass");
    host.advance(1);
    assert_eq!(host.judge(&gate, &token), "expired");
}

#[test]
fn scopes_are_minted_as_an_array() {
    let host = Host::new();
    for scope in [json!("a b"), json!(["a", "b"])] {
        let token = minted(&host, "mint", json!({"actor": "alice", "scope": scope}));
        assert_eq!(claims_of(&host, &token)["scope"], json!(["a", "b"]));
    }
}

#[test]
fn the_first_secret_signs_as_its_issuer() {
    let host =
        Host::with(json!({"keys": {"general": {"issuers": ["me"], "secrets": [base64("1"), base64("2")]}}}), &[]);
    let token = minted(&host, "mint", json!({"actor": "alice", "audience": AUDIENCE}));
    let trusting = |secret| json!({"general": {"issuers": ["me"], "secrets": [base64(secret)]}});
    let judge = |secret| host.judge(&host.auth_with_keys(json!({}), trusting(secret), &[]), &token);
    assert_eq!(["1", "2"].map(judge), ["pass", "bad_signature"]);
}

#[test]
fn max_ttl_bounds_the_ttl_and_its_default() {
    let host = Host::with(json!({"settings": {"max_ttl": 600 * SECOND}}), &[]);
    for ttl in [None, Some("10m")] {
        let token = minted(&host, "mint", json!({"actor": "alice", "ttl": ttl}));
        assert_eq!(claims_of(&host, &token)["exp"], START + 600);
    }
    assert_fails(call(&host, "mint", json!({"actor": "alice", "ttl": "10m1s"})), "max_ttl, which is 10m");
}

#[test]
fn a_bad_body_gets_400_and_names_its_field() {
    let host = Host::new();
    let changed = |changes| merged(json!({"actor": "alice"}), changes).to_string();
    for (command, body, wanted) in [
        ("mint", "".into(), "JSON object"),
        ("mint", r#"["alice"]"#.into(), "JSON object"),
        ("mint", "{}".into(), "actor"),
        ("mint", changed(json!({})) + "{}", "trailing"),
        ("mint", changed(json!({"actor": ""})), "actor:"),
        ("mint", changed(json!({"actor": 7})), "actor:"),
        ("mint", changed(json!({"actor": "tidepool:admin"})), "actor:"),
        ("mint", changed(json!({"actor": "a\nb"})), "actor:"),
        ("mint", changed(json!({"actor": "a".repeat(16 << 10)})), "16 KiB"),
        ("mint", changed(json!({"scope": ["a,admin"]})), "scope:"),
        ("mint", changed(json!({"ttl": "24h1s"})), "max_ttl"),
        ("mint", changed(json!({"ttl": "99999999999999999999d"})), "ttl:"),
        ("mint", changed(json!({"ttl": "-1h"})), "ttl:"),
        ("mint", changed(json!({"ttl": "60"})), "ttl:"),
        ("mint", changed(json!({"aud": "svc:chat"})), "unknown field `aud`"),
        ("mint_for_route", changed(json!({})), "service"),
        ("mint_for_route", changed(json!({"service": ""})), "service:"),
    ] {
        assert_eq!(assert_fails(call(&host, command, body), wanted).status, 400);
    }
}

#[test]
fn with_no_secret_nothing_is_minted() {
    let host = Host::with(json!({"keys": {}}), &[]);
    assert_eq!(assert_fails(call(&host, "mint", json!({"actor": "alice"})), "no secret").status, 503);
}

#[test]
fn explain_names_the_check_that_fails_and_its_values() {
    let host = Host::new();
    let gate = host.auth(json!({"require_scope": ["read"]}));
    for (token, code, words) in [
        (token(json!({"scope": "read"})), None, "is valid"),
        (format!("Bearer {}\n", token(json!({"scope": "read"}))), None, "is valid"),
        (token(json!({})), Some("insufficient_scope"), "scope"),
        (token(json!({"exp": START - 90})), Some("expired"), "1m30s ago"),
        (token(json!({"nbf": START + 60})), Some("not_yet_valid"), "2027-01-15T08:01:00Z"),
        (token(json!({"aud": "svc:other"})), Some("wrong_audience"), r#"its aud is "svc:other""#),
        (Key::secret("other").token("HS256", json!({})), Some("bad_signature"), "another key"),
        (Key::ed25519(1).token("EdDSA", json!({})), Some("unknown_key"), "EdDSA"),
        ("opaque".into(), Some("malformed"), "not a JWT"),
    ] {
        let answer = explain(&host, &[&gate], &token, Some(AUDIENCE));
        assert_eq!((answer["valid"].as_bool(), answer["code"].as_str()), (Some(code.is_none()), code), "{answer}");
        assert!(answer["message"].as_str().unwrap().contains(words), "{answer}");
    }
}

#[test]
fn explain_asks_the_block_whose_audience_it_is() {
    let host = Host::new();
    let own_key = host.auth_with_keys(json!({}), json!({"general": {"secrets": [base64("own")]}}), &[]);
    let other = host.auth(json!({"audience": ["svc:other"]}));
    let code = |token: String| explain(&host, &[&other, &own_key], &token, None)["code"].take();
    assert_eq!(code(Key::secret("own").token("HS256", json!({}))), Value::Null);
    assert_eq!(code(token(json!({}))), "bad_signature");
}
