//! The cache spares a signature check, and no other.

use crate::support::*;

fn was_cached(reply: &Reply) -> bool {
    assert_eq!(reply.code(), "pass");
    reply.all(OUT_CACHE_HIT) == [[1]]
}

#[test]
fn a_hit_answers_as_the_miss_did() {
    let (host, request) = (Host::new(), bearer(&token(json!({"scope": "a", "team": "t"}))));
    let gate = host.auth(json!({"claims": [{"claim": "team", "name": "team", "header": "X-Team"}]}));
    let mut replies = [(); 2].map(|()| host.serve(&gate, request.clone()));
    assert_eq!(replies.each_ref().map(was_cached), [false, true]);
    replies.iter_mut().for_each(|reply| reply.fields.retain(|(tag, _)| *tag != OUT_CACHE_HIT));
    assert_eq!(replies[0], replies[1]);
}

#[test]
fn time_is_checked_on_a_hit() {
    let (host, token) = (Host::new(), token(json!({"nbf": START, "exp": START + 60})));
    let gate = host.auth(json!({"leeway": 0}));
    assert_eq!(host.judge(&gate, &token), "pass");
    host.advance(60 * SECOND);
    assert_eq!(host.judge(&gate, &token), "expired");
    host.advance(-61 * SECOND);
    assert_eq!(host.judge(&gate, &token), "not_yet_valid");
}

#[test]
fn the_audience_is_checked_on_a_hit() {
    let (host, token) = (Host::new(), token(json!({"aud": ["svc:a", "svc:b"]})));
    let gate = host.auth(json!({"audience": ["svc:{http.request.host}"]}));
    let at = |name| host.serve(&gate, bearer(&token).with(IN_PLACEHOLDER, name));
    assert_eq!(at("a").text(OUT_AUDIENCE), Some("svc:a"));
    assert_eq!(at("c").code(), "wrong_audience");
    let hit = at("b");
    assert_eq!((was_cached(&hit), hit.text(OUT_AUDIENCE)), (true, Some("svc:b")));
}

#[test]
fn requirements_are_checked_on_a_hit() {
    let (host, token) = (Host::new(), token(json!({})));
    let gate = host.auth(json!({"require_scope": ["admin"]}));
    assert_eq!([(); 2].map(|()| host.judge(&gate, &token)), ["insufficient_scope"; 2]);
}

#[test]
fn a_change_of_keys_ends_what_the_old_ones_verified() {
    let (old, new) = (Key::ed25519(1), Key::ed25519(2));
    let set = public_keys(old.pem());
    let host = Host::with(json!({"keys": {"general": {"sets": [0]}}}), &[&set]);
    let gates = [host.auth(json!({})), host.auth_trusting(&set)];
    let judge = |key: &Key| gates.each_ref().map(|gate| host.judge(gate, &key.token("EdDSA", json!({}))));
    assert_eq!([judge(&old), judge(&new)], [["pass"; 2], ["bad_signature"; 2]]);
    load(&set, new.pem()).unwrap();
    assert_eq!([judge(&old), judge(&new)], [["bad_signature"; 2], ["pass"; 2]]);
}

#[test]
fn a_retired_gate_forgets_but_still_answers() {
    let (host, request) = (Host::new(), bearer(&token(json!({}))));
    let gate = host.auth(json!({}));
    host.serve(&gate, request.clone());
    host.run(json!({"retire": {}}), &[&gate], "").unwrap();
    assert!(!was_cached(&host.serve(&gate, request)));
}
