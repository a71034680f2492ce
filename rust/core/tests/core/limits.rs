//! Rates, keys, headers and the key cap.

use crate::support::*;

fn limit(rate: &str, more: Value) -> Value {
    merged(json!({"name": "chat", "rate": rate}), more)
}

fn from(index: usize) -> Message {
    get("/").client(&format!("10.0.{}.{}", index / 256, index % 256))
}

fn draft_6(reply: &Reply) -> [Option<&str>; 3] {
    ["RateLimit-Limit", "RateLimit-Remaining", "RateLimit-Reset"].map(|name| reply.reply_header(name))
}

#[test]
fn a_bucket_gives_its_burst_and_then_one_an_interval() {
    for (rate, burst, interval) in [
        ("10/s", 10, SECOND / 10),
        ("300/m", 300, SECOND / 5),
        ("5/h", 5, 720 * SECOND),
        ("2/d", 2, 43_200 * SECOND),
        ("5/10s", 5, 2 * SECOND),
        ("3/s", 3, SECOND / 3 + 1),
    ] {
        let host = Host::new();
        let meter = host.meter(json!([limit(rate, json!({}))]));
        let after = |wait| {
            host.advance(wait);
            host.admitted(&meter, &get("/"), burst + 2)
        };
        assert_eq!([0, interval - 1, 1, 1000 * interval].map(after), [burst, 0, 1, burst], "{rate}");
    }
}

#[test]
fn burst_sets_the_size_and_not_the_rate() {
    let host = Host::new();
    let meter = host.meter(json!([limit("60/m", json!({"burst": 3}))]));
    assert_eq!(host.admitted(&meter, &get("/"), 10), 3);
    host.advance(2 * SECOND);
    assert_eq!(host.admitted(&meter, &get("/"), 10), 2);
}

#[test]
fn retry_after_is_rounded_up_and_a_retry_then_passes() {
    for (waited, wanted) in [(0, 30), (SECOND / 2, 30), (30 * SECOND - 1, 1)] {
        let host = Host::new();
        let meter = host.meter(json!([limit("2/m", json!({}))]));
        host.admitted(&meter, &get("/"), 2);
        host.advance(waited);
        let (reply, seconds) = (host.serve(&meter, get("/")), wanted.to_string());
        assert_eq!((reply.status(), reply.reply_header("Retry-After")), (Some(429), Some(&*seconds)));
        assert_eq!(draft_6(&reply), [Some("2"), Some("0"), Some(&*seconds)]);
        host.advance(wanted * SECOND);
        assert!(host.serve(&meter, get("/")).passes());
    }
}

