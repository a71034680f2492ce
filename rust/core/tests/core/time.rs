//! `exp`, `nbf` and `iat`, to the nanosecond.

use crate::support::*;

/// Asserts that the answer changes exactly this long after the start.
#[track_caller]
fn assert_turns(policy: Value, changes: Value, at: i64, wanted: [&str; 2]) {
    let (host, token) = (Host::new(), token(changes));
    host.advance(at - 1);
    let before = host.judge(&host.auth(policy.clone()), &token);
    host.advance(1);
    assert_eq!([before, host.judge(&host.auth(policy), &token)], wanted);
}

#[test]
fn a_token_ends_at_exp_plus_the_leeway() {
    let ends = ["pass", "expired"];
    assert_turns(json!({}), json!({"exp": START + 60}), 65 * SECOND, ends);
    assert_turns(json!({"leeway": 0}), json!({"exp": START + 60}), 60 * SECOND, ends);
    assert_turns(json!({"leeway": 30 * SECOND}), json!({"exp": START + 60}), 90 * SECOND, ends);
    assert_turns(json!({"leeway": 0}), json!({"exp": START as f64 + 0.5}), SECOND / 2, ends);
}

#[test]
fn a_token_starts_at_the_later_of_nbf_and_iat_less_the_leeway() {
    let starts = ["not_yet_valid", "pass"];
    assert_turns(json!({}), json!({"nbf": START + 60}), 55 * SECOND, starts);
    assert_turns(json!({}), json!({"iat": START + 60}), 55 * SECOND, starts);
    assert_turns(json!({"leeway": 0}), json!({"nbf": START + 10, "iat": START + 60}), 60 * SECOND, starts);
    assert_turns(json!({"leeway": 0}), json!({"nbf": START + 60, "iat": START + 10}), 60 * SECOND, starts);
}

#[test]
fn times_are_json_numbers_of_any_size() {
    let host = Host::new();
    let gate = host.auth(json!({}));
    for (times, wanted) in [
        (r#""iat":1.7e9,"exp":4102444800.5"#, "pass"),
        (r#""exp":9223372036854775807"#, "pass"),
        (r#""exp":1e300"#, "pass"),
        (r#""exp":4102444800,"nbf":-1e300"#, "pass"),
        (r#""exp":1e300,"nbf":1e299"#, "not_yet_valid"),
        (r#""exp":0"#, "expired"),
        (r#""exp":-9223372036854775808"#, "expired"),
        (r#""exp":4102444800,"exp":1"#, "expired"),
        (r#""exp":"4102444800""#, "malformed"),
        (r#""exp":null"#, "malformed"),
        (r#""iat":1"#, "malformed"),
        (r#""exp":4102444800,"nbf":"1""#, "malformed"),
        (r#""exp":4102444800,"iat":[1]"#, "malformed"),
    ] {
        let token = Key::secret(SECRET).sign(json!({"alg": "HS256"}), &format!(r#"{{"aud":"{AUDIENCE}",{times}}}"#));
        assert_eq!(host.judge(&gate, &token), wanted, "{times}");
    }
}
