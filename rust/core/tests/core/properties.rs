//! What must hold for any input.

use crate::support::*;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use tidepool_core::base::time::Time;

/// Over every stretch between two admissions: at most burst + rate × time.
fn assert_within_rate(admitted_at: &[i64], per_second: i64, burst: i64) {
    for (first, start) in admitted_at.iter().enumerate() {
        for (count, end) in (1..).zip(&admitted_at[first..]) {
            assert!((count - burst) * SECOND <= per_second * (end - start), "{count} passed from {start} to {end}");
        }
    }
}

fn limits_hold(max_limit_keys: impl Strategy<Value = usize>) {
    const CLIENTS: usize = 6;
    let wait = prop_oneof![12 => Just(0), 6 => 0..SECOND / 4, 1 => 0..15 * SECOND];
    let steps = vec((wait, 0..CLIENTS, prop::bool::weighted(0.1)), 1..150);
    check(64, (max_limit_keys, 1..8i64, 1..5i64, steps), |(max_limit_keys, per_second, burst, steps)| {
        let mut host = Host::new();
        host.max_limit_keys = max_limit_keys;
        let meter = host.meter(json!([
            {"name": "own", "rate": format!("{per_second}/s"), "burst": burst},
            {"name": "shared", "rate": "10/s", "by": "all"},
        ]));
        let (mut now, mut all, mut each) = (0, Vec::new(), vec![Vec::new(); CLIENTS]);
        for (wait, client, sweeps) in steps {
            host.advance(wait);
            now += wait;
            if sweeps {
                host.sweep();
            }
            if host.serve(&meter, get("/").client(&format!("10.0.0.{client}"))).passes() {
                each[client].push(now);
                all.push(now);
            }
            assert!(host.keys_of("own") <= max_limit_keys);
        }
        assert!(!all.is_empty());
        assert_within_rate(&all, 10, 10);
        each.iter().for_each(|admitted_at| assert_within_rate(admitted_at, per_second, burst));
    });
}

#[test]
fn the_limiter_never_admits_more_than_burst_plus_rate_times_time() {
    limits_hold(Just(usize::MAX));
}

#[test]
fn nor_does_it_at_the_key_cap() {
    limits_hold(1..4usize);
}

#[test]
fn no_change_to_a_token_makes_it_pass() {
    let host = Host::new();
    let keys = json!({"general": {"secrets": [base64(SECRET)], "sets": [0]}});
    let gate = host.auth_with_keys(json!({}), keys, &[&public_keys(all_public_keys())]);
    let algorithms = HMAC_ALGORITHMS.into_iter().chain(PUBLIC_ALGORITHMS);
    let tokens: Vec<String> = algorithms.map(|algorithm| Key::of(algorithm).token(algorithm, json!({}))).collect();
    // This also puts each in the cache, which must not take a near miss for a hit.
    assert!(tokens.iter().all(|token| host.judge(&gate, token) == "pass"));
    // Base64's spare bits are in a part's last character, so the end gets a share of its own.
    let place = prop_oneof![3 => any::<Index>().prop_map(Some), 1 => Just(None)];
    check(1000, (select(tokens), place, 0..3usize, "[-_.=+/0-9A-Za-z]{0,2}"), |(good, place, removed, inserted)| {
        let start = place.map_or(good.len() - removed, |place| place.index(good.len() - removed));
        let mut changed = good.clone();
        changed.replace_range(start..start + removed, &inserted);
        assert_eq!(host.judge(&gate, &changed) == "pass", changed == good);
    });
}

#[test]
fn any_request_gets_a_verdict_and_any_refusal_is_json() {
    let host = Host::new();
    let gate = host.auth(json!({
        "audience": [AUDIENCE, "svc:{http.regexp.1}", "svc:{http.request.uri.path.0}"],
        "shared_origin": true,
        "from": [
            {"source": "bearer"}, {"source": "basic"}, {"source": "websocket"},
            {"source": "header", "name": "X-Token"}, {"source": "query", "name": "token"},
        ],
        "public": ["/open/*"],
        "allow_preflight": true,
        "limits": [{"name": "chat", "rate": "1/10s"}, {"name": "text", "rate": "1/s", "by": "{a}"}],
        "limit_failures": "1/2s",
    }));
    let meter = host.meter(json!([{"name": "own", "rate": "1/10s"}, {"name": "aud", "rate": "1/s", "by": "audience"}]));
    let redactor = open(json!({"redactor": {}}), &[]).unwrap();
    check(1500, hostile_request(), |request| {
        host.advance(SECOND);
        assert!(host.ask(&redactor, &request).passes());
        for reply in [&gate, &meter].map(|object| host.serve(object, request.clone())) {
            if !reply.passes() {
                let body: Value = serde_json::from_str(reply.text(OUT_BODY).unwrap()).unwrap();
                assert_eq!(body, json!({"error": {"code": reply.code(), "message": reply.text(OUT_MESSAGE)}}));
                assert!(matches!(reply.status(), Some(400 | 401 | 403 | 429)));
            }
        }
    });
}

#[test]
fn any_signed_claims_give_headers_that_are_safe_to_send_or_a_json_refusal() {
    let host = Host::new();
    let gate = host.auth(json!({"claims": [{"claim": "own", "name": "own", "header": "X-Own"}]}));
    check(1000, hostile_claims(), |changes| {
        let reply = host.serve(&gate, bearer(&token(changes)));
        assert!(!reply.all(OUT_SET_HEADER).concat().iter().any(u8::is_ascii_control));
        assert!(reply.passes() || serde_json::from_str::<Value>(reply.text(OUT_BODY).unwrap()).is_ok());
    });
}

#[test]
fn bytes_that_are_no_message_never_pass_a_gate_or_upset_a_ledger() {
    let host = Host::new();
    let (gate, ledger) = (host.auth(json!({})), open(json!({"ledger": {}}), &[]).unwrap());
    let tag = prop_oneof![0..20u8, LEDGER_CHARGE..=LEDGER_RELEASE];
    let value = vec(prop_oneof![3 => Just(0), 1 => any::<u8>()], 0..40);
    check(1000, (vec((tag, value), 0..3), 0..2usize, any::<i64>()), |(fields, cut_off, now)| {
        let mut bytes = fields.into_iter().fold(Message::default(), |message, (tag, value)| message.with(tag, value)).0;
        bytes.truncate(bytes.len().saturating_sub(cut_off));
        let ask = |object: &tidepool_core::abi::Object| {
            let mut reply = Vec::new();
            object.ask(&bytes, Time(now), &mut reply).map(|()| Reply::parse(&reply))
        };
        assert!(!ask(&gate).is_ok_and(|reply| reply.passes()));
        assert!(ask(&ledger).is_err() || cut_off == 0 || bytes.is_empty());
    });
}
