//! A name that is used again admits nobody from before.

use crate::support::*;
use tidepool_core::abi::Object;
use tidepool_core::base::time::{DAY, Time};

/// An edge with the route `a`, and a gate for `svc:<name>` with these changes.
pub fn site(changes: Value) -> (Host, Object) {
    let policy = merged(json!({"audience": ["svc:<name>"], "session": {}}), changes);
    let (host, [gate]) = Host::serving(&["/ws/<name>", "/ws/<name>/port/<port>"], [policy]);
    host.put_route("a", json!({"ports": [3000]})).unwrap();
    (host, gate)
}

/// For the name, as an outside signer issues it now. It lasts for years.
pub fn issue(host: &Host, name: &str) -> String {
    token(json!({"aud": format!("svc:{name}"), "iat": host.now() / SECOND, "exp": START + 100_000_000}))
}

pub fn visit(host: &Host, gate: &Object, name: &str, token: &str) -> String {
    host.visit(gate, get(&format!("/ws/{name}/")).bearer(token)).code()
}

fn reuse(host: &Host, name: &str) {
    host.advance(SECOND);
    host.delete_route(name);
    host.advance(SECOND);
    host.put_route(name, json!({"ports": [3000]})).unwrap();
}

fn forget(host: &Host) -> Value {
    host.commit(json!({"plan_forgotten_names": {}}), &host.routes, json!({})).unwrap()["records"].take()
}

fn bounds(host: &Host) -> Value {
    host.query_routes(json!({"bounds": {}})).unwrap()
}

#[test]
fn a_deletion_ends_what_was_issued_before_it() {
    let (host, gate) = site(json!({}));
    let (old, undated) = (host.mint("alice", "svc:a"), token(json!({"aud": "svc:a"})));
    let session = host.visit(&gate, page(&format!("/ws/a/?token={old}"))).cookie().to_owned();
    host.put_route("a", json!({"asleep": true})).unwrap();
    assert_eq!([&old, &undated].map(|token| visit(&host, &gate, "a", token)), ["pass"; 2]);

    host.delete_route("a");
    let between = host.mint("bob", "svc:a");
    assert_eq!(visit(&host, &gate, "a", &old), "no_route");
    host.put_route("a", json!({})).unwrap();
    assert_eq!([&old, &undated, &between].map(|token| visit(&host, &gate, "a", token)), ["revoked", "revoked", "pass"]);
    assert_eq!(host.visit(&gate, get("/ws/a/").header("Cookie", &session)).code(), "revoked");
}

#[test]
fn it_ends_only_what_matches_through_the_name() {
    let cases = [
        (json!({"audience": ["svc:<name>:{tidepool.port}"]}), json!({"aud": "svc:a:3000"}), "revoked"),
        (json!({"audience": ["{http.request.uri.path.1}"], "shared_origin": true}), json!({"aud": "a"}), "revoked"),
        (json!({"audience": ["svc:<name>", "ops"]}), json!({"aud": ["svc:a", "ops"]}), "pass"),
        (json!({"audience": ["all"], "require_scope": ["ws:<name>"]}), json!({"scope": "ws:a"}), "revoked"),
        (json!({"audience": ["all"], "require_scope": ["p<port>"]}), json!({"scope": "p3000"}), "pass"),
        (
            json!({"audience": ["all"], "require_claim": [{"claim": "sub", "values": ["<name>", "root"]}]}),
            json!({"sub": "a"}),
            "revoked",
        ),
        (
            json!({"audience": ["all"], "require_claim": [{"claim": "sub", "values": ["<name>", "root"]}]}),
            json!({"sub": "root"}),
            "pass",
        ),
        (
            json!({"audience": ["all"], "require_claim_prefix": [{"claim": "sub", "values": ["<name>/"]}]}),
            json!({"sub": "a/b"}),
            "revoked",
        ),
    ];
    for (policy, claims, wanted) in cases {
        let placeholder = if policy.to_string().contains("tidepool.port") { "3000" } else { "a" };
        let (host, gate) = site(policy.clone());
        let token = token(merged(json!({"aud": "all", "iat": START}), claims));
        let judge =
            || host.visit(&gate, get("/ws/a/port/3000/").with(IN_PLACEHOLDER, placeholder).bearer(&token)).code();
        assert_eq!(judge(), "pass", "{policy}");
        reuse(&host, "a");
        assert_eq!(judge(), wanted, "{policy}");
    }
}

#[test]
fn a_key_counts_as_issued_when_it_was_created() {
    let (host, _) = site(json!({}));
    let key = |created: Value| json!({"name": "ci", "audience": "svc:a", "created": created});
    let file = json!({
        "old": key(json!(START)), "undated": key(json!(null)), "unreadable": key(json!("lately")),
        "new": key(json!(START + 2)), "for-all": {"name": "ops", "created": START},
    });
    let (gate, _) = host.auth_with_key_file(json!({"audience": ["svc:<name>"]}), &file.to_string());
    let judge = |name| ["old", "undated", "unreadable", "new", "for-all"].map(|key| visit(&host, &gate, name, key));
    assert_eq!(judge("a"), ["pass"; 5]);
    assert_eq!(judge("b")[3..], ["wrong_audience", "pass"]);
    reuse(&host, "a");
    assert_eq!(judge("a"), ["revoked", "revoked", "revoked", "pass", "pass"]);
}

