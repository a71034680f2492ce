//! What may be logged of a header or a URL.

use crate::support::*;

/// `TOKEN` in the value stands for a JWT.
fn logged(name: &str, value: &str) -> String {
    let redactor = open(json!({"redactor": {"headers": ["X-Token"], "parameters": ["jwt"]}}), &[]).unwrap();
    let value = value.replace("TOKEN", &token(json!({})));
    let reply = Host::new().ask(&redactor, &Message::default().header("Accept", "*/*").header(name, &value));
    match reply.all(OUT_REDACTED)[..] {
        [] => value,
        [[1, 0, 0, 0, redacted @ ..]] => String::from_utf8(redacted.to_vec()).unwrap(),
        ref other => panic!("the wrong header was redacted: {other:?}"),
    }
}

#[test]
fn headers_that_hold_credentials_are_hidden_whole() {
    for name in ["Authorization", "proxy-authorization", "Cookie", "Set-Cookie", "X-Api-Key", "X-Token", "x_token"] {
        assert_eq!(logged(name, "opaque"), "REDACTED", "{name}");
    }
}

#[test]
fn a_token_is_hidden_in_any_header() {
    for (value, wanted) in [
        ("TOKEN", "REDACTED"),
        ("Bearer TOKEN", "Bearer REDACTED"),
        ("bearer.TOKEN", "bearer.REDACTED"),
        ("/invite/TOKEN/accept#id_token=TOKEN", "/invite/REDACTED/accept#id_token=REDACTED"),
        ("/a%20TOKEN", "/a%20REDACTED"),
        ("key tpk_0123456789abcdef0123456789abcdef, tp1.eyJ9.bWFj", "key REDACTED, REDACTED"),
        ("chat.v1, TOKEN,mqtt", "chat.v1, REDACTED,mqtt"),
        ("base64url.bearer.authorization.k8s.io.b3BhcXVl, chat", "REDACTED, chat"),
    ] {
        assert_eq!(logged("Sec-Websocket-Protocol", value), wanted);
    }
}

#[test]
fn a_question_mark_in_a_list_does_not_hide_its_token() {
    let logged = logged("Sec-Websocket-Protocol", "a?b, TOKEN");
    assert!(!logged.contains(&token(json!({}))), "{logged}");
}

#[test]
fn a_url_loses_its_credentials_and_nothing_else() {
    for (url, wanted) in [
        ("/a?x=%2f&token=opaque&y", "/a?x=%2f&token=REDACTED&y"),
        ("/a?%74oken=opaque&jwt=opaque", "/a?%74oken=REDACTED&jwt=REDACTED"),
        ("/a?API_KEY=opaque&access_token=opaque", "/a?API_KEY=REDACTED&access_token=REDACTED"),
        ("https://app.example/?other=TOKEN", "https://app.example/?other=REDACTED"),
        ("/login?return_to=%2Fa%3Ftoken%3Dopaque", "/login?return_to=REDACTED"),
    ] {
        assert_eq!(logged("Referer", url), wanted);
    }
}

#[test]
fn what_holds_no_credential_is_left_alone() {
    for value in ["eye.example.com", "/monkeyJump.min.js", "tpk_docs", "http1.eyes.example"] {
        assert_eq!(logged("Referer", value), value);
    }
    for value in ["", "v1.chat.example", "gzip, br", "/a?tokens=1&token=", "/login?return_to=%2Fa%3Fpage%3D2"] {
        assert_eq!(logged("Referer", value), value);
    }
}
