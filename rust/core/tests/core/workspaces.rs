//! The options that know a workspace's name and ports: `allow_origin`, `framed_by` and `public`.

use crate::sessions::link;
use crate::support::*;
use tidepool_core::abi::Object;

const OWN: &str = "a.ws.example";
const PREVIEW: &str = "3000-a.ws.example";

fn workspace(patterns: &[&str], policy: Value) -> (Host, Object) {
    let (host, [gate]) = Host::serving(patterns, [merged(json!({"audience": ["svc:<name>"]}), policy)]);
    host.put_route("a", json!({"ports": [3000, 5173]})).unwrap();
    (host, gate)
}

fn by_host(policy: Value) -> (Host, Object) {
    workspace(&["<name>.ws.example", "<port>-<name>.ws.example"], policy)
}

fn owner() -> String {
    token(json!({"aud": "svc:a"}))
}

#[test]
fn a_forwarded_port_may_call_its_siblings_and_nothing_else() {
    let (host, gate) = by_host(json!({"session": {}, "allow_origin": ["http://<port>-<name>.ws.example"]}));
    let call = |target: &str, origin: &str| {
        let welcome = host.visit(&gate, link("/", json!({"aud": "svc:a"})).host(target));
        host.visit(&gate, get("/").host(target).headers(&[("Cookie", welcome.cookie()), ("Origin", origin)])).code()
    };
    assert_eq!(call(PREVIEW, "http://5173-a.ws.example"), "pass");
    for (target, origin) in [
        (OWN, "http://5173-a.ws.example"),
        (PREVIEW, "http://8080-a.ws.example"),
        (PREVIEW, "http://5173-b.ws.example"),
    ] {
        assert_eq!(call(target, origin), "cross_origin", "{origin} to {target}");
    }
}

#[test]
fn a_framed_session_names_the_pages_that_may_hold_a_frame() {
    let framed_by = ["https://app.example", "https://app.example/", "https://{tenant}.example"];
    let (host, gate) = by_host(json!({"session": {"framed_by": framed_by}}));
    let policy = |tenant: &str| {
        let verdict = host.visit(&gate, bearer(&owner()).host(PREVIEW).with(IN_PLACEHOLDER, tenant));
        verdict.texts(OUT_ADD_REPLY_HEADER).concat()
    };
    let workspace = "http://a.ws.example";
    let start = "Content-Security-Policy:frame-ancestors 'self' https://app.example";
    assert_eq!(policy("acme"), format!("{start} https://acme.example {workspace}"));
    assert_eq!(policy("x; script-src *"), format!("{start} {workspace}"));
}

#[test]
fn a_cookies_reply_is_framed_only_by_its_ide_and_by_allowed_origins() {
    let allowed = ["https://app.example", "http://<port>-<name>.ws.example"];
    let (host, gate) =
        by_host(json!({"from": [{"source": "cookie", "name": "jwt"}, {"source": "bearer"}], "allow_origin": allowed}));
    host.put_route("a", json!({"ports": [3000], "hosts": ["ide.example"]})).unwrap();
    let policy = |request: Message| host.visit(&gate, request).texts(OUT_ADD_REPLY_HEADER).concat();
    let signed_in = get("/").header("Cookie", &format!("jwt={}", owner()));
    let start = "Content-Security-Policy:frame-ancestors 'self' https://app.example";
    assert_eq!(policy(signed_in.clone().host(OWN)), start);
    assert_eq!(policy(signed_in.host(PREVIEW)), format!("{start} http://{PREVIEW} http://{OWN} http://ide.example"));
    assert_eq!(policy(bearer(&owner()).host(PREVIEW)), "");
}

#[test]
fn a_public_path_is_the_requests_own_workspace_and_port() {
    let public = ["/ws/<name>/health", "/ws/<name>/port/<port>/open"];
    let (host, gate) = workspace(&["/ws/<name>", "/ws/<name>/port/<port>"], json!({"public": public}));
    let code = |path| host.visit(&gate, get(path)).code();
    assert_eq!(["/ws/a/health", "/ws/a/port/3000/open"].map(code), ["pass"; 2]);
    assert_eq!(
        ["/ws/a/open", "/ws/a/port/3000/health", "/ws/name/other", "/health"].map(|path| code(path) == "pass"),
        [false; 4]
    );

    let (host, gate) = by_host(json!({"public": ["/open<port>", "/x<name>"]}));
    let code = |name, path| host.visit(&gate, get(path).host(name)).code();
    assert_eq!([code(PREVIEW, "/open3000"), code(OWN, "/xa")], ["pass"; 2]);
    assert_eq!([code(OWN, "/open"), code("other.example", "/x"), code(PREVIEW, "/open5173")], ["missing"; 3]);
}

#[test]
fn a_public_route_opens_no_block_that_asks_for_more() {
    let rule = json!([{"claim": "team", "values": ["x"]}]);
    for (policy, wanted) in [
        (json!({}), "pass"),
        (json!({"require_scope": ["read"]}), "missing"),
        (json!({"require_claim": rule}), "missing"),
        (json!({"require_claim_prefix": rule}), "missing"),
    ] {
        let (host, gate) = by_host(policy.clone());
        host.put_route("a", json!({"public": true})).unwrap();
        assert_eq!(host.visit(&gate, get("/").host(OWN)).code(), wanted, "{policy}");
    }
}

#[test]
fn nobody_is_sent_to_log_in_for_a_page_that_names_no_workspace() {
    let (host, gate) = by_host(json!({"login_url": "https://login.example"}));
    assert_eq!(host.visit(&gate, page("/").host(OWN)).status(), Some(302));
    assert_eq!(host.visit(&gate, page("/").host("other.example")).code(), "no_route");
    assert_eq!(host.visit(&gate, get("/").host("other.example")).code(), "missing");
}

#[test]
fn the_proxy_scrubs_what_no_gate_has_seen() {
    let (host, _) = by_host(json!({"session": {"cookie": "sid"}}));
    let scrub = open(json!({"scrub": {"edge": 0}}), &[&host.edge]).unwrap();
    let request = get("/").host(OWN).header("Cookie", "sid=x; a=1");
    let unseen = host.visit(&scrub, request.clone());
    assert_eq!((unseen.edited("Cookie", &[b"sid=x; a=1"]), unseen.has(OUT_GUARD_REPLY)), (vec![&b"a=1"[..]], true));
    assert_eq!(host.visit(&scrub, request.with(IN_AUTHENTICATED, "session").with(IN_KEEP_CREDENTIALS, "")).fields, []);
    let reply = host.ask(&scrub, &Message::default().with(IN_REPLY, "").header("Set-Cookie", "sid=planted"));
    assert!(reply.edited("Set-Cookie", &[b"sid=planted"]).is_empty());
}

#[test]
fn only_a_strangers_preflight_is_free_of_the_routes_limit() {
    let (host, _) = by_host(json!({}));
    host.put_route("a", json!({"limit": "1/h"})).unwrap();
    let scrub = open(json!({"scrub": {"edge": 0}}), &[&host.edge]).unwrap();
    let admitted = |request: Message| host.admitted(&scrub, &host.with_route_limit(request.host(OWN)), 4);
    assert_eq!([admitted(preflight("/")), admitted(preflight("/").with(IN_AUTHENTICATED, "public"))], [4, 4]);
    assert_eq!([admitted(preflight("/").with(IN_AUTHENTICATED, "jwt")), admitted(get("/"))], [1, 0]);
}
