//! A mistake names its option, from which the host finds the line, and its fix.

use crate::support::*;
use tidepool_core::base::error::Result;

fn describe(policy: Value) -> Result<Value> {
    run(json!({"describe_auth": merged(json!({"audience": [AUDIENCE]}), policy)}))
}

fn describe_limit(changes: Value) -> Result<Value> {
    run(json!({"describe_meter": [merged(json!({"name": "chat", "rate": "1/s"}), changes)]}))
}

#[track_caller]
fn assert_blames(result: Result<Value>, option: &'static str, argument: &str, fix: &str) {
    assert_eq!(assert_fails(result, fix).at, Some(Box::new((option, argument.to_owned()))));
}

#[test]
fn mistakes_in_a_policy() {
    let claim = |name, header| json!({"claim": "c", "name": name, "header": header});
    for (policy, option, argument, fix) in [
        (json!({"audience": []}), "tidepool_auth", "", "add audience"),
        (json!({"audience": [""]}), "audience", "", "such as svc:chat"),
        (json!({"audience": ["svc:{host"]}), "audience", "svc:{host", "add the }"),
        (json!({"audience": ["svc:<port>"]}), "audience", "svc:<port>", "{tidepool.port}"),
        (json!({"leeway": -1}), "leeway", "", "0s to 24h"),
        (json!({"leeway": 86_401 * SECOND}), "leeway", "", "0s to 24h"),
        (json!({"from": [{"source": "body"}]}), "from", "body", "use bearer"),
        (json!({"from": [{"source": "query"}]}), "from", "query", "add the name"),
        (json!({"from": [{"source": "bearer", "name": "basic"}]}), "from", "bearer basic", "one source a line"),
        (json!({"require_scope": ["a,b"]}), "require_scope", "a,b", "list each apart"),
        (json!({"require_claim": [{"claim": "role"}]}), "require_claim", "role", "add the values"),
        (json!({"public": ["health"]}), "public", "health", "starts with /"),
        (json!({"public": ["/a/*/b"]}), "public", "/a/*/b", "ends in *"),
        (json!({"claims": [claim("id", "X-A")]}), "claim", "c", "another name"),
        (json!({"claims": [claim("a", "x-authenticated-user")]}), "claim", "c", "another header"),
        (json!({"claims": [claim("a", "Host")]}), "claim", "c", "another header"),
        (json!({"claims": [claim("a", "X-A"), claim("b", "x-a")]}), "claim", "c", "another claim line"),
        (json!({"limit_failures": "often"}), "limit_failures", "often", "300/m"),
    ] {
        assert_blames(describe(policy), option, argument, fix);
    }
}

#[test]
fn mistakes_in_a_limit() {
    for rate in ["300", "300/", "/m", "300/w", "-1/s", "1.5/s", "1/0s", "1/-1s"] {
        assert_blames(describe_limit(json!({"rate": rate})), "limit", "chat", "write it as 10/s");
    }
    for (changes, fix) in [
        (json!({"rate": "0/s"}), "from 1 to"),
        (json!({"rate": "1000000001/d"}), "from 1 to"),
        (json!({"rate": "1/101d"}), "shorten the period"),
        (json!({"rate": "1/d", "burst": 1_000_000_000}), "lower burst"),
        (json!({"burst": 0}), "burst must be"),
        (json!({"by": "address"}), "use user, ip"),
    ] {
        assert_blames(describe_limit(changes), "limit", "chat", fix);
    }
    assert_blames(describe_limit(json!({"name": "a\"b"})), "limit", "a\"b", "letters, digits");
}

#[test]
fn a_block_has_one_to_32_limits_each_with_its_own_name() {
    let describe = |names: Vec<usize>| {
        let limits: Vec<Value> = names.iter().map(|name| json!({"name": name.to_string(), "rate": "1/s"})).collect();
        run(json!({"describe_meter": limits}))
    };
    assert_blames(describe(vec![]), "tidepool_limit", "", "add one");
    assert_blames(describe(vec![1, 1]), "limit", "1", "its own name");
    assert_blames(describe((0..33).collect()), "limit", "32", "at most 32");
    assert!(describe((0..32).collect()).is_ok());
}

#[test]
fn mistakes_in_the_global_option() {
    assert_blames(run(json!({"check_settings": {"max_ttl": 0}})), "max_ttl", "", "at least 1s");
    assert_blames(run(json!({"check_settings": {"limit_headers": "on"}})), "limit_headers", "on", "draft-6");
}

#[test]
fn a_misspelt_guard_is_not_ignored() {
    assert_fails(describe(json!({"require_scopes": ["admin"]})), "unknown field `require_scopes`");
    assert_fails(describe_limit(json!({"brust": 1})), "unknown field `brust`");
}

#[test]
fn a_link_must_be_of_the_right_kind() {
    let spec = json!({"auth": {"edge": 0, "policy": {"audience": [AUDIENCE]}}});
    assert_fails(open(spec.clone(), &[]), "link 0 is no edge");
    assert_fails(open(spec, &[&public_keys(Key::ed25519(1).pem())]), "link 0 is no edge");
}

#[test]
fn limits_that_mean_the_same_have_one_definition() {
    let definition = |changes| describe_limit(changes).unwrap()["limits"]["chat"].take();
    let usual = definition(json!({"rate": "60/m"}));
    assert_eq!(usual, definition(json!({"rate": "1/s", "burst": 60, "by": "user"})));
    for changes in [json!({"rate": "61/m"}), json!({"burst": 1}), json!({"by": "ip"}), json!({"soft": true})] {
        assert_ne!(usual, definition(merged(json!({"rate": "60/m"}), changes)));
    }
}

#[test]
fn a_description_lists_what_the_host_must_send() {
    let description = describe(json!({
        "audience": ["{a}:{b}", "{a}"],
        "from": [{"source": "header", "name": "x-token"}, {"source": "query", "name": "jwt"}],
        "claims": [{"claim": "team", "name": "team", "header": "x-team"}],
        "limits": [{"name": "chat", "rate": "1/s", "by": "{c}{a}"}],
    }))
    .unwrap();
    assert_eq!(description["placeholders"], json!(["a", "b", "c"]));
    assert_eq!(description["redact"], json!({"headers": ["X-Token"], "parameters": ["jwt"]}));
    for header in ["X-Token", "X-Team", "X-Authenticated-User", "X-Key-Scopes", "Connection"] {
        assert!(description["headers"].as_array().unwrap().contains(&header.into()), "{header}");
    }
}
