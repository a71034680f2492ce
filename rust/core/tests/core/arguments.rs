//! Arguments of `tidepool_auth` that fail the load, each beside one that does not.

use crate::support::*;

fn describe(policy: Value) -> tidepool_core::base::error::Result<Value> {
    run(json!({"describe_auth": merged(json!({"audience": [AUDIENCE]}), policy)}))
}

#[track_caller]
fn check(option: &str, policy: fn(&str) -> Value, good: &[&str], bad: &[&str]) {
    for text in good {
        assert!(describe(policy(text)).is_ok(), "{option} {text}");
    }
    for text in bad {
        let error = describe(policy(text)).expect_err(text);
        assert!(error.message.contains(option), "{}", error.message);
    }
}

#[test]
fn a_login_url_cannot_lead_elsewhere() {
    let bad = ["ftp://a.example", "https://", "login", "//a.example", "/\\a.example", "/a b", "/{path}"];
    check("login_url", |text| json!({"login_url": text}), &["/login", "https://a.example/?b#c"], &bad);
}

#[test]
fn an_origin_is_one_origin() {
    let bad = ["https://", "https://*.example", "https://a.example/path", "https://a@b.example", "a.example"];
    check("allow_origin", |text| json!({"allow_origin": [text]}), &["https://a.example/", "{origin}"], &bad);
    let bad = ["https://a.example;", "https://bücher.example", "https://<port>.example"];
    check(
        "framed_by",
        |text| json!({"session": {"framed_by": [text]}}),
        &["https://[::1]:8443", "https://<name>.example"],
        &bad,
    );
}

#[test]
fn what_goes_into_a_challenge_needs_no_quoting() {
    let bad = ["/metadata", "https://a.example/\"", "https://a.example/ b", "https://a.example/\\"];
    check("resource_metadata", |text| json!({"resource_metadata": text}), &["https://a.example/b"], &bad);
}

#[test]
fn claim_rules_cannot_admit_everyone() {
    check("require_type", |text| json!({"require_type": [text]}), &["at+jwt"], &["", "logout+jwt"]);
    let prefix = |text: &str| json!({"require_claim_prefix": [{"claim": "sub", "values": [text]}]});
    check("require_claim_prefix", prefix, &["repo:"], &[""]);
    check("require_claim", |text| json!({"require_claim": [{"claim": "sub", "values": [text]}]}), &[""], &[]);
    check("claim", |name| json!({"claims": [{"claim": "team", "name": name}]}), &["team"], &["", "{a}", "id"]);

    let many = json!({"issuers": ["https://id.example/{tenantid}/v2.0"]});
    assert_fails(describe(many.clone()), "require_claim tid");
    for harmless in
        [json!({"require_claim": [{"claim": "tid", "values": ["a"]}]}), json!({"audience": [], "has_api_keys": true})]
    {
        describe(merged(many.clone(), harmless)).unwrap();
    }
}

#[test]
fn the_host_is_told_all_that_a_block_reads() {
    let is_set = |field: &str, policy: Value| describe(policy).unwrap()[field] == true;
    for policy in [
        json!({"login_url": "/a"}),
        json!({"session": {}}),
        json!({"allow_origin": ["https://a.example"]}),
        json!({"from": [{"source": "basic"}]}),
    ] {
        assert!(is_set("reads_origin", policy.clone()), "{policy}");
        assert!(describe(policy).unwrap()["headers"].as_array().unwrap().contains(&json!("Origin")));
    }
    for policy in [
        json!({"audience": ["svc:<name>"]}),
        json!({"allow_origin": ["https://<name>.example"]}),
        json!({"allow_origin": ["https://<port>.example"]}),
        json!({"public": ["/<name>"]}),
        json!({"limits": [{"name": "a", "rate": "1/s", "by": "<name>"}]}),
    ] {
        assert!(is_set("reads_route_name", policy.clone()), "{policy}");
    }
    let limited = json!({"limits": [{"name": "a", "rate": "1/s"}]});
    for policy in [
        json!({"session": {}}),
        json!({"from": [{"source": "basic"}]}),
        json!({"from": [{"source": "cookie", "name": "jwt"}]}),
    ] {
        assert!(is_set("needs_own_origin", policy.clone()), "{policy}");
        assert!(!is_set("needs_own_origin", merged(policy.clone(), json!({"shared_origin": true}))), "{policy}");
    }
    assert!(is_set("keeps_credential", json!({"keep_credential": true})));
    for field in ["reads_origin", "reads_route_name", "needs_own_origin", "keeps_credential"] {
        assert!(!is_set(field, limited.clone()), "{field}");
    }
    assert!(!is_set("reads_route_name", json!({"public": ["/open"]})));
    let from = json!({"from": [{"source": "header", "name": "x-token"}, {"source": "query", "name": "jwt"}]});
    assert_eq!(describe(from).unwrap()["redact"], json!({"headers": ["X-Token"], "parameters": ["jwt"]}));
}

#[test]
fn an_allow_line_is_for_one_method_or_one_field() {
    let lines = |line: &str| json!({"graphql": ["/graphql"], "allow": allow(&[line])});
    check("allow", lines, &["VERSION-CONTROL /a", "query a_b"], &["GET,PUT /a", " /a", "query a.b", "query "]);
    for mixed in [
        json!({"method": "GET", "path": "/a", "field": "a"}),
        json!({"method": "GET", "operation": "query", "field": "a"}),
    ] {
        assert_fails(describe(json!({"graphql": ["/graphql"], "allow": [mixed]})), "give a method and a path");
    }
}

#[test]
fn the_host_is_told_of_the_headers_that_decide_scopes_and_cookies() {
    let names = |list: &Value, header: &str| list.as_array().unwrap().contains(&json!(header));
    let paths = describe(json!({"allow": allow(&["GET /a"])})).unwrap();
    assert!(names(&paths["headers"], "X-Http-Method-Override") && !names(&paths["headers"], "Content-Encoding"));
    let fields = describe(json!({"graphql": ["/graphql"], "allow": allow(&["query *"])})).unwrap();
    assert!(names(&fields["headers"], "Content-Encoding"));
    let scrub = run(json!({"describe_scrub": {}})).unwrap();
    assert!(names(&scrub["headers"], "Cookie") && names(&scrub["reply_headers"], "Set-Cookie"));
}

#[test]
fn an_audience_from_the_query_leaves_the_paths_spelling_free() {
    let (host, token) = (Host::new(), token(json!({})));
    let request = get("/A//b").bearer(&token).with(IN_PLACEHOLDER, "chat");
    let judge = |key: &str| host.ask(&host.auth(json!({"audience": [format!("svc:{{{key}}}")]})), &request).code();
    assert_eq!([judge("http.request.uri.query.a"), judge("http.request.uri.path.dir")], ["pass", "bad_path"]);
}

#[test]
fn a_capture_holds_the_path_to_its_spelling_as_far_as_it_reads() {
    let (host, token) = (Host::new(), token(json!({})));
    let gate = host.auth(json!({"audience": ["svc:{http.regexp.1}"]}));
    let judge = |path| host.ask(&gate, &get(path).bearer(&token).with(IN_PLACEHOLDER, "chat")).code();
    assert_eq!(["/a/svc-chat/B", "/a/Svc-chat/b", "/my-chat/Chat"].map(judge), ["pass", "bad_path", "bad_path"]);
}
