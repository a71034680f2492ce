//! A config that would let the wrong person in does not load.

use crate::support::*;
use tidepool_core::base::error::Result;

const GITHUB: &str = "https://token.actions.githubusercontent.com";

fn read_secret(text: &str, changes: Value) -> Result<Value> {
    run(json!({"read_secret": merged(json!({"pieces": [base64(text)]}), changes)}))
}

fn describe(changes: Value) -> Result<Value> {
    run(json!({"describe_auth": merged(json!({"audience": [AUDIENCE]}), changes)}))
}

fn rule(claim: &str, value: &str) -> Value {
    json!([{"claim": claim, "values": [value]}])
}

#[test]
fn a_short_secret_needs_the_operators_word() {
    let of = |length| "x".repeat(length);
    for (text, changes, loads) in [
        (of(31), json!({}), false),
        (of(31) + "  ", json!({}), false),
        (of(32), json!({}), true),
        (of(1), json!({"allow_weak": true}), true),
        (base64(of(31)), json!({"form": "base64"}), false),
        (of(31), json!({"form": "derived", "label": "long enough by itself, but no secret"}), false),
        (of(15), json!({"is_admin_token": true}), false),
        (of(16), json!({"is_admin_token": true}), true),
    ] {
        assert_eq!(read_secret(&text, changes.clone()).is_ok(), loads, "{text:?} {changes}");
    }
}

#[test]
fn what_stands_for_a_secret_is_never_one() {
    let token = token(json!({}));
    for text in [
        "$TOKEN_SECRET",
        "$secret",
        "${TOKEN_SECRET:-changeme}",
        "\"${TOKEN_SECRET}\"",
        "prod-${TOKEN_SECRET}",
        "{$TOKEN_SECRET}",
        "{TOKEN_SECRET}",
        "{env.TOKEN_SECRET",
        "%TOKEN_SECRET%",
        "$env:TOKEN_SECRET",
        "$(cat secret)",
        "{{ .Values.secret }}",
        "<your-secret-here>",
        "https://vault.example.com/v1/secret",
        "op://vault/item/field",
        "/run/secrets/token_secret",
        &token,
    ] {
        assert_fails(read_secret(text, json!({"allow_weak": true})), "others can know or guess");
    }
    for text in [
        "$aB3dE5gH7jK9mN1pQ3sT5vW7yZ9bC1eF",
        "/q3sT5/vW7yZ9bC1eFaB3dE5gH7jK9mN1p=",
        "{aB3$dE5{gH7}jK9mN1pQ3sT5vW7yZ9bC}",
    ] {
        read_secret(text, json!({})).unwrap();
    }
    read_secret(&token, json!({"is_admin_token": true})).unwrap();
}

#[test]
fn an_issuer_that_signs_for_anyone_needs_a_rule_on_the_owner() {
    let google = "https://accounts.google.com";
    for (issuer, rules, loads) in [
        (GITHUB, json!({}), false),
        (GITHUB, json!({"require_claim": rule("ref", "refs/heads/main")}), false),
        (GITHUB, json!({"require_claim": rule("iss", GITHUB)}), false),
        (GITHUB, json!({"require_claim_prefix": rule("sub", "repo:")}), false),
        (GITHUB, json!({"require_claim_prefix": rule("sub", "repo:octo/")}), true),
        (GITHUB, json!({"require_claim": rule("repository_id", "7")}), true),
        (&format!("{GITHUB}/an-enterprise"), json!({}), true),
        ("https://gitlab.com/", json!({}), false),
        ("https://gitlab.example.com", json!({}), true),
        ("accounts.google.com", json!({"require_claim": rule("email_verified", "true")}), false),
        (google, json!({"require_claim": rule("hd", "example.com")}), true),
        (google, json!({"require_claim": rule("iss", google)}), true),
    ] {
        assert_eq!(describe(merged(json!({"issuers": [issuer]}), rules.clone())).is_ok(), loads, "{issuer} {rules}");
    }
    assert_fails(describe(json!({"key_sets": [format!("{GITHUB}/.well-known/jwks")]})), "require_claim repository_id");

    // Keys from a file show whose they are only by their tokens.
    let (host, token) = (Host::new(), token(json!({"iss": GITHUB, "repository_id": "7"})));
    let gates = [json!({}), json!({"require_claim": rule("repository_id", "7")})].map(|policy| host.auth(policy));
    assert_eq!(gates.map(|gate| host.judge(&gate, &token)), ["wrong_issuer", "pass"]);
}

