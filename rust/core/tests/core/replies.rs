//! The edits to a reply: keeping it from shared caches, and one set of `RateLimit` headers.

use crate::support::*;

fn after(edits: &Reply, name: &str, sent: &[(&str, &str)]) -> String {
    let values: Vec<&[u8]> = sent.iter().filter(|(own, _)| *own == name).map(|(_, value)| value.as_bytes()).collect();
    String::from_utf8(edits.edited(name, &values).join(&b"|"[..])).unwrap()
}

#[test]
fn only_a_credential_makes_a_reply_private() {
    let host = Host::new();
    let (gate, token) = (host.auth(json!({"public": ["/open"]})), token(json!({})));
    let default = |gate, request| host.ask(gate, &request).text(OUT_PRIVATE_REPLY).map(String::from);
    assert_eq!(default(&gate, get(&format!("/?token={token}"))).as_deref(), Some("private"));
    assert_eq!(default(&gate, get("/open").bearer(&token)).as_deref(), Some("private"));
    assert_eq!(default(&gate, get("/open")), None);
    assert_eq!(default(&host.auth(json!({"allow_shared_cache": true})), bearer(&token)), None);
}

#[test]
fn private_replaces_what_shared_caches_obey() {
    let host = Host::new();
    let gate = host.auth(json!({}));
    let edit =
        |sent: &[(&str, &str)]| host.ask(&gate, &Message::default().with(IN_PRIVATE_REPLY, "private").headers(sent));
    for (sent, wanted) in [
        ("PUBLIC, max-age=60, S-MaxAge = 600", "private, max-age=60"),
        (r#"private="Set-Cookie, X", no-cache="a, public""#, r#"private, no-cache="a, public""#),
        (r#"x="unclosed, public"#, r#"private, x="unclosed, public"#),
        ("private", "private"),
    ] {
        let sent = [("Cache-Control", sent)];
        assert_eq!(after(&edit(&sent), "Cache-Control", &sent), wanted);
    }
    let sent = [("X-Accel-Expires", "60"), ("Any-Cdn-Cache-Control", "max-age=60")];
    let edits = edit(&sent);
    assert_eq!(["X-Accel-Expires", "Any-Cdn-Cache-Control"].map(|name| after(&edits, name, &sent)), ["", ""]);
    assert_eq!(after(&edits, "Cache-Control", &sent), "private");
    let plain = [("Etag", "1")];
    assert_eq!(after(&edit(&plain), "Cache-Control", &plain), "private");
}

#[test]
fn a_frame_policy_never_loosens_the_apps_own_rule() {
    const OURS: &str = "frame-ancestors 'self' https://ide.example";
    let host = Host::new();
    let gate = host.auth(json!({}));
    let added = |sent: &[(&str, &str)]| {
        after(
            &host.ask(&gate, &Message::default().with(IN_FRAME_POLICY, OURS).headers(sent)),
            "Content-Security-Policy",
            &[],
        )
    };
    assert_eq!(added(&[("X-Frame-Options", "Deny")]), "frame-ancestors 'none'");
    assert_eq!(
        added(&[("X-Frame-Options", "SAMEORIGIN"), ("Content-Security-Policy", "img-src *")]),
        "frame-ancestors 'self'"
    );
    assert_eq!(added(&[("X-Frame-Options", "ALLOWALL")]), OURS);
    assert_eq!(added(&[("X-Frame-Options", "DENY"), ("Content-Security-Policy", "Frame-Ancestors *")]), OURS);
}

#[test]
fn the_tighter_set_of_limit_headers_stays() {
    let host = Host::new();
    let gate = host.auth(json!({}));
    let own =
        Message::default().with(IN_LIMIT_HEADER, "Ratelimit-Limit:9").with(IN_LIMIT_HEADER, "Ratelimit-Remaining:5");
    let left = |sent: &[(&str, &str)]| {
        let edits = host.ask(&gate, &own.clone().headers(sent));
        ["Ratelimit-Limit", "Ratelimit-Remaining", "Ratelimit"].map(|name| after(&edits, name, sent))
    };
    assert_eq!(left(&[("Ratelimit-Limit", "100"), ("Ratelimit-Remaining", "4")]), ["100", "4", ""]);
    assert_eq!(left(&[("Ratelimit-Limit", "100"), ("Ratelimit-Remaining", "5")]), ["9", "5", ""]);
    assert_eq!(left(&[("Ratelimit-Limit", "2, 2;w=60")]), ["2, 2;w=60", "", ""]);
    assert_eq!(left(&[("Ratelimit", r#""a";r=50;t=1, "b";r=1;t=9"#)]), ["", "", r#""a";r=50;t=1, "b";r=1;t=9"#]);
    assert_eq!(left(&[("Ratelimit-Remaining", "few")]), ["9", "5", ""]);
}
