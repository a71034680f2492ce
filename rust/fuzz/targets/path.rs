//! The input is a path and, after a line feed, what the client sent before a rewrite.

#![no_main]

use std::sync::LazyLock;
use tidepool_core::http::cut;
use tidepool_core::http::path::decode;
use tidepool_fuzz::*;

const PATTERNS: [&str; 2] = ["/ws/<name>", "/ws/<name>/port/<port>"];

static ROUTERS: LazyLock<[Object; 2]> = LazyLock::new(|| {
    let routes = open(json!({"routes": {}}), &[]);
    PATTERNS.map(|path| open(json!({"router": {"routes": 0, "pattern": {"path": path}}}), &[&routes]))
});

static GATE: LazyLock<Object> = LazyLock::new(|| {
    let policy = json!({"audience": ["svc:<name>"], "public": ["/open/*"], "session": {}, "login_url": "/login"});
    gate(policy, json!(PATTERNS.map(|path| json!({"path": path}))))
});

static TOKEN: LazyLock<String> = LazyLock::new(|| token("svc:alice"));

/// As a server behind the edge would: decoded, with slashes merged and dots resolved.
fn resolve(path: &[u8]) -> Vec<Vec<u8>> {
    let mut resolved = Vec::new();
    for segment in decode(path).split(|&b| b == b'/') {
        match segment {
            b"" | b"." => {}
            b".." => drop(resolved.pop()),
            _ => resolved.push(segment.to_vec()),
        }
    }
    resolved
}

fn assert_on_this_host(location: &[u8]) {
    let is_plain = location.iter().all(|&b| b.is_ascii_graphic() && b != b'\\');
    assert!(is_plain && location.starts_with(b"/") && !location.starts_with(b"//"), "{}", location.escape_ascii());
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let (path, original) = cut(input, b'\n');
    let mut request = page("/").with(IN_PATH, path);
    if !original.is_empty() {
        request = request.with(IN_ORIGINAL_PATH, original);
    }
    for router in &*ROUTERS {
        let routing = ask(router, &request);
        if !routing.passes() {
            return assert_eq!(routing.code(), "bad_path");
        }
        if let Some(prefix) = routing.all(OUT_ROUTE_PREFIX).pop() {
            let [name, port] = [OUT_ROUTE_NAME, OUT_ROUTE_PORT].map(|tag| routing.text(tag).unwrap());
            let wanted = if port.is_empty() { format!("ws/{name}") } else { format!("ws/{name}/port/{port}") };
            let decoded = decode(prefix);
            assert_eq!(decoded.strip_prefix(b"/").unwrap_or(&decoded), wanted.as_bytes());
            assert!(matches!(path.strip_prefix(prefix), Some([] | [b'/', ..])));
            assert_on_this_host(routing.all(OUT_ROUTE_OUTER_PREFIX)[0]);
        }
        request = request.routed(&routing);
    }

    let resolved = resolve(path);
    let anonymous = ask(&GATE, &request);
    assert!(!anonymous.passes() || resolved[0] == b"open");
    for location in anonymous.all(OUT_REDIRECT) {
        let return_to = decode(location.strip_prefix(b"/login?return_to=").unwrap());
        assert_on_this_host(return_to.strip_prefix(b"http://edge.example").unwrap());
    }

    let welcome = ask(&GATE, &request.with(IN_QUERY, format!("token={}", *TOKEN)));
    let is_alices = resolved.starts_with(&[b"ws".to_vec(), b"alice".to_vec()]);
    assert_eq!(welcome.outcome == OUTCOME_REDIRECT, is_alices);
    if is_alices {
        assert_on_this_host(welcome.all(OUT_REDIRECT)[0]);
        assert!(
            welcome.set_cookies().iter().all(|cookie| cookie.split(';').count() == 5),
            "the path adds no attribute"
        );
    }
});
