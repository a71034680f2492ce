//! `allow` lines for methods and paths.

use crate::support::*;
use tidepool_core::abi::Object;

/// The fewest scopes that open it, or else the refusal that all of them together get.
pub fn opened_by(host: &Host, gate: &Object, request: &Message) -> String {
    let judge = |scope: &str| host.ask(gate, &request.clone().bearer(&token(json!({"scope": scope})))).code();
    let sets = ["none", "read", "write", "read write", "admin", "read admin"];
    sets.into_iter().find(|set| judge(set) == "pass").map_or_else(|| judge("read write admin"), String::from)
}

#[test]
fn the_most_specific_line_counts_in_any_order_and_in_every_reading() {
    let mut lines = [
        "GET /v1/* read",
        "* /v1/* write",
        "get /v1/health",
        "* /v1/admin/* admin",
        "HEAD /v1/admin/* read",
        "DELETE /v1/a read write",
    ];
    for _ in 0..2 {
        lines.reverse();
        let host = Host::new();
        let gate = host.auth(json!({"allow": allow(&lines)}));
        for (request, wanted) in [
            (get("/v1/a"), "read"),
            (get("/v1/a").method("HEAD"), "read"),
            (get("/v1/a").method("CONNECT").with(IN_EXTENDED_CONNECT, ""), "read"),
            (get("/v1/a").method("PUT"), "write"),
            (get("/v1/a").method("DELETE"), "read write"),
            (get("/v1/health?a=1"), "none"),
            (get("/v1/health/"), "read"),
            (get("/v1/HEALTH"), "read"),
            (get("/v1/admin/a"), "admin"),
            (get("/v1/admin/a").method("HEAD"), "read"),
            (get("/v1/ADMIN/a"), "read admin"),
            (get("/v1//admin/a"), "read admin"),
            (get("/v1/%61dmin%2Fa"), "read admin"),
            (get("/v1/a").header("X-HTTP-Method-Override", "put"), "read write"),
            (get("/v1/a").header("X-HTTP-Method", "PUT"), "read write"),
            (get("/v1/a").method("PUT").header("X-Method-Override", "GET"), "read write"),
            (get("/v1"), "insufficient_scope"),
            (get("/V1/a"), "insufficient_scope"),
            (get("/v1/a/..;/admin/a"), "bad_path"),
            (get("/v1/a/..%5Cadmin/a"), "bad_path"),
            (get("/v1/a/%252e%252e/admin/a"), "bad_path"),
        ] {
            assert_eq!(opened_by(&host, &gate, &request), wanted, "{}", request.0.escape_ascii());
        }
    }
}

#[test]
fn a_public_route_is_held_to_the_map_but_a_public_path_and_the_admin_are_not() {
    let (host, []) = Host::serving(&["<name>.gw"], []);
    host.put_route("a", json!({"public": true})).unwrap();
    let policy = json!({"audience": ["svc:<name>"], "public": ["/health"], "allow": allow(&["GET /a", "GET /b read"])});
    let gate =
        open(json!({"auth": {"edge": 0, "policy": policy, "admin_token": base64(SECRET)}}), &[&host.edge]).unwrap();
    for (path, wanted) in [("/a", "pass"), ("/b", "missing"), ("/c", "missing"), ("/health", "pass")] {
        assert_eq!(host.visit(&gate, get(path).host("a.gw")).code(), wanted, "{path}");
        assert!(host.visit(&gate, get(path).host("a.gw").bearer(SECRET)).passes(), "{path}");
    }
}

#[test]
fn a_final_slash_does_not_get_past_a_stricter_line() {
    let host = Host::new();
    let gate = host.auth(json!({"allow": allow(&["GET /*", "GET /admin admin"])}));
    assert_eq!(["/admin/", "/admin/a", "/"].map(|path| opened_by(&host, &gate, &get(path))), ["admin", "none", "none"]);
}
