//! Each line of the input is a `Cookie` header, and then a `Set-Cookie`. `$` is a good session.

#![no_main]

use std::sync::LazyLock;
use tidepool_core::http::cut;
use tidepool_fuzz::*;

static GATE: LazyLock<Object> =
    LazyLock::new(|| gate(json!({"audience": ["svc:chat"], "session": {"cookie": "sid"}}), json!([])));

static SESSION: LazyLock<String> = LazyLock::new(|| {
    let welcome = ask(&GATE, &page(&format!("/?token={}", token("svc:chat"))));
    welcome.cookie().strip_prefix("sid=").unwrap().to_owned()
});

fn is_session(cookie: &[u8]) -> bool {
    match cut(cookie, b'=').0.trim_ascii().strip_prefix(b"sid") {
        Some([b'_', digits @ ..]) => digits.len() == 8 && digits.iter().all(u8::is_ascii_hexdigit),
        rest => rest == Some(b""),
    }
}

fn with_all(message: Message, name: &str, values: &[&[u8]]) -> Message {
    values.iter().fold(message, |message, value| message.with(IN_HEADER, [name.as_bytes(), b":", value].concat()))
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let text = replace(input, b'$', &SESSION);
    let values: Vec<&[u8]> = text.split(|&b| b == b'\n').collect();
    let (sessions, others): (Vec<_>, Vec<_>) = entries(&values, b';').into_iter().partition(|one| is_session(one));

    let verdict = ask(&GATE, &with_all(get("/"), "Cookie", &values));
    let mut good =
        sessions.iter().map(|one| cut(one, b'=')).filter(|(_, value)| value.trim_ascii() == SESSION.as_bytes());
    assert!(!verdict.passes() || good.clone().count() > 0);
    assert!(verdict.passes() || sessions.len() > 200 || !good.any(|(name, _)| name.trim_ascii() == b"sid"));
    assert_eq!(
        entries(&verdict.edited("Cookie", &values), b';'),
        others,
        "the upstream gets all the others, and no more"
    );

    let guarded = ask(&GATE, &with_all(Message::default().with(IN_REPLY, ""), "Set-Cookie", &values));
    for kept in guarded.edited("Set-Cookie", &values) {
        // A browser sends a cookie with no name back as its value alone.
        let pair = cut(kept, b';').0.trim_ascii();
        assert!(!is_session(pair.strip_prefix(b"=").unwrap_or(pair)), "{}", kept.escape_ascii());
    }
});
