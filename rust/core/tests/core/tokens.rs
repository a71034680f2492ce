//! What a token must look like, and what its claims become.

use crate::support::*;

fn serve(policy: Value, token: &str) -> Reply {
    let host = Host::new();
    host.serve(&host.auth(policy), bearer(token))
}

fn judge(token: &str) -> String {
    serve(json!({}), token).code()
}

#[test]
fn a_good_token_names_its_user() {
    let reply = serve(json!({}), &token(json!({"scope": "read write"})));
    assert_eq!(reply.code(), "pass");
    assert_eq!(
        reply.texts(OUT_SET_HEADER),
        ["X-Authenticated-User:alice", "X-Authenticated-Scopes:read,write", "X-Authenticated-Method:jwt"]
    );
    let placeholders = [OUT_USER, OUT_SCOPES, OUT_AUDIENCE, OUT_METHOD].map(|tag| reply.text(tag).unwrap());
    assert_eq!(placeholders, ["alice", "read,write", AUDIENCE, "jwt"]);
}

#[test]
fn the_audience_is_compared_whole_and_by_case() {
    for (audience, wanted) in [
        (json!(["svc:a", "svc:chat"]), "pass"),
        (json!([7, "svc:chat"]), "pass"),
        (json!("svc:chatty"), "wrong_audience"),
        (json!("svc:cha"), "wrong_audience"),
        (json!("svc:Chat"), "wrong_audience"),
        (json!("svc:a svc:chat"), "wrong_audience"),
        (json!([["svc:chat"]]), "wrong_audience"),
        (json!([]), "wrong_audience"),
        (Value::Null, "wrong_audience"),
    ] {
        assert_eq!(judge(&token(json!({"aud": audience}))), wanted, "{audience}");
    }
}

#[test]
fn any_one_of_a_blocks_audiences_will_do() {
    let reply = serve(json!({"audience": ["svc:a", "svc:b"]}), &token(json!({"aud": ["svc:c", "svc:b"]})));
    assert_eq!(reply.text(OUT_AUDIENCE), Some("svc:b"));
}

#[test]
fn a_placeholder_is_never_expanded_again_and_matches_nothing_when_empty() {
    let host = Host::new();
    let gate = host.auth(json!({"audience": ["svc:{http.request.host}"]}));
    for (audience, value, wanted) in [
        ("svc:app1", "app1", "pass"),
        ("svc:app1", "app2", "wrong_audience"),
        ("svc:", "", "wrong_audience"),
        ("svc:app1", "{http.request.host}", "wrong_audience"),
    ] {
        let request = bearer(&token(json!({"aud": audience}))).with(IN_PLACEHOLDER, value);
        assert_eq!(host.serve(&gate, request).code(), wanted, "{audience} at {value}");
    }
}

