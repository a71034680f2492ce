//! The credentials that `tidepool_proxy` keeps from a route. The black-box tests try each kind and place.

use crate::support::*;
use tidepool_core::abi::Object;

fn scrub(host: &Host, block: &Object) -> Object {
    open(json!({"scrub": {"edge": 0, "auths": [1]}}), &[&host.edge, block]).unwrap()
}

fn is_removed(host: &Host, scrub: &Object, request: Message, name: &str, value: &str) -> bool {
    let verdict = host.ask(scrub, &request.header(name, value));
    assert!(verdict.passes());
    verdict.edited(name, &[value.as_bytes()]).is_empty()
}

#[test]
fn a_short_key_counts_only_where_credentials_are_sent() {
    let host = Host::new();
    let file = r#"{"gzip": {"name": "weak"}, "a long key, with?signs": {"name": "ended", "disabled": true}}"#;
    let scrub = scrub(&host, &host.auth_with_key_file(json!({}), file).0);
    assert!(is_removed(&host, &scrub, get("/"), "X-Api-Key", "gzip"));
    assert!(is_removed(&host, &scrub, get("/"), "Authorization", "Token gzip"));
    assert!(!is_removed(&host, &scrub, get("/"), "Accept-Encoding", "gzip"));
    assert!(is_removed(&host, &scrub, get("/"), "X-Any", "a long key, with?signs"));
}

#[test]
fn one_request_gets_a_bounded_number_of_guesses() {
    let host = Host::new();
    let scrub = scrub(&host, &host.auth_with_key_file(json!({}), r#"{"key": {"name": "weak"}}"#).0);
    let guesses: Vec<String> = (0..40).map(|guess| format!("token={guess}")).collect();
    let verdict = host.ask(&scrub, &get(&format!("/?{}", guesses.join("&"))));
    assert_eq!(verdict.text(OUT_QUERY), Some(&*guesses[..16].join("&")));
}

#[test]
fn a_token_whose_keys_cannot_be_had_is_removed() {
    let host = Host::new();
    let set = open(json!({"key_set": {"origin": "jwks", "name": "https://id.example/keys"}}), &[]).unwrap();
    let scrub = scrub(&host, &host.auth_trusting(&set));
    let (ours, apps) = (Key::ed25519(1), Key::ed25519(2));
    let token = ours.token("EdDSA", json!({}));
    assert_eq!(host.ask(&scrub, &bearer(&token)).texts(OUT_NEED_KEYS), ["https://id.example/keys"]);
    let is_removed = |token: &str| is_removed(&host, &scrub, get("/").with(IN_KEYS_FETCHED, ""), "X-Any", token);
    assert!(is_removed(&token));
    assert!(!is_removed(&ours.token("EdDSA", json!({"aud": "the app"}))));

    load(&set, ours.jwk().to_string()).unwrap();
    assert!(is_removed(&token));
    assert!(!is_removed(&apps.token("EdDSA", json!({}))));
}

#[test]
fn a_request_with_no_credential_of_ours_is_left_alone() {
    let host = Host::new();
    let scrub = scrub(&host, &host.auth(json!({})));
    check(500, hostile_request(), |request| {
        let verdict = host.ask(&scrub, &request);
        let has_token = request.0.windows(3).any(|bytes| bytes == b"eyJ");
        assert!(verdict.passes() && (has_token || verdict.fields.is_empty()), "{:?}", verdict.fields);
    });
}
