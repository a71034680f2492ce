//! The way to the login page, and that no redirect leaves the host.

use crate::sessions::link;
use crate::support::*;
use proptest::prelude::*;
use tidepool_core::http::path::decode;

fn redirect(policy: Value, request: Message) -> Option<String> {
    let (host, [gate]) = Host::serving(&[], [merged(json!({"login_url": "/login"}), policy)]);
    let verdict = host.ask(&gate, &request);
    assert_eq!(verdict.has(OUT_REDIRECT), verdict.status() == Some(302));
    verdict.text(OUT_REDIRECT).map(String::from)
}

#[test]
fn return_to_is_the_url_that_the_browser_has_less_its_credentials() {
    let policy = json!({"login_url": "https://id.example/in?a=1#top", "from": [{"source": "query", "name": "key"}]});
    let query = format!("token=a&b=%26&%6Bey=c&d={}", token(json!({})));
    let request = page("/inner").with(IN_ORIGINAL_PATH, "/a%2Fb").with(IN_ORIGINAL_QUERY, query).with(IN_TLS, "");
    let wanted = "https://id.example/in?a=1&return_to=https%3A%2F%2Fedge.example%2Fa%252Fb%3Fb%3D%2526#top";
    assert_eq!(redirect(policy, request.header("X-Forwarded-Host", "other.example")).unwrap(), wanted);
}

#[test]
fn only_a_401_for_a_page_is_redirected_and_never_the_login_page() {
    assert!(redirect(json!({}), link("/", json!({"exp": 1}))).is_some());
    assert!(redirect(json!({"login_url": "https://id.example/login"}), page("/login")).is_some());
    for (policy, request) in [
        (json!({}), get("/")),
        (json!({}), page("/").method("POST")),
        (json!({}), page("/").header("Upgrade", "websocket")),
        (json!({}), page("/..")),
        (json!({"require_scope": ["admin"]}), link("/", json!({}))),
        (json!({}), page("/login?return_to=a")),
        (json!({"login_url": "http://edge.example/login?a=1"}), page("/login")),
    ] {
        assert_eq!(redirect(policy, request), None);
    }
}

/// Browsers drop tabs and line ends, and read a backslash as a slash.
#[track_caller]
fn assert_on_this_host(location: &str) {
    let read = location.replace(['\t', '\r', '\n'], "").replace('\\', "/");
    assert!(read.starts_with('/') && !read.starts_with("//"), "{location}");
}

#[test]
fn no_location_can_name_another_host() {
    let (host, [gate]) = Host::serving(&["/ws/<name>"], [json!({"session": {}, "login_url": "/login"})]);
    let start = "|/|//|\\\\|/\\\\|/\t/|/%2f|@|\\.|:|http:|http://";
    check(1000, (start, hostile_path(), any::<bool>()), |(start, rest, is_rewritten)| {
        let path = format!("{start}other.example{rest}");
        let sent = |request: Message| match is_rewritten {
            true => request.with(IN_ORIGINAL_PATH, &path).with(IN_PATH, &rest),
            false => request.with(IN_PATH, &path),
        };
        host.route(&sent(page("/"))).text(OUT_ROUTE_OUTER_PREFIX).into_iter().for_each(assert_on_this_host);
        let [welcome, refusal] = [link("/", json!({})), page("/")].map(|request| host.ask(&gate, &sent(request)));
        if welcome.code() != "bad_path" {
            assert_on_this_host(welcome.text(OUT_REDIRECT).unwrap());
            let return_to = decode(refusal.all(OUT_REDIRECT)[0].strip_prefix(b"/login?return_to=").unwrap());
            assert_on_this_host(str::from_utf8(&return_to).unwrap().strip_prefix("http://edge.example").unwrap());
        }
    });
}
