//! The input is a token as it stands. It is also a header, a line feed and claims, which get signed.

#![no_main]

use std::sync::LazyLock;
use tidepool_core::http::cut;
use tidepool_fuzz::*;

static GATE: LazyLock<Object> = LazyLock::new(|| {
    let claims = json!([{"claim": "own.role", "name": "role", "header": "X-Role"}]);
    gate(json!({"audience": ["svc:chat"], "leeway": 0, "claims": claims}), json!([]))
});

fn judge(token: &[u8]) -> Reply {
    ask(&GATE, &get("/").with(IN_HEADER, [b"Authorization:Bearer ", token].concat()))
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let (header, payload) = cut(input, b'\n');
    let forged = sign("another secret of 32 bytes or more", header, payload);
    assert!(!judge(input).passes() && !judge(forged.as_bytes()).passes());

    let token = sign(SECRET, header, payload);
    let [first, second] = [(); 2].map(|()| judge(token.as_bytes()));
    assert_eq!((first.code(), first.all(OUT_SET_HEADER)), (second.code(), second.all(OUT_SET_HEADER)), "the cache");
    assert!(!first.all(OUT_SET_HEADER).concat().iter().any(u8::is_ascii_control));

    let body = json!({"token": token}).to_string();
    let edge = open(json!({"edge": {"seed": ([7; 16])}}), &[]);
    if let Some(explanation) = read_json(explain(&[&edge, &GATE], &body).as_bytes()) {
        assert!(explanation["valid"] == true || !first.passes(), "{explanation}");
    }

    if let (true, Some(header), Some(claims)) = (first.passes(), read_json(header), read_json(payload)) {
        let now = NOW.seconds() as f64;
        assert!(header["alg"] == "HS256" && header.get("crit").is_none());
        assert!(claims["exp"].as_f64().is_some_and(|exp| exp >= now));
        assert!(claims["nbf"].is_null() || claims["nbf"].as_f64().is_some_and(|nbf| nbf <= now + 1e-3));
        assert!(claims["aud"] == "svc:chat" || claims["aud"].as_array().unwrap().contains(&json!("svc:chat")));
        if let Some(subject) = claims["sub"].as_str() {
            assert_eq!(first.text(OUT_USER).unwrap_or_default(), subject);
        }
    }
});

/// An explanation holds the claims as they were written, which [`read_json`] may give up on.
fn explain(links: &[&Object], body: &str) -> String {
    let links = tidepool_core::abi::Links(links.iter().copied().cloned().collect());
    tidepool_core::abi::Command::Explain {}.run(&links, body.as_bytes(), NOW, &NoArithmetic).unwrap()
}