#[test]
fn a_forgotten_deletion_bounds_the_routes_that_are_created_later() {
    let (host, gate) = site(json!({}));
    host.put_route("lasting", json!({})).unwrap();
    host.put_route("reused", json!({})).unwrap();
    let old = ["a", "lasting", "reused", "fresh"].map(|name| (name, issue(&host, name)));
    reuse(&host, "reused");
    host.delete_route("a");

    host.advance(30 * DAY - SECOND);
    assert_eq!(forget(&host), json!([]));
    host.advance(2 * SECOND);
    forget(&host);
    let names: Vec<Value> = bounds(&host).as_array().unwrap().iter().map(|bound| bound["name"].clone()).collect();
    assert_eq!(names, ["*", "reused"]);

    for name in ["a", "fresh"] {
        host.put_route(name, json!({})).unwrap();
        assert_eq!(visit(&host, &gate, name, &issue(&host, name)), "pass");
    }
    assert_eq!(old.map(|(name, token)| visit(&host, &gate, name, &token)), ["revoked", "pass", "revoked", "revoked"]);
    let undated =
        |name| visit(&host, &gate, name, &token(json!({"aud": format!("svc:{name}"), "exp": START + 100_000_000})));
    assert_eq!(["fresh", "reused"].map(undated), ["pass", "revoked"]);
}

#[test]
fn a_listing_carries_the_bounds_to_another_table() {
    let (source, _) = site(json!({}));
    let old = ["a", "lasting"].map(|name| (name, issue(&source, name)));
    for name in ["lasting", "dead"] {
        source.put_route(name, json!({})).unwrap();
    }
    reuse(&source, "a");
    source.delete_route("dead");
    source.advance(31 * DAY);
    forget(&source);
    let routes = ["a", "lasting"].map(|name| json!({"name": name, "upstream": "10.0.0.1:80"}));
    let listing = json!({"routes": routes, "bounds": bounds(&source)});

    let (target, gate) = site(json!({}));
    target.advance(32 * DAY);
    let split = target.run(json!({"split_route_file": {}}), &[], listing.to_string()).unwrap();
    for batch in split["batches"].as_array().unwrap() {
        target.change_routes(json!({"change": "import"}), batch.clone()).unwrap();
    }
    assert_eq!(bounds(&target), bounds(&source));
    assert_eq!(old.map(|(name, token)| visit(&target, &gate, name, &token)), ["revoked", "pass"]);

    let import = |at: Time| {
        let body = json!({"routes": [], "bounds": [{"name": "a", "at": at.to_string()}]});
        target.change_routes(json!({"change": "import"}), body)
    };
    assert_eq!(import(Time(0)).unwrap()["records"], json!([]), "a bound is never lowered");
    assert_fails(import(Time(target.now() + 2 * DAY)), "not in the future");
}

#[test]
fn a_deletion_that_was_stored_without_a_bound_gets_one() {
    let (host, gate) = site(json!({}));
    let old = issue(&host, "b");
    let deletions = json!([{"key": "route/b", "stamp": host.now() / 1000 + 1, "value": null}]).to_string();
    let missing = || host.run(json!({"bounds_of_deletions": {}}), &[&host.routes], &deletions).unwrap();
    host.apply(&missing());
    host.put_route("b", json!({})).unwrap();
    assert_eq!((visit(&host, &gate, "b", &old), missing()), ("revoked".into(), json!([])));
}

#[test]
fn a_route_that_a_merge_replaces_counts_as_deleted_unless_it_is_the_same_workspace() {
    let (host, _) = site(json!({}));
    let bounds_for = |upstream: &str| {
        let replaced = json!([{"key": "route/a", "stamp": 1, "value": {"upstream": upstream, "created": 1}}]);
        host.run(json!({"bounds_of_replaced": {}}), &[&host.routes], replaced.to_string()).unwrap()
    };
    assert_eq!((bounds_for("10.0.0.1:80"), bounds_for("10.0.0.2:80")[0]["key"].take()), (json!([]), json!("bound/a")));
    reuse(&host, "a");
    assert_eq!(bounds_for("10.0.0.2:80"), json!([]), "its deletion is known");
}

#[test]
fn no_route_gets_the_audience_of_another_service() {
    let host = Host::new();
    let audiences = [
        "svc:<name>",
        "svc:<name>:{tidepool.port}",
        "<name>",
        "svc:chat",
        "svc:db:5432",
        "svc:x:y",
        "svc:admin-<name>",
        "operator",
    ];
    let put = |name: &str| {
        let request = json!({"change": "put", "name": name, "audiences": audiences});
        host.change_routes(request, json!({"upstream": "10.0.0.1:80"}))
    };
    for name in ["chat", "db", "operator", "admin-bob"] {
        assert_eq!(assert_fails(put(name), "the audience of another service").status, 409);
    }
    assert!(put("x").is_ok() && put("chats").is_ok() && put("admin").is_ok());

    host.put_route("chat", json!({})).unwrap();
    let named = host.query_routes(json!({"taken_names": {"audiences": audiences}})).unwrap();
    assert!(named.as_array().unwrap().len() == 1 && named[0].as_str().unwrap().contains("svc:chat"), "{named}");
}
