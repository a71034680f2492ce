//! The origin rule: a credential that a browser adds by itself is good only from its own pages.

use crate::sessions::logged_in;
use crate::support::*;

const OTHER: (&str, &str) = ("Origin", "http://other.example");

#[test]
fn which_requests_are_foreign() {
    let (host, gate, cookie) =
        logged_in(json!({"allow_origin": ["HTTPS://app.example:443/", "https://{a}.ide.example"]}));
    let origin = |value| ("Origin", value);
    let site = |value| ("Sec-Fetch-Site", value);
    let (navigate, html) = (("Sec-Fetch-Mode", "navigate"), ("Accept", "text/html"));
    let forwarded =
        [origin("https://outer.example"), ("X-Forwarded-Host", "outer.example"), ("X-Forwarded-Proto", "https")];
    let own = [
        get("/"),
        get("/").headers(&[origin("HTTP://Edge.example:80"), site("same-origin")]),
        get("/").headers(&[site("none")]),
        get("/").method("POST").headers(&[origin("null"), site("same-origin")]),
        get("/").headers(&[origin("https://edge.example")]).with(IN_TLS, ""),
        get("/").headers(&forwarded).with(IN_TRUSTED_PROXY, ""),
        get("/").headers(&[site("cross-site"), navigate]),
        get("/").headers(&[site("cross-site"), html]),
        websocket("/").headers(&[origin("https://app.example")]),
        get("/").headers(&[site("same-site"), ("Referer", "https://app.example/a")]),
        get("/").headers(&[origin("https://a.ide.example")]).with(IN_PLACEHOLDER, "a"),
    ];
    let origins = ["null", "", "https://edge.example", "http://edge.example:81", "http://a.edge.example"];
    let near_allowed = ["http://app.example", "https://app.example.org", "https://.ide.example"];
    let foreign = [
        get("/").headers(&[site("same-site")]),
        get("/").headers(&[origin("http://edge.example"), OTHER]),
        get("/").headers(&[OTHER, site("same-origin")]),
        get("/").headers(&[OTHER, html]),
        get("/").headers(&[OTHER, ("Referer", "https://app.example/")]),
        get("/").headers(&[site("same-site"), ("Referer", "https://other.example/https://app.example")]),
        get("/").headers(&[site("same-site"), ("Sec-Fetch-Mode", "no-cors"), html]),
        get("/").headers(&forwarded),
        get("/").method("POST").headers(&[site("cross-site"), navigate]),
        websocket("/").headers(&[OTHER, navigate]),
    ];
    let by_origin = origins.into_iter().chain(near_allowed).map(|value| get("/").headers(&[origin(value)]));
    for (requests, wanted) in [(own.to_vec(), "pass"), (by_origin.chain(foreign).collect(), "cross_origin")] {
        for request in requests {
            let verdict = host.ask(&gate, &request.clone().host("edge.example").header("Cookie", &cookie));
            assert_eq!(verdict.code(), wanted, "{}", request.0.escape_ascii());
        }
    }
}

#[test]
fn it_holds_for_cookies_and_basic_alone() {
    let from = json!([{"source": "cookie", "name": "jwt"}, {"source": "basic"}, {"source": "bearer"}]);
    let (host, [gate]) = Host::serving(&[], [json!({"from": from})]);
    let (foreign, token) = (|| get("/").headers(&[OTHER]), token(json!({})));
    for (request, wanted) in [
        (foreign().header("Cookie", &format!("jwt={token}")), "cross_origin"),
        (foreign().header("Authorization", &format!("Basic {}", base64(format!("a:{token}")))), "cross_origin"),
        (foreign().header("Cookie", &format!("jwt={token}")).bearer(&token), "pass"),
        (foreign().header("Cookie", "jwt=a"), "malformed"),
    ] {
        assert_eq!(host.ask(&gate, &request).code(), wanted);
    }
}

#[test]
fn on_a_public_path_a_foreign_request_is_nobody_even_to_a_trusted_upstream() {
    let (host, gate, cookie) = logged_in(json!({"public": ["/"], "keep_credential": true}));
    for (headers, user, cookies) in [(&[][..], Some("alice"), 1), (&[OTHER], None, 0)] {
        let verdict = host.ask(&gate, &get("/").headers(headers).header("Cookie", &cookie));
        assert!(verdict.passes());
        assert_eq!((verdict.text(OUT_USER), verdict.edited("Cookie", &[cookie.as_bytes()]).len()), (user, cookies));
    }
}
