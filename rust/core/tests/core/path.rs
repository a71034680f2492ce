//! No spelling of a path names one thing to the gate and another to Caddy.

use crate::support::*;

/// Judges a good token for `svc:NAME`, at a gate that reads NAME from `placeholder`.
fn judge(placeholder: &str, name: &str, request: Message) -> String {
    let host = Host::new();
    let gate = host.auth(json!({"audience": [format!("svc:{{{placeholder}}}")]}));
    host.serve(&gate, request.bearer(&token(json!({"aud": format!("svc:{name}")}))).with(IN_PLACEHOLDER, name)).code()
}

#[test]
fn a_dot_segment_is_refused_whoever_asks() {
    let host = Host::new();
    let gate = host.auth(json!({"public": ["*"], "allow_preflight": true}));
    for path in ["/..", "/a/./b", "/a/../b", "/a/%2e%2E/b", "/a/.%2e", "/a%2f..%2fb", "/a/%2e/"] {
        let rewritten = get("/b").with(IN_ORIGINAL_PATH, path);
        for request in [get(path), get(path).bearer(&token(json!({}))), preflight(path), rewritten] {
            let reply = host.serve(&gate, request);
            assert_eq!((reply.status(), reply.code()), (Some(400), "bad_path".into()), "{path}");
        }
    }
}

#[test]
fn where_no_segment_names_the_service_all_else_passes() {
    for path in ["", "/", "//a", "/A", "/a%2Fb", "/.well-known/x", "/a..b/...", "/%zz", "/%ff"] {
        assert_eq!(judge("http.request.host", "a", get(path)), "pass", "{path}");
    }
}

#[test]
fn the_segments_up_to_the_name_have_one_spelling() {
    let judge = |path| judge("http.request.uri.path.1", "a", get(path));
    for path in ["//ws/a", "/ws//a", "/WS/a", "/ws/A", "/ws/%41", "/ws%2Fa/b", "/ws/a%2fb", "/ws/%E2%84%AA"] {
        assert_eq!(judge(path), "bad_path", "{path}");
    }
    for path in ["/ws/a", "/ws/a/", "/ws/a//B/c%2Fd", "/ws/%61"] {
        assert_eq!(judge(path), "pass", "{path}");
    }
}

#[test]
fn the_rule_reaches_over_a_prefix_that_was_cut() {
    let judge = |original| judge("http.request.uri.path.0", "a", get("/a/File").with(IN_ORIGINAL_PATH, original));
    assert_eq!(["/ws/a/File", "/ws//a/File", "/WS/a/File"].map(judge), ["pass", "bad_path", "bad_path"]);
}

#[test]
fn a_capture_is_guarded_as_far_as_it_reaches() {
    let judge = |path| judge("http.regexp.1", "blue", get(path));
    assert_eq!(["/ws/blue//File", "/ws//blue/", "/WS/blue/"].map(judge), ["pass", "bad_path", "bad_path"]);
}

#[test]
fn a_capture_that_also_stands_inside_an_earlier_segment_is_still_guarded() {
    let judge = |path| judge("http.regexp.1", "work", get(path));
    assert_eq!(["/workspace/work/File", "/workspace//work/"].map(judge), ["pass", "bad_path"]);
}

#[test]
fn a_path_is_public_only_in_every_reading() {
    let host = Host::new();
    let gate = host.auth(json!({"public": ["/health", "/static/*", "/Docs/a b"]}));
    for path in ["/health", "/health?full=1", "/static/", "/static/A//b%20c.js", "/Docs/a%20b"] {
        assert_eq!(host.serve(&gate, get(path)).code(), "pass", "{path}");
    }
    let near = ["/health/", "/healthy", "/HEALTH", "//health", "/%68ealth", "/static", "/static%2Fa", "/docs/a%20b"];
    let hidden_dots = ["/static/..;/admin", "/static/..%5Cadmin", "/static/%252e%252e/admin"];
    for path in near.into_iter().chain(hidden_dots) {
        assert_eq!(host.serve(&gate, get(path)).code(), "missing", "{path}");
    }
}
