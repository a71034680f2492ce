//! Which root fields a GraphQL request runs, and every request that cannot be read for certain.

use crate::scope_map::opened_by;
use crate::support::*;
use tidepool_core::abi::Object;

fn site(more: &[&str]) -> (Host, Object) {
    let lines = [&["query * read", "query health", "query secrets admin", "mutation save write"], more].concat();
    let (host, [gate]) = Host::serving(&[], [json!({"graphql": ["/graphql"], "allow": allow(&lines)})]);
    (host, gate)
}

fn post(body: Value) -> Message {
    post_json("/graphql", body.to_string())
}

fn document(text: &str) -> Message {
    post(json!({"query": text}))
}

fn in_url(query: &str) -> Message {
    get(&format!("/graphql?{query}")).with(IN_BODY, "")
}

#[track_caller]
fn assert_opened(more: &[&str], cases: Vec<(Message, &str)>) {
    let (host, gate) = site(more);
    for (request, wanted) in cases {
        assert_eq!(opened_by(&host, &gate, &request), wanted, "{}", request.0.escape_ascii());
    }
}

#[test]
fn every_root_field_of_the_chosen_operation_needs_its_scopes() {
    let two = "query A { health } mutation B { save }";
    let cases = vec![
        (document("{ health }"), "none"),
        (document("{ secrets: health(a: \"} secrets {\") { secrets } # secrets\n }"), "none"),
        (document("{ health } fragment Unused on Query { secrets }"), "none"),
        (document("{ __typename }"), "read"),
        (document("{ health: secrets }"), "admin"),
        (document("{ health # a\r secrets }"), "admin"),
        (document("{ secrets @skip(if: true) }"), "admin"),
        (document("{ ... { ... on Query { secrets } } }"), "admin"),
        (document("{ ...A } fragment A on Query { a ...B } fragment B on Query { secrets ...A }"), "read admin"),
        (document("mutation { save }"), "write"),
        (document("mutation { save health }"), "insufficient_scope"),
        (document("subscription { health }"), "insufficient_scope"),
        (post(json!({"query": two, "operationName": "A", "variables": {"id": 1, "ID": 2}})), "none"),
        (post(json!({"query": two, "operationName": "B", "extensions": {"trace": true}, "id": null})), "write"),
        (post(json!([{"query": "{ a }", "operationName": ""}, {"query": "mutation { save }"}])), "read write"),
        (post_json("/graphql", r#"{"\u0071uery": "{ \u0073ecrets }"}"#), "admin"),
        (in_url("query=%7Bhealth%7D&operationName=&extensions=&other=1"), "none"),
        (in_url("query=mutation+%7Bsave%7D"), "bad_request"),
    ];
    assert_opened(&[], cases);
}

#[test]
fn a_wider_line_does_not_open_the_endpoint_or_what_lies_below_it() {
    let secrets = |path: &str| document("{ secrets }").with(IN_PATH, path);
    let below = ["/graphql/", "/graphql/a", "/graphql.json", "/graphql;a", "/GraphQL", "//graphql", "/%67raphql"];
    let mut cases: Vec<_> = below.into_iter().map(|path| (secrets(path), "admin")).collect();
    cases.extend([(secrets("/graphql/schema"), "none"), (secrets("/graphqlx"), "none")]);
    cases.extend(
        [websocket("/graphql"), secrets("/graphql").method("PUT")].map(|request| (request, "insufficient_scope")),
    );
    assert_opened(&["* /*", "* /graphql/schema"], cases);
}

#[test]
fn the_endpoints_own_lines_apply_as_well() {
    let cases = vec![
        (websocket("/graphql").with(IN_BODY, ""), "read"),
        (websocket("/graphql").with(IN_BODY, "{}"), "bad_request"),
        (websocket("/graphql?query=%7Bsecrets%7D").with(IN_BODY, ""), "read admin"),
        (document("{ a }").header("Upgrade", "websocket"), "insufficient_scope"),
        (document("{ health }"), "write"),
        (in_url("query=%7Bhealth%7D"), "none"),
    ];
    assert_opened(&["GET /graphql read", "POST /graphql write"], cases);
}

#[test]
fn the_body_is_asked_for_only_from_a_known_caller_and_up_to_1_mib() {
    let (host, gate) = site(&[]);
    let request = get("/graphql").method("POST");
    assert_eq!(host.ask(&gate, &request).code(), "missing");
    let request = request.bearer(&token(json!({}))).header("Content-Type", "Application/JSON; charset=UTF-8");
    assert_eq!(host.ask(&gate, &request).all(OUT_NEED_BODY), [(1u32 << 20).to_le_bytes()]);
    let judge = |tag, size: usize| {
        let body = r#"{"query": "{ health }"}"#;
        host.ask(&gate, &request.clone().with(tag, [body, &" ".repeat(size - body.len())].concat())).status()
    };
    assert_eq!([judge(IN_BODY, 1 << 20), judge(IN_BODY, (1 << 20) + 1)], [None, Some(413)]);
    assert_eq!(judge(IN_BODY_TOO_LARGE, 100), Some(413));
}

#[test]
fn what_servers_might_read_in_another_way_is_refused() {
    let (host, gate) = site(&[]);
    let good = || json!({"query": "{ health }"});
    let with = |changes| post(merged(good(), changes));
    let raw = |body: &[u8]| post_json("/graphql", body);
    let typed = |kind| get("/graphql").method("POST").header("Content-Type", kind).with(IN_BODY, good().to_string());
    let beside = |parameter: &str| in_url(&format!("query=%7Bhealth%7D&{parameter}"));
    let nested = |start: &str, end: &str| format!("{}{}", start.repeat(101), end.repeat(101));
    let refusals = [
        ("never in both", vec![with(json!({})).with(IN_QUERY, "operationName=A"), beside("").with(IN_BODY, "{}")]),
        (
            "application/json",
            ["text/plain", "application/graphql", "application/json; charset=utf-16"].map(typed).into(),
        ),
        ("application/json", vec![post(good()).header("Content-Type", "text/plain")]),
        ("not compressed", vec![post(good()).header("Content-Encoding", "gzip")]),
        (
            "not a JSON object",
            [&b""[..], b"[]", b"[[]]", b"1", b"{} {}", b"\xEF\xBB\xBF{}", b"{\"\xFF\":1}"].map(raw).into(),
        ),
        ("not a JSON object", vec![post(vec![good(); 101].into()), with(json!({"operationName": 1}))]),
        ("not a JSON object", vec![with(json!({"extensions": "{}"})), beside("extensions=a")]),
        (
            "JSON is nested",
            vec![raw(format!(r#"{{"query":"{{health}}","variables":{}}}"#, nested("[", "]")).as_bytes())],
        ),
        ("JSON repeats", vec![raw(br#"{"query":"{a}","query":"{health}"}"#), with(json!({"Query": null}))]),
        ("JSON repeats", vec![with(json!({"variables": {}, "variable\u{17F}": null}))]),
        ("JSON repeats", vec![with(json!({"extensions": {"a": 1, "A": 2}}))]),
        ("has only query", vec![with(json!({"documentId": "a"})), post(json!({"QUERY": "{ a }"}))]),
        ("no query text", vec![post(json!({})), post(json!({"query": ["{ health }"]})), in_url("")]),
        ("send the query's text", vec![with(json!({"extensions": {"persistedQuery": {}}})), beside("doc_id=1")]),
        (
            "send the query's text",
            vec![beside("extensions=%7B%22queryId%22:1%7D"), post(good()).with(IN_QUERY, "id=1")],
        ),
        (
            "parameter repeats",
            ["query=a", "Query=a", "query[]=a", "+query=a", "a=1;query=a", "a=%zz", "%ff"].map(beside).into(),
        ),
        ("is not valid", ["", "{", "{ }", "{ health } }", "{ a(b: \"c) }"].map(document).into()),
        (
            "is not valid",
            vec![document(&nested("{ a ", "}")), document(&format!("{{ a(b: {}) }}", nested("[1 ", "]")))],
        ),
        ("is not valid", vec![document(&format!("{{ health {} }}", ",".repeat(200_000)))]),
        ("control character", ["{ health # \u{C} a\n }", "{ health # \u{2028} a\n }"].map(document).into()),
        ("four quotes", vec![document("{ health(a: [\"\"\"b\"\"\"\" \"]) }")]),
        ("application/json", vec![post(good()).header("Connection", "content-type")]),
        ("more than operations", vec![document("{ health } type A { a: Int }")]),
        ("same name", ["{ health } { a }", "query A { health } mutation A { a }"].map(document).into()),
        ("same name", vec![document("{ ...A } fragment A on Query { a } fragment A on Query { health }")]),
        ("must name one", vec![document("{ health } query B { a }"), with(json!({"operationName": "B"}))]),
        ("lacks a fragment", vec![document("{ ...A }")]),
    ];
    for (wanted, requests) in refusals {
        for (index, request) in requests.into_iter().enumerate() {
            let reply = host.ask(&gate, &request.bearer(&token(json!({}))));
            let message = reply.text(OUT_MESSAGE).unwrap_or_default();
            assert!(reply.status() == Some(400) && message.contains(wanted), "{wanted} {index}: {message:?}");
        }
    }
}

#[test]
fn a_caller_over_a_limit_does_not_pass_as_the_public() {
    let limits = json!([{"name": "own", "rate": "1/h"}]);
    let policy =
        json!({"graphql": ["/graphql"], "allow": allow(&["query health"]), "public": ["/*"], "limits": limits});
    let (host, [gate]) = Host::serving(&[], [policy]);
    let request = get("/graphql").method("POST").header("Content-Type", "application/json").bearer(&token(json!({})));
    assert!(host.serve(&gate, request.clone().with(IN_BODY, r#"{"query":"{health}"}"#)).passes());
    assert!(host.ask(&gate, &request).has(OUT_PROBE));
    assert_eq!(host.serve(&gate, request.with(IN_OVER_LIMIT, "")).code(), "rate_limited");
}

#[test]
fn a_body_that_was_not_read_whole_opens_nothing() {
    let cases = vec![
        (get("/graphql").method("POST").with(IN_BODY_UNREADABLE, ""), "bad_request"),
        (websocket("/graphql").with(IN_BODY, "").with(IN_BODY_TOO_LARGE, ""), "too_large"),
    ];
    assert_opened(&["GET /graphql"], cases);
}

#[test]
fn a_line_for_all_that_is_below_the_endpoint_does_not_open_it() {
    let secrets = |path: &str| document("{ secrets }").with(IN_PATH, path);
    let cases =
        vec![(secrets("/graphql/a"), "admin"), (secrets("/graphql/"), "admin"), (secrets("/graphql/b"), "none")];
    assert_opened(&["* /graphql/*", "* /graphql/b"], cases);
}
