//! Which keys speak for which issuer.

use crate::support::*;

fn group(issuers: &[&str], secret: &str) -> Value {
    json!({"issuers": issuers, "secrets": [base64(secret)]})
}

/// Each case is the secret that signs, the token's `iss`, and the answer.
#[track_caller]
fn assert_answers(global: Value, block: Value, cases: &[(&str, Option<&str>, &str)]) {
    let host = Host::with(json!({"keys": global}), &[]);
    let gate = host.auth_with_keys(json!({}), block, &[]);
    for &(secret, issuer, wanted) in cases {
        let token = Key::secret(secret).token("HS256", json!({"iss": issuer}));
        assert_eq!(host.judge(&gate, &token), wanted, "{issuer:?} signed with {secret}");
    }
}

#[test]
fn with_no_issuer_line_any_will_do() {
    assert_answers(json!({"general": group(&[], "g")}), json!({}), &[("g", None, "pass"), ("g", Some("a"), "pass")]);
}

#[test]
fn an_issuer_line_is_compared_whole() {
    let cases = [
        ("g", Some("https://a"), "pass"),
        ("g", Some("https://a/"), "wrong_issuer"),
        ("g", Some("https://A"), "wrong_issuer"),
        ("g", None, "wrong_issuer"),
    ];
    assert_answers(json!({"general": group(&["https://a"], "g")}), json!({}), &cases);
    assert_answers(json!({"general": group(&[], "g")}), json!({"general": {"issuers": ["https://a"]}}), &cases);
}

#[test]
fn an_issuers_keys_are_good_for_it_alone() {
    let keys = json!({"by_issuer": [group(&["a"], "of a"), group(&["b"], "of b")]});
    let cases = [
        ("of a", Some("a"), "pass"),
        ("of b", Some("b"), "pass"),
        ("of a", Some("b"), "bad_signature"),
        ("of a", Some("c"), "wrong_issuer"),
        ("of a", None, "wrong_issuer"),
    ];
    assert_answers(keys.clone(), json!({}), &cases);
    assert_answers(json!({}), keys, &cases);
}

#[test]
fn the_general_keys_cannot_pass_for_an_issuer_with_its_own() {
    let global = json!({"general": group(&[], "g"), "by_issuer": [group(&["a"], "of a")]});
    let cases = [("g", None, "pass"), ("g", Some("b"), "pass"), ("g", Some("a"), "bad_signature")];
    assert_answers(global, json!({}), &cases);
}

#[test]
fn a_block_that_names_an_issuer_inherits_only_its_keys() {
    let global = json!({"general": group(&[], "g"), "by_issuer": [group(&["a"], "of a"), group(&["b"], "of b")]});
    let cases = [
        ("of a", Some("a"), "pass"),
        ("g", Some("a"), "bad_signature"),
        ("of b", Some("b"), "wrong_issuer"),
        ("g", None, "wrong_issuer"),
    ];
    assert_answers(global, json!({"general": {"issuers": ["a"]}}), &cases);
}
