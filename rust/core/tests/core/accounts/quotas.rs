//! Quotas of requests, their periods, and what is stored of them.

use super::*;

#[test]
fn a_quota_is_renewed_at_midnight_and_at_the_end_of_each_month() {
    for (rate, from, until, seconds) in [
        ("3/day", "2031-05-06T00:00:00Z", "2031-05-07T00:00:00Z", 86_400),
        ("3/month", "2031-02-01T00:00:00Z", "2031-03-01T00:00:00Z", 28 * 86_400),
        ("3/month", "2032-02-01T00:00:00Z", "2032-03-01T00:00:00Z", 29 * 86_400),
        ("3/month", "2031-12-31T23:59:50Z", "2032-01-01T00:00:00Z", 10),
    ] {
        let node = Node::new(json!({"quotas": [quota(rate, json!({}))]}));
        node.go_to(from);
        assert_eq!((node.admitted("alice", 5), node.admitted("bob", 2)), (3, 2), "{rate} from {from}");
        let refusal = node.serve(&node.from("alice"));
        assert_eq!((refusal.code().as_str(), refusal.status()), ("quota_exceeded", Some(429)));
        assert_eq!(refusal.reply_header("Retry-After"), Some(&*seconds.to_string()));
        assert_eq!(refusal.reply_header("X-Should-Retry"), Some("false"));

        node.go_to(until);
        node.host.advance(-1);
        assert_eq!(node.admitted("alice", 1), 0);
        node.host.advance(1);
        assert_eq!(node.admitted("alice", 5), 3);
    }
}

#[test]
fn quotas_and_limits_are_charged_all_or_none() {
    let node =
        Node::new(json!({"quotas": [quota("3/month", json!({}))], "limits": [{"name": "burst", "rate": "2/m"}]}));
    assert_eq!(node.admitted("alice", 10), 2);
    node.host.advance(60 * SECOND);
    assert_eq!(node.admitted("alice", 10), 1, "what the rate refused has cost no quota");
    let rate_alone = node.host.auth(json!({"limits": [{"name": "burst", "rate": "2/m"}]}));
    assert_eq!(node.host.admitted(&rate_alone, &node.from("alice"), 10), 1, "nor the other way round");
}

#[test]
fn a_soft_quota_counts_and_refuses_nothing() {
    let node = Node::new(json!({"quotas": [quota("1/day", json!({"soft": true}))]}));
    let noted =
        [(); 3].map(|()| node.serve(&node.from("alice"))).map(|reply| (reply.passes(), reply.has(OUT_SOFT_LIMITED)));
    assert_eq!(noted, [(true, false), (true, true), (true, true)]);
    assert_eq!(node.unsaved("additions").into_values().collect::<Vec<_>>(), [json!([3, 0])]);
}

#[test]
fn a_preflight_costs_no_quota_and_is_no_usage() {
    let node = Node::new(
        json!({"quotas": [quota("1/day", json!({"by": "all"}))], "meter": "requests", "allow_preflight": true}),
    );
    assert!((0..3).all(|_| node.serve(&preflight("/")).passes()));
    assert!(node.unsaved("additions").is_empty());
}

#[test]
fn what_was_stored_holds_after_a_start_with_another_seed() {
    for by in ["user", "ip", "all", "audience"] {
        let policy = json!({"quotas": [quota("3/month", json!({"by": by}))]});
        let before = Node::new(policy.clone());
        assert_eq!(before.admitted("alice", 2), 2);
        let after = Node::on(Host::with(json!({"seed": ([9; 16])}), &[]), policy);
        after.accounts("load", &before.accounts("take_unsaved", "")["additions"][0].to_string());
        assert_eq!(after.admitted("alice", 5), 1, "by {by}");
    }
}

#[test]
fn the_stored_names_are_those_of_version_1() {
    let node = Node::metering(
        json!({"quotas": [quota("3/day", json!({})), merged(tokens("900/month"), json!({"name": "words"}))]}),
    );
    node.go_to("2031-05-06T12:00:00Z");
    node.spend(7, 5);
    let wanted = json!([
        {"name": "quota/2031-05-06", "expires": 1_935_964_800, "rows": {"plan:c697b56374e3861ae68fe77700c03c0a": [1, 0]}},
        {"name": "quota/2031-05", "expires": 1_938_124_800, "rows": {"words:b4a8caeca58a82237fd0238e733d44d6": [12, 0]}},
        {"name": "usage/2031-05-06", "expires": 1_970_438_400, "rows": {"user:alice\0\0small": [1, 7, 0, 5, 0]}},
    ]);
    assert_eq!(node.accounts("take_unsaved", "")["additions"], wanted);
}

#[test]
fn keys_past_the_cap_share_counters_and_earlier_keys_keep_theirs() {
    let node =
        Node { max_keys: 2, ..Node::new(json!({"quotas": [quota("2/day", json!({"by": "ip"}))], "public": ["/"]})) };
    let from = |index: usize| node.serve(&get("/").client(&format!("10.0.{}.{}", index / 256, index % 256)));
    assert_eq!([0, 1, 2].map(|index| from(index).has(OUT_OVERFLOWED)), [false, false, true]);
    (3..12_000).for_each(|index| drop(from(index)));
    assert_eq!([from(0).passes(), from(0).passes()], [true, false]);
    let stored = node.accounts("take_unsaved", "")["additions"][0]["rows"].as_object().unwrap().len();
    assert!(stored <= 2 + 4096, "{stored}");
}

#[test]
fn with_no_accounts_nothing_passes() {
    let node = Node::new(json!({"quotas": [quota("3/day", json!({}))]}));
    node.accounts("close", "");
    assert_eq!(node.serve(&node.from("alice")).code(), "unavailable");
}

#[test]
fn an_export_reads_both_days_and_only_those_that_are_kept() {
    let node = Node::new(json!({}));
    node.go_to("2031-03-01T12:00:00Z");
    let plan = |query: Value| node.host.run(json!({"plan_export": {}}), &[], query.to_string());
    let sheets = |from, to| plan(json!({"from": from, "to": to})).unwrap()["sheets"].clone();
    assert_eq!(sheets("2031-02-28", "2031-03-01"), json!(["usage/2031-02-28", "usage/2031-03-01"]));
    assert_eq!(sheets("1970-01-01", "9999-12-30").as_array().unwrap().len(), 402);
    for (query, field) in [
        (json!({"to": "2031-03-01"}), "from:"),
        (json!({"from": "2031-02-30", "to": "2031-03-01"}), "from:"),
        (json!({"from": "2031-02-01", "to": "2031-03"}), "to:"),
        (json!({"from": "2031-03-02", "to": "2031-03-01"}), "to:"),
        (json!({"from": "2031-03-01", "to": "2031-03-01", "caller": "alice"}), "caller:"),
        (json!({"from": "2031-03-01", "to": "2031-03-01", "format": "xml"}), "format:"),
        (json!({"from": "2031-03-01", "to": "2031-03-01", "user": "alice"}), "user"),
    ] {
        assert_eq!(assert_fails(plan(query), field).status, 400);
    }
}