#[test]
fn what_is_not_a_plain_jwt_is_malformed() {
    let (key, payload, good) = (Key::secret(SECRET), claims(json!({})).to_string(), token(json!({})));
    for bad in [
        "opaque".to_owned(),
        "..".to_owned(),
        format!("{good}.more"),
        format!("{good}="),
        format!("{}.{}.", base64url(r#"{"alg":"none"}"#), base64url(&payload)),
        key.sign(json!({"alg": "hs256"}), &payload),
        key.sign(json!({"alg": "ES256K"}), &payload),
        key.sign(json!({"typ": "JWT"}), &payload),
        key.sign(json!(["HS256"]), &payload),
        key.sign(json!({"alg": "HS256", "crit": ["exp"]}), &payload),
        key.sign(json!({"alg": "HS256", "crit": null}), &payload),
        key.sign(json!({"alg": "HS256"}), "[]"),
        key.sign(json!({"alg": "HS256"}), &format!("{payload}{{}}")),
    ] {
        assert_eq!(judge(&bad), "malformed", "{bad}");
    }
}

#[test]
fn a_signature_must_be_whole() {
    let good = token(json!({}));
    let signature = good.rfind('.').unwrap() + 1;
    assert_eq!(judge(&good[..signature]), "bad_signature");
    assert_eq!(judge(&good[..signature + 40]), "bad_signature");
}

#[test]
fn a_forgery_learns_nothing_about_its_claims() {
    for changes in [json!({"exp": 1}), json!({"aud": "other"}), json!({"exp": null})] {
        assert_eq!(judge(&Key::secret("another").token("HS256", changes)), "bad_signature");
    }
}

#[test]
fn sixteen_kibibytes_is_the_most() {
    let padded = (12_100..).map(|length| token(json!({"pad": "x".repeat(length)})));
    let (fitting, over): (Vec<_>, Vec<_>) = padded.take(100).partition(|token| token.len() <= 16 << 10);
    assert_eq!(judge(fitting.last().unwrap()), "pass");
    assert_eq!(judge(&over[0]), "malformed");

    let (host, wrapped) = (Host::new(), base64url(fitting.last().unwrap()));
    let offer = format!("base64url.bearer.authorization.k8s.io.{wrapped}");
    let request = websocket("/").header("Sec-Websocket-Protocol", &offer);
    assert_eq!(host.serve(&host.auth(json!({})), request).code(), "pass", "wrapped, it is a third longer");
}

#[test]
fn a_numeric_user_keeps_every_digit() {
    let payload = format!(r#"{{"sub":123456789012345678901234567890,"aud":"{AUDIENCE}","exp":{}}}"#, START + 1);
    let reply = serve(json!({}), &Key::secret(SECRET).sign(json!({"alg": "HS256"}), &payload));
    assert_eq!(reply.text(OUT_USER), Some("123456789012345678901234567890"));
}

#[test]
fn a_user_that_a_header_would_change_is_malformed() {
    let texts = ["a\r\nX-Admin: 1", "a\0", " alice", "alice ", "tidepool:admin", "Tidepool:Admin"].map(Value::from);
    for user in texts.into_iter().chain([json!(true), json!(["alice"]), json!({})]) {
        assert_eq!(judge(&token(json!({"sub": user}))), "malformed", "{user}");
    }
}

#[test]
fn only_a_named_user_claim_must_be_there() {
    let anonymous = serve(json!({}), &token(json!({"sub": null})));
    assert_eq!((anonymous.passes(), anonymous.upstream_header("X-Authenticated-User")), (true, None));
    let policy = json!({"user_claim": "profile.email"});
    let reply = serve(policy.clone(), &token(json!({"profile": {"email": "a@example.com"}})));
    assert_eq!(reply.text(OUT_USER), Some("a@example.com"));
    assert_eq!(serve(policy, &token(json!({}))).code(), "malformed");
}

#[test]
fn scopes_come_from_scope_or_scp() {
    for (changes, wanted) in [
        (json!({"scope": "a  b"}), Some("a,b")),
        (json!({"scope": ["a", 1, "b"]}), Some("a,b")),
        (json!({"scp": "a b"}), Some("a,b")),
        (json!({"scp": ["a", "b,admin", "c\nd"]}), Some("a")),
        (json!({"scope": "a,admin"}), None),
    ] {
        assert_eq!(serve(json!({}), &token(changes.clone())).text(OUT_SCOPES), wanted, "{changes}");
    }
}

#[test]
fn every_required_scope_is_needed() {
    let judge = |scope: &str| serve(json!({"require_scope": ["read", "write"]}), &token(json!({"scope": scope})));
    assert_eq!(judge("write other read").code(), "pass");
    for scope in ["read", "read writer", "read,write", "READ WRITE", ""] {
        let reply = judge(scope);
        assert_eq!((reply.status(), reply.code()), (Some(403), "insufficient_scope".into()), "{scope}");
        assert!(!reply.has(OUT_SET_HEADER));
    }
}

#[test]
fn any_claim_can_be_required_and_forwarded() {
    let token = token(json!({
        "user": {"role": "ops"}, "https://x.example/tenant": "t1", "groups": ["a", "b"], "level": 3, "verified": true,
    }));
    for (claim, value, forwarded) in [
        ("user.role", "ops", "ops"),
        ("/user/role", "ops", "ops"),
        ("https://x.example/tenant", "t1", "t1"),
        ("/https:~1~1x.example~1tenant", "t1", "t1"),
        ("groups", "b", "a,b"),
        ("/groups/0", "a", "a"),
        ("level", "3", "3"),
        ("verified", "true", "true"),
    ] {
        let policy = |values: Value| {
            json!({
                "claims": [{"claim": claim, "name": "own", "header": "X-Own"}],
                "require_claim": [{"claim": claim, "values": values}],
            })
        };
        let reply = serve(policy(json!(["other", value])), &token);
        assert_eq!((reply.upstream_header("X-Own"), reply.text(OUT_CLAIM)), (Some(forwarded), Some(forwarded)));
        assert_eq!(serve(policy(json!(["other"])), &token).code(), "claim_mismatch", "{claim}");
    }
}

#[test]
fn every_require_claim_line_must_hold() {
    let policy = json!({"require_claim": [{"claim": "a", "values": ["1"]}, {"claim": "b", "values": ["2"]}]});
    assert_eq!(serve(policy.clone(), &token(json!({"a": 1, "b": 2}))).code(), "pass");
    assert_eq!(serve(policy, &token(json!({"a": 1}))).code(), "claim_mismatch");
}

#[test]
fn a_forwarded_claim_cannot_start_a_header_and_an_absent_one_sets_none() {
    let line = |name: &str| json!({"claim": name, "name": name, "header": format!("X-{name}")});
    let reply = serve(json!({"claims": [line("absent"), line("note")]}), &token(json!({"note": "a\r\nX-Admin: 1"})));
    assert_eq!(reply.texts(OUT_CLAIM), ["", "a%0D%0AX-Admin: 1"]);
    assert_eq!(reply.upstream_header("X-Absent"), None);
}

#[test]
fn refusals_carry_the_bearer_challenge() {
    let host = Host::new();
    let gate = host.auth(json!({"require_scope": ["admin"]}));
    let challenge = |request| host.serve(&gate, request).reply_header("WWW-Authenticate").unwrap().to_owned();
    assert_eq!(challenge(get("/")), r#"Bearer realm="tidepool""#);
    assert!(challenge(bearer("opaque")).contains(r#"error="invalid_token""#));
    assert!(challenge(bearer(&token(json!({})))).contains(r#"error="insufficient_scope""#));
}