#[test]
fn a_name_is_the_requests_where_it_is_taken_and_a_mistake_elsewhere() {
    let policies = [json!({"require_scope": ["ws:<name>"]}), json!({"require_claim": rule("ws", "{<name>}")})];
    let (host, gates) = Host::serving(&["/ws/<name>"], policies);
    let token = token(json!({"scope": "ws:a ws: ws:<name>", "ws": ["{a}", "{}", "{<name>}"]}));
    for gate in &gates {
        assert_eq!(
            ["/ws/a", "/ws/ab", "/"].map(|path| host.visit(gate, get(path).bearer(&token)).passes()),
            [true, false, false]
        );
    }
    let challenge = host.visit(&gates[0], get("/ws/b").bearer(&token));
    assert!(challenge.reply_header("Www-Authenticate").unwrap().contains("scope=\"ws:b\""));

    for changes in [
        json!({"allow": allow(&["GET /* ws:<name>"])}),
        json!({"require_type": ["<name>"]}),
        json!({"require_claim": rule("ws.<name>", "true")}),
        json!({"require_claim": rule("sub", "{env.USER}")}),
        json!({"user_claim": "<name>"}),
        json!({"scope_claim": ["roles.<port>"]}),
        json!({"from": [{"source": "query", "name": "<name>"}]}),
    ] {
        assert_fails(describe(changes), "<name>");
    }
}

#[test]
fn a_line_that_is_narrower_than_a_public_path_holds() {
    let lines =
        ["GET /* read", "DELETE /api/users/* admin", "GET /api/secret admin", "query status", "mutation * write"];
    let public = ["/api/*", "/health", "/graphql", "/graphql/playground"];
    let host = Host::new();
    let gate = host.auth(json!({"allow": allow(&lines), "graphql": ["/graphql"], "public": public}));
    let graphql = |path, query: &str| post_json(path, json!({"query": query}).to_string());
    for (request, passes) in [
        (get("/health"), true),
        (get("/api/users/1"), true),
        (get("/api/other").method("DELETE"), true),
        (get("/api/users/1").method("DELETE"), false),
        (get("/api/Users;x/1").method("DELETE"), false),
        (get("/api/users/1?_method=DELETE"), false),
        (get("/api/secret/"), false),
        (graphql("/graphql", "{ status }"), true),
        (graphql("/graphql", "{ users }"), false),
        (graphql("/graphql", "mutation { drop }"), false),
        (websocket("/graphql"), false),
        (get("/graphql/playground").with(IN_BODY, ""), true),
        (graphql("/graphql/playground", "mutation { drop }"), false),
        (get("/graphql/playground?query={users}").with(IN_BODY, ""), false),
    ] {
        assert_eq!(
            host.ask(&gate, &request).code(),
            if passes { "pass" } else { "missing" },
            "{:?}",
            String::from_utf8_lossy(&request.0)
        );
    }
    let by_link = get("/graphql?query=mutation{drop}").with(IN_BODY, "").bearer(&token(json!({"scope": "write"})));
    assert_eq!(host.ask(&gate, &by_link).code(), "bad_request");
}

#[test]
fn minting_takes_no_empty_audience() {
    let host = Host::new();
    for audience in [json!(""), json!(" "), json!(null)] {
        let body = json!({"actor": "alice", "audience": audience}).to_string();
        assert_fails(host.run(json!({"mint": {"random": ([0; 12])}}), &[&host.edge], body), "audience");
    }
}
