//! Each line of the input is a `Sec-WebSocket-Protocol` header. `$` is a good token, and `#` is
//! that token in base64url.

#![no_main]

use std::sync::LazyLock;
use tidepool_core::base::text::decode_any_base64;
use tidepool_core::http::header::ENCODED_SUBPROTOCOL;
use tidepool_fuzz::*;

const HEADER: &str = "Sec-Websocket-Protocol";

static GATE: LazyLock<Object> = LazyLock::new(|| gate(json!({"audience": ["svc:chat"]}), json!([])));
static REDACTOR: LazyLock<Object> = LazyLock::new(|| open(json!({"redactor": {}}), &[]));
static TOKEN: LazyLock<String> = LazyLock::new(|| token("svc:chat"));

fn is_token(entry: &[u8]) -> bool {
    let decoded = entry.strip_prefix(ENCODED_SUBPROTOCOL.as_bytes()).and_then(decode_any_base64);
    decoded.as_deref().unwrap_or(entry) == TOKEN.as_bytes()
        || entry == [ENCODED_SUBPROTOCOL, &TOKEN].concat().as_bytes()
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let text = replace(&replace(input, b'$', &TOKEN), b'#', &base64url(&*TOKEN));
    let values: Vec<&[u8]> = text.split(|&b| b == b'\n').collect();
    let field = |value: &[u8]| [HEADER.as_bytes(), b":", value].concat();
    let (tokens, others): (Vec<_>, Vec<_>) = entries(&values, b',').into_iter().partition(|entry| is_token(entry));

    let verdict =
        ask(&GATE, &values.iter().fold(websocket("/"), |request, value| request.with(IN_HEADER, field(value))));
    if verdict.passes() {
        assert_eq!(
            entries(&verdict.edited(HEADER, &values), b','),
            others,
            "the upstream gets all the others, and no more"
        );
        // A browser drops a socket on which none of its offers is named.
        assert_eq!(verdict.all(OUT_SUBPROTOCOL), tokens[..usize::from(others.is_empty())]);
    }
    // Only the first eight credentials are looked at.
    assert!(verdict.passes() != tokens.is_empty() || (others.len() >= 8 && !verdict.passes()));

    for value in values {
        let reply = ask(&REDACTOR, &Message::default().with(IN_HEADER, field(value)));
        let logged = reply.all(OUT_REDACTED).pop().map_or(value, |redacted| &redacted[4..]);
        assert!(!entries(&[logged], b',').into_iter().any(is_token), "{}", logged.escape_ascii());
    }
});
