//! Requests whose route sleeps, or changes while they run.

use crate::support::*;

fn held(request: &Message, is_public: bool, method: &str) -> Message {
    request.clone().with(IN_HELD, [&[is_public.into()], method.as_bytes()].concat())
}

#[test]
fn a_held_request_passes_again_only_as_it_did_and_is_not_charged() {
    let policy = json!({"audience": ["svc:<name>"], "limits": [{"name": "own", "rate": "1/h"}]});
    let (host, [gate]) = Host::serving(&["/ws/<name>"], [policy]);
    host.put_route("a", json!({"public": true})).unwrap();
    let anonymous = get("/ws/a/").routed(&host.route(&get("/ws/a/")));
    let signed = anonymous.clone().bearer(&token(json!({"aud": "svc:a"})));
    let again = |request, is_public, method| host.ask(&gate, &held(request, is_public, method));
    assert!(host.ask(&gate, &signed).has(OUT_LEDGER));
    assert!(again(&signed, false, "jwt").passes() && !again(&signed, false, "jwt").has(OUT_LEDGER));
    assert_eq!([true, false].map(|is_public| again(&anonymous, is_public, "public").code()), ["pass", "missing"]);
    host.advance(7200 * SECOND);
    assert!(host.ask(&gate, &signed).passes(), "a new request would pass as anonymous");
    assert_eq!(again(&signed, true, "jwt").code(), "expired");
}

#[test]
fn a_preflight_neither_wakes_a_route_nor_keeps_it_awake() {
    let host = Host::new();
    let scrub = open(json!({"scrub": {"edge": 0}}), &[&host.edge]).unwrap();
    for (request, wanted) in [
        (get("/"), [false, false]),
        (preflight("/"), [true, true]),
        (preflight("/").with(IN_AUTHENTICATED, "public"), [true, true]),
        (preflight("/").with(IN_HAS_BODY, ""), [true, false]),
        (preflight("/").with(IN_AUTHENTICATED, "jwt"), [false, false]),
    ] {
        let verdict = host.ask(&scrub, &request);
        assert_eq!([OUT_NO_WAKE, OUT_NO_ACTIVITY].map(|tag| verdict.has(tag)), wanted);
    }
}

#[test]
fn what_a_change_to_its_route_leaves_a_request() {
    let host = Host::new();
    host.put_route("a", json!({"public": true})).unwrap();
    let created = host.query_routes(json!({"target": {"name": "a", "port": ""}})).unwrap()["created"].clone();
    let review = |as_public: bool| {
        let to = json!({"name": "a", "port": "", "upstream": "10.0.0.1:80", "protocol": "", "created": created, "as_public": as_public});
        let review = host.query_routes(json!({"review": to})).unwrap();
        ["may_go_on", "may_dial", "is_unchanged"].map(|name| review[name].as_bool().unwrap())
    };
    for (route, as_public, wanted) in [
        (json!({"public": true}), true, [true, true, true]),
        (json!({}), true, [false, false, false]),
        (json!({}), false, [true, true, true]),
        (json!({"upstream": "10.0.0.2:80"}), false, [true, true, false]),
        (json!({"protocols": {"80": "h2c"}}), false, [true, true, false]),
        (json!({"asleep": true}), false, [true, false, false]),
    ] {
        host.put_route("a", route.clone()).unwrap();
        assert_eq!(review(as_public), wanted, "{route}");
    }
    host.delete_route("a");
    host.advance(SECOND);
    host.put_route("a", json!({})).unwrap();
    assert_eq!(review(false), [false; 3], "it is another route");
}

#[test]
fn a_silent_engine_is_stale_after_a_minute() {
    let left = |silence: i64| run(json!({"time_until_stale": silence * SECOND})).unwrap();
    assert_eq!([0, 45, 60, 61].map(left), [60, 15, 0, 0].map(|seconds| json!(seconds * SECOND)));
}
