//! A gate that repeats its verdicts answers as one that remembers nothing.

use crate::support::*;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use tidepool_core::object::Object;

const KEYS: &str = r#"{"sk_a": {"name": "a", "scopes": ["read"]}}"#;

#[derive(Debug, Clone)]
enum Step {
    Request { caller: usize, method: &'static str, path: &'static str, query: usize, original: Option<&'static str> },
    Wait(i64),
    Revoke,
    LoadKeys(&'static str),
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let odd = ["/open/../a", "/a/%2e%2e/b", "//a", "/a%2Fb", "/a\\b", "/a/B", "/a/b;x", "/a/b/", "/a/..;/b"];
    let paths = || prop_oneof![select(&["/", "/a", "/a/b", "/a/c", "/open", "/a/graphql"][..]), select(odd.to_vec())];
    let method = prop_oneof![8 => Just("GET"), 1 => Just("POST"), 1 => Just("OPTIONS")];
    let original = prop::option::weighted(0.1, paths());
    let request = (0..3usize, method, paths(), 0..8usize, original)
        .prop_map(|(caller, method, path, query, original)| Step::Request { caller, method, path, query, original });
    let step = prop_oneof![
        100 => request,
        8 => (-2 * SECOND..4 * SECOND).prop_map(Step::Wait),
        1 => Just(Step::Revoke),
        1 => select(&[KEYS, r#"{"sk_b": {"name": "b"}}"#][..]).prop_map(Step::LoadKeys),
    ];
    vec(step, 100..200)
}

fn policies() -> Vec<Value> {
    vec![
        json!({}),
        json!({"limits": [{"name": "own", "rate": "5/s"}], "close_on_expiry": true}),
        json!({"public": ["/open"], "allow_preflight": true}),
        json!({"allow": allow(&["GET /a/* read", "POST /a write"])}),
        json!({"allow": allow(&["* /a/* read", "PUT /a/c write", "GET /a/b write"]), "public": ["/open"]}),
        json!({"allow": allow(&["* /* read", "query me read"]), "graphql": ["/a/graphql"]}),
        json!({"session": {}}),
    ]
}

/// Leaves out what only tells whether something was cached.
fn verdict(host: &Host, gate: &Object, request: &Message) -> Reply {
    let mut reply = host.ask(gate, request);
    reply.fields.retain(|(tag, _)| ![OUT_CACHE_HIT, OUT_KEY_USED].contains(tag));
    reply
}

fn keyed_gate(host: &Host, keys: &Object, policy: Value) -> Object {
    let policy = merged(json!({"audience": [AUDIENCE], "has_api_keys": true, "leeway": 0}), policy);
    open(json!({"auth": {"edge": 0, "api_keys": 1, "policy": policy}}), &[&host.edge, keys]).unwrap()
}

#[test]
fn no_history_changes_a_verdict() {
    let short = token(json!({"jti": "short", "scope": "read", "nbf": START, "exp": START + 8}));
    let long = token(json!({"sub": "bob", "jti": "long", "scope": "read"}));
    let callers = [&short, &long, "sk_a"];
    let in_query = [format!("token={short}"), format!("token={long}"), format!("a=1& token={long}")];
    let queries = [&["", "a=1", "a=2 ", "_method=PUT", "token=junk"].map(String::from)[..], &in_query].concat();
    check(64, (select(policies()), steps()), |(policy, steps)| {
        let host = Host::with(json!({"cookies": cookies_of(std::slice::from_ref(&policy))}), &[]);
        let keys = open(json!({"api_keys": {}}), &[]).unwrap();
        load(&keys, KEYS).unwrap();
        let [warm, cold] = [(); 2].map(|()| keyed_gate(&host, &keys, policy.clone()));
        for step in steps {
            match step {
                Step::Wait(time) => host.advance(time),
                Step::Revoke => drop(host.revoke(json!({"jti": "long"})).unwrap()),
                Step::LoadKeys(file) => drop(load(&keys, file).unwrap()),
                Step::Request { caller, method, path, query, original } => {
                    let url = Message::default().with(IN_PATH, path).with(IN_QUERY, &queries[query]);
                    let url = original.into_iter().fold(url, |url, original| url.with(IN_ORIGINAL_PATH, original));
                    let request = url.method(method).client("192.0.2.1").bearer(callers[caller]);
                    host.run(json!({"retire": {}}), &[&cold], "").unwrap();
                    assert_eq!(verdict(&host, &warm, &request), verdict(&host, &cold, &request));
                }
            }
        }
    });
}

#[test]
fn a_path_after_the_other_fields_is_judged_with_the_original_one() {
    let (host, token) = (Host::new(), token(json!({})));
    let gate = host.auth(json!({}));
    let request = |original| Message::default().with(IN_ORIGINAL_PATH, original).bearer(&token).with(IN_PATH, "/a");
    assert_eq!([(); 3].map(|()| host.ask(&gate, &request("/b")).code()), ["pass"; 3]);
    assert_eq!(host.ask(&gate, &request("/b/../a")).code(), "bad_path");
}

#[test]
fn an_original_path_after_the_other_fields_is_judged_with_the_path() {
    let (host, token) = (Host::new(), token(json!({})));
    let gate = host.auth(json!({"audience": ["svc:{http.request.uri.path.0}"]}));
    let request = |path| get(path).bearer(&token).with(IN_PLACEHOLDER, "chat").with(IN_ORIGINAL_PATH, "/x/Chat");
    assert_eq!([(); 3].map(|()| host.ask(&gate, &request("/chat/a")).code()), ["pass"; 3]);
    assert_eq!(host.ask(&gate, &request("/chat")).code(), "bad_path");
}

#[test]
fn a_capture_is_looked_for_in_each_path() {
    let (host, token) = (Host::new(), token(json!({})));
    let gate = host.auth(json!({"audience": ["svc:{http.regexp.name.1}"]}));
    let code = |path| host.ask(&gate, &get(path).bearer(&token).with(IN_PLACEHOLDER, "chat")).code();
    assert_eq!(["/x/chat/a", "/x/chat/b", "/x/chat/c"].map(code), ["pass"; 3]);
    assert_eq!(["/x/Chat/a", "/x//chat", "/x/chat/A"].map(code), ["bad_path", "bad_path", "pass"]);
}

#[test]
fn a_pass_for_one_path_opens_no_graphql_endpoint() {
    let (host, token) = (Host::new(), token(json!({})));
    let gate = host.auth(json!({"allow": allow(&["POST /*", "query me"]), "graphql": ["/graphql"]}));
    let post = |path| get(path).method("POST").header("Content-Type", "application/json").bearer(&token);
    assert_eq!(["/a", "/b", "/c"].map(|path| host.ask(&gate, &post(path)).code()), ["pass"; 3]);
    assert!(host.ask(&gate, &post("/graphql")).has(OUT_NEED_BODY));
}

#[test]
fn a_key_in_steady_use_is_reported_once_a_second() {
    let (host, keys) = (Host::new(), open(json!({"api_keys": {}}), &[]).unwrap());
    load(&keys, KEYS).unwrap();
    let gate = keyed_gate(&host, &keys, json!({}));
    let is_reported = |_: &u32| {
        let reply = host.ask(&gate, &bearer("sk_a"));
        host.advance(SECOND / 10);
        reply.has(OUT_KEY_USED)
    };
    assert_eq!((0..30).filter(is_reported).collect::<Vec<_>>(), [0, 10, 20]);
}

#[test]
fn of_two_credentials_the_first_wins_once_it_is_valid() {
    let host = Host::new();
    let gate = host.auth(json!({}));
    let request = bearer(&token(json!({"sub": "early", "nbf": START + 60}))).bearer(&token(json!({})));
    for _ in 0..3 {
        assert_eq!(host.ask(&gate, &request).text(OUT_USER), Some("alice"));
    }
    host.advance(60 * SECOND);
    assert_eq!(host.ask(&gate, &request).text(OUT_USER), Some("early"));
}

#[test]
fn a_preflight_never_gets_the_verdict_of_a_request_that_overrode_its_method() {
    let (host, token) = (Host::new(), token(json!({})));
    let gate = host.auth(json!({"allow_preflight": true}));
    let has_user = |target| host.ask(&gate, &preflight(target).bearer(&token)).has(OUT_USER);
    assert_eq!(["/?_method=PUT", "/?_method=PUT", "/?_method=PUT", "/"].map(has_user), [true, true, true, false]);
}