#[test]
fn headers_tell_of_the_tightest_hard_limit() {
    let limits = json!([
        limit("300/m", json!({})),
        limit("5/10s", json!({"name": "tight"})),
        limit("1/h", json!({"name": "watch", "soft": true})),
    ]);
    let serve = |style| {
        let host = Host::with(json!({"settings": {"limit_headers": style}}), &[]);
        host.serve(&host.meter(limits.clone()), get("/"))
    };
    assert_eq!(draft_6(&serve(None)), [Some("5"), Some("4"), Some("2")]);
    assert_eq!(
        serve(Some("draft-10")).texts(OUT_REPLY_HEADER),
        [r#"Ratelimit-Policy:"chat";q=300;w=60, "tight";q=5;w=10"#, r#"Ratelimit:"tight";r=4;t=2"#]
    );
    assert!(!serve(Some("off")).has(OUT_REPLY_HEADER));
}

#[test]
fn a_soft_limit_tells_but_never_refuses() {
    let host = Host::new();
    let meter = host.meter(json!([limit("1/h", json!({"soft": true}))]));
    let replies = [(); 3].map(|()| host.serve(&meter, get("/")));
    assert!(replies.iter().all(Reply::passes));
    assert_eq!(replies.each_ref().map(|reply| reply.text(OUT_SOFT_LIMITED)), [None, Some("chat"), Some("chat")]);
}

#[test]
fn a_refused_request_uses_up_neither_of_two_limits() {
    let host = Host::new();
    let meter = host.meter(json!([limit("1/s", json!({})), limit("10/m", json!({"name": "slow"}))]));
    let each_tenth_of_a_second = |_: &i32| {
        let passes = host.serve(&meter, get("/")).passes();
        host.advance(SECOND / 10);
        passes
    };
    assert_eq!((0..100).filter(each_tenth_of_a_second).count(), 10);
}

#[test]
fn charges_under_different_keys_are_all_or_none() {
    let host = Host::new();
    let (own, shared) = (limit("2/h", json!({"by": "ip"})), limit("21/h", json!({"name": "shared", "by": "all"})));
    let both = host.meter(json!([own, shared]));
    for index in 0..10 {
        assert_eq!(host.admitted(&both, &from(index), 5), 2);
    }
    assert_eq!(host.admitted(&both, &from(10), 5), 1);
    for index in 11..20 {
        assert_eq!(host.serve(&both, from(index)).texts(OUT_LIMITED), ["shared"]);
        assert_eq!(host.admitted(&host.meter(json!([own])), &from(index), 5), 2);
    }
}

#[test]
fn whose_requests_share_a_bucket() {
    let user = |changes| bearer(&token(changes));
    let (alice, nobody) = (user(json!({})), user(json!({"sub": null})));
    let at = |request: &Message, address| request.clone().client(address);
    let valued = |first, second| alice.clone().with(IN_PLACEHOLDER, first).with(IN_PLACEHOLDER, second);
    let cases = [
        ("user", alice.clone(), at(&user(json!({"jti": "2"})), "192.0.2.2"), true),
        ("user", alice.clone(), user(json!({"sub": "bob"})), false),
        ("user", user(json!({"iss": "a"})), user(json!({"iss": "b"})), false),
        ("user", nobody.clone(), user(json!({"sub": null, "jti": "2"})), true),
        ("user", nobody.clone(), at(&nobody, "192.0.2.2"), false),
        ("user", nobody.clone(), user(json!({"sub": "192.0.2.1"})), false),
        ("ip", alice.clone(), user(json!({"sub": "bob"})), true),
        ("ip", alice.clone(), at(&alice, "::ffff:192.0.2.1"), true),
        ("ip", at(&alice, "2001:db8::1"), at(&alice, "2001:DB8:0:0:ffff::2%eth0"), true),
        ("ip", at(&alice, "2001:db8::1"), at(&alice, "2001:db8:0:1::1"), false),
        ("audience", alice.clone(), at(&user(json!({"sub": "bob"})), "192.0.2.2"), true),
        ("audience", alice.clone(), user(json!({"aud": "svc:other"})), false),
        ("all", alice.clone(), at(&user(json!({"sub": "bob", "aud": "svc:other"})), "192.0.2.2"), true),
        ("{a}:{b}", valued("x", "y"), at(&valued("x", "y"), "192.0.2.2"), true),
        ("{a}:{b}", valued("x:", "y"), valued("x", ":y"), false),
        ("{a}:{b}", valued("", ""), at(&valued("", ""), "192.0.2.2"), false),
        ("{http.auth.user.id}", alice.clone(), at(&alice, "192.0.2.2"), true),
        ("{http.auth.user.id}", alice.clone(), user(json!({"sub": "bob"})), false),
        ("{http.auth.user.scopes}", user(json!({"scope": "a"})), user(json!({"scope": "b"})), false),
        ("{http.auth.user.audience}", alice.clone(), user(json!({"aud": "svc:other"})), false),
        ("{http.auth.user.method}", alice.clone(), at(&alice, "192.0.2.2"), true),
        ("{http.auth.user.team}", user(json!({"team": "a"})), user(json!({"team": "b"})), false),
    ];
    for (index, (by, first, second, shares)) in cases.into_iter().enumerate() {
        let host = Host::new();
        let gate = host.auth(json!({
            "audience": [AUDIENCE, "svc:other"],
            "claims": [{"claim": "team", "name": "team"}],
            "limits": [limit("1/h", json!({"by": by}))],
        }));
        assert_eq!(host.serve(&gate, first).code(), "pass");
        assert_eq!(host.serve(&gate, second).code(), if shares { "rate_limited" } else { "pass" }, "case {index}");
    }
}

#[test]
fn one_name_is_one_set_of_counters_for_gate_and_meter() {
    let (host, limits) = (Host::new(), json!([limit("2/h", json!({}))]));
    let (gate, meter) = (host.auth(json!({"limits": limits})), host.meter(limits));
    let verdict = host.serve(&gate, bearer(&token(json!({}))));
    assert_eq!(host.admitted(&meter, &get("/").with(IN_USER_KEY, verdict.all(OUT_USER_KEY)[0]), 5), 1);
    assert_eq!(host.admitted(&meter, &get("/").with(IN_USER, "alice"), 5), 2, "another handler's alice");
}

#[test]
fn a_refused_credential_is_not_charged_and_a_public_request_is() {
    let host = Host::new();
    let gate = host.auth(json!({"public": ["/open"], "limits": [limit("2/h", json!({"by": "all"}))]}));
    assert_eq!(host.admitted(&gate, &bearer("opaque"), 5), 0);
    assert_eq!(host.admitted(&gate, &get("/open"), 5), 2);
}

#[test]
fn a_change_of_rate_keeps_the_requests_used() {
    for (rate, left) in [("5/h", 1), ("10/h", 6), ("10/s", 6), ("5/d", 1), ("2/h", 0)] {
        let host = Host::new();
        host.admitted(&host.meter(json!([limit("5/h", json!({}))])), &get("/"), 4);
        assert_eq!(host.admitted(&host.meter(json!([limit(rate, json!({}))])), &get("/"), 20), left, "{rate}");
    }
}

#[test]
fn a_flood_of_keys_at_the_cap_frees_nobody() {
    let mut host = Host::new();
    host.max_limit_keys = 50;
    let meter = host.meter(json!([limit("2/h", json!({}))]));
    let (early, late) = (get("/").client("192.0.2.1"), get("/").client("192.0.2.2"));
    assert_eq!(host.admitted(&meter, &early, 3), 2);
    let flood = |keys: std::ops::Range<usize>| {
        keys.filter(|&index| host.serve(&meter, from(index)).text(OUT_OVERFLOWED) == Some("chat")).count()
    };
    assert_eq!((flood(0..49), flood(49..50)), (0, 1));
    assert_eq!(host.admitted(&meter, &late, 3), 2);
    assert!(flood(50..3000) > 0);
    host.sweep();
    assert_eq!(host.keys_of("chat"), 50);
    assert_eq!((host.admitted(&meter, &early, 3), host.admitted(&meter, &late, 3)), (0, 0));
}

#[test]
fn what_was_spent_in_overflow_stays_spent_once_there_is_room() {
    let mut host = Host::new();
    host.max_limit_keys = 1;
    let meter = host.meter(json!([limit("2/h", json!({}))]));
    host.serve(&meter, from(0));
    assert_eq!(host.admitted(&meter, &from(1), 3), 2);
    host.advance(1800 * SECOND);
    host.sweep();
    assert_eq!(host.keys_of("chat"), 0);
    assert_eq!(host.admitted(&meter, &from(1), 3), 1);
}

#[test]
fn sweeping_drops_the_refilled_buckets_and_no_other() {
    let host = Host::new();
    let meter = host.meter(json!([limit("2/h", json!({}))]));
    // Enough that each table's buckets fill more than one chunk.
    let keys = 0..10_000;
    for index in keys.clone() {
        host.admitted(&meter, &from(index), if index % 10 == 0 { 2 } else { 1 });
    }
    host.advance(1900 * SECOND);
    host.sweep();
    host.sweep();
    assert_eq!(host.keys_of("chat"), 1000);
    assert!(keys.step_by(10).all(|index| host.admitted(&meter, &from(index), 2) == 1));
}

#[test]
fn at_the_cap_a_fast_route_does_not_pay_off_a_slow_one() {
    let (mut host, [gate]) = Host::serving(&["/ws/<name>"], [json!({"public": ["/*"]})]);
    host.max_limit_keys = 1;
    // Enough of them that some of each kind share an overflow bucket.
    let names: Vec<String> = (0..600).map(|n| format!("r{n}")).collect();
    for (n, name) in names.iter().enumerate() {
        host.put_route(name, json!({"limit": (["1/d", "1000/s"][n % 2])})).unwrap();
    }
    let mut passes = vec![0; names.len()];
    for _ in 0..3 {
        for (n, name) in names.iter().enumerate() {
            passes[n] += host.admitted(&gate, &host.with_route_limit(get(&format!("/ws/{name}/"))), 1);
            host.advance(SECOND);
        }
    }
    assert_eq!(passes.iter().step_by(2).max(), Some(&1));
}

fn slots_of(verdict: &Reply) -> Message {
    verdict.all(OUT_PLACE).into_iter().fold(Message::default(), |message, slot| message.with(LEDGER_PLACE, slot))
}

#[test]
fn slots_are_taken_all_or_none_until_they_are_released() {
    let host = Host::new();
    let meter = host.meter(json!([
        {"name": "advice", "concurrent": 1, "by": "all", "soft": true},
        {"name": "own", "concurrent": 2, "by": "ip"},
        {"name": "shared", "concurrent": 3, "by": "all"},
    ]));
    let [first, second] = [0, 1].map(|index| slots_of(&host.ask(&meter, &from(index))));
    let take = |slots: &Message| {
        let answer = host.settle(slots.clone());
        (answer.status(), answer.text(OUT_LIMITED).map(String::from), answer.has(OUT_SOFT_LIMITED))
    };
    assert!((0..5).all(|_| host.settle(first.clone().with(LEDGER_PROBE, "")).passes()));
    assert_eq!([take(&first), take(&first)], [(None, None, false), (None, None, true)]);
    assert_eq!(take(&first), (Some(429), Some("own".into()), true));
    assert_eq!([take(&second).1, take(&second).1], [None, Some("shared".into())]);
    assert_eq!(host.settle(second.clone().with(LEDGER_PROBE, "")).reply_header("Retry-After"), Some("1"));
    host.settle(first.with(LEDGER_RELEASE, ""));
    assert_eq!([take(&second).1, take(&second).1], [None, Some("own".into())]);
}

/// Charges the meter's one limit.
fn spend(host: &Host, meter: &tidepool_core::abi::Object, amount: u32, carries_debt: bool) -> Reply {
    let cost = [&[0][..], &amount.to_le_bytes(), &[carries_debt.into()]].concat();
    host.settle(host.ask(meter, &get("/")).for_ledger().remove(0).with(LEDGER_AMOUNT, cost))
}

#[test]
fn an_amount_is_charged_whole_or_not_at_all() {
    let host = Host::new();
    let meter = host.meter(json!([limit("10/10s", json!({}))]));
    assert_eq!(draft_6(&spend(&host, &meter, 7, false)), [Some("10"), Some("3"), Some("7")]);
    assert_eq!(spend(&host, &meter, 5, false).reply_header("Retry-After"), Some("2"));
    assert_eq!(
        [u32::MAX, 3, 0, 1].map(|amount| spend(&host, &meter, amount, false).passes()),
        [false, true, true, false]
    );
}

#[test]
fn debt_past_the_burst_is_carried_until_time_pays_it_off() {
    let host = Host::new();
    let meter = host.meter(json!([limit("10/10s", json!({}))]));
    assert_eq!(draft_6(&spend(&host, &meter, 25, true)), [Some("10"), Some("0"), Some("25")]);
    assert_eq!(spend(&host, &meter, 1, true).reply_header("Retry-After"), Some("16"));
    // What was used meanwhile is owed too, and so is all of it at half the rate.
    assert!(spend(&host, &host.meter(json!([limit("10/10s", json!({"soft": true}))])), 5, true).passes());
    let slower = host.meter(json!([limit("10/20s", json!({}))]));
    assert_eq!(spend(&host, &slower, 0, true).reply_header("Retry-After"), Some("42"));
    host.advance(42 * SECOND);
    assert!(spend(&host, &slower, u32::MAX, true).passes());
    assert_eq!(spend(&host, &slower, 0, true).reply_header("Retry-After"), Some("8639983"), "at most 100 days");
}

#[test]
fn a_message_with_two_tasks_is_refused() {
    let host = Host::new();
    let verdict = host.ask(&host.meter(json!([limit("1/h", json!({})), {"name": "open", "concurrent": 1}])), &get("/"));
    let charge = verdict.for_ledger().remove(0);
    for other in [slots_of(&verdict), Message::default().with(LEDGER_SWEEP, "")] {
        let now = tidepool_core::base::time::Time(0);
        assert!(host.ledger.ask(&[&charge.0[..], &other.0].concat(), now, &mut Vec::new()).is_err());
    }
}

#[test]
fn clients_are_told_not_to_wait_longer_than_a_minute() {
    for (rate, wanted) in [("1/60s", None), ("1/61s", Some("false")), ("1/30d", Some("false"))] {
        let host = Host::new();
        let meter = host.meter(json!([limit(rate, json!({"by": "all"}))]));
        assert_eq!(host.serve(&meter, get("/")).reply_header("X-Should-Retry"), None);
        assert_eq!(host.serve(&meter, get("/")).reply_header("X-Should-Retry"), wanted, "{rate}");
    }
}
