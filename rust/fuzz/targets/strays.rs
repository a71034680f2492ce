//! The input's first line is a query, and each other one a header's value. `$` is a token of the config.

#![no_main]

use std::sync::LazyLock;
use tidepool_core::base::text::Bytes;
use tidepool_core::credential::in_text;
use tidepool_fuzz::*;

const HEADERS: [&str; 4] = ["Authorization", "Cookie", "Sec-Websocket-Protocol", "Referer"];

static SCRUB: LazyLock<Object> = LazyLock::new(|| {
    let keys = json!({"general": {"secrets": [Bytes(SECRET.into())]}});
    let edge = open(json!({"edge": {"seed": vec![0; 16], "keys": keys}}), &[]);
    let policy = json!({"audience": ["svc:chat"], "has_admin_token": true});
    let block = open(json!({"auth": {"edge": 0, "policy": policy, "admin_token": Bytes("admin".into())}}), &[&edge]);
    open(json!({"scrub": {"edge": 0, "auths": [1]}}), &[&edge, &block])
});
static REDACTOR: LazyLock<Object> = LazyLock::new(|| open(json!({"redactor": {}}), &[]));
static TOKEN: LazyLock<String> = LazyLock::new(|| token("operator"));

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let found = in_text::find(input);
    assert!(found.windows(2).all(|pair| pair[0].end <= pair[1].start));
    assert!(found.iter().all(|range| !range.is_empty() && range.end <= input.len()));

    // Between signs that no token has, so that it does not run into the text around it.
    let text = replace(input, b'$', &format!("({})", *TOKEN));
    let mut lines = text.split(|&byte| byte == b'\n');
    let query = lines.next().unwrap_or_default();
    let headers: Vec<(&str, &[u8])> = HEADERS.into_iter().zip(lines).collect();
    let field = |name: &str, value: &[u8]| [name.as_bytes(), b":", value].concat();
    let request = Message::default().with(IN_QUERY, query);
    let request = headers.iter().fold(request, |request, (name, value)| request.with(IN_HEADER, field(name, value)));

    let verdict = ask(&SCRUB, &request);
    assert!(verdict.passes());
    assert!(!contains(verdict.all(OUT_QUERY).pop().unwrap_or(query), TOKEN.as_bytes()));
    for (name, value) in headers {
        assert!(!verdict.edited(name, &[value]).iter().any(|kept| contains(kept, TOKEN.as_bytes())), "{name}");
        let reply = ask(&REDACTOR, &Message::default().with(IN_HEADER, field(name, value)));
        assert!(!contains(reply.all(OUT_REDACTED).pop().unwrap_or(value), TOKEN.as_bytes()), "{name}");
    }
});
