//! Reserving, topping up, settling and cutting.

use super::*;

fn stream() -> Value {
    json!({"stream": true})
}

#[test]
fn with_100_tokens_left_one_of_five_calls_is_admitted() {
    for more in [json!({}), stream(), json!({"max_tokens": 1_000_000})] {
        for policy in [json!({"quotas": [tokens("100/day")]}), json!({"limits": [tokens("100/d")]})] {
            let node = Node::metering(policy);
            let mut first = node.call(more.clone());
            for _ in 0..4 {
                let refusal = node.ask_model(more.clone());
                assert_eq!((refusal.code().as_str(), refusal.reply_header("Retry-After")), ("rate_limited", Some("1")));
            }
            first.last(&whole_reply(5, 5));
            assert_eq!(node.ask_model(more.clone()).code(), "pass");
        }
    }
}

#[test]
fn a_whole_reply_reserves_its_largest_output() {
    let node = Node::metering(json!({"quotas": [tokens("1000/day")]}));
    let admitted = (0..20).filter(|_| node.ask_model(json!({"max_tokens": 45, "n": 2})).passes()).count();
    assert_eq!(admitted, 10);
}

#[test]
fn a_rate_carries_its_debt_and_a_quota_until_its_period_ends() {
    let node = Node::metering(json!({"limits": [tokens("60/m")]}));
    node.spend(100, 80);
    assert_eq!(node.ask_model(json!({})).reply_header("Retry-After"), Some("121"));
    node.host.advance(121 * SECOND);
    assert!(node.ask_model(json!({})).passes());

    let node = Node::metering(json!({"quotas": [tokens("100/day")]}));
    node.spend(50, 49);
    node.spend(500, 500);
    assert_eq!(node.ask_model(json!({})).code(), "quota_exceeded");
    assert!(node.serve(&node.from("alice")).passes(), "a GET is no call");
}

#[test]
fn a_call_counts_on_the_day_that_it_began() {
    let node = Node::metering(json!({"quotas": [tokens("100/month")]}));
    node.go_to("2031-01-31T23:59:59Z");
    let mut call = node.call(json!({}));
    node.go_to("2031-02-01T00:00:30Z");
    call.last(&whole_reply(100, 20));
    let wanted =
        [("quota/2031-01 plan", json!([120, 0])), ("usage/2031-01-31 user:alice||small", json!([1, 100, 0, 20, 0]))];
    assert_eq!(node.unsaved("additions"), wanted.map(|(row, counts)| (row.to_owned(), counts)).into());
    assert!(node.ask_model(json!({})).passes());
}

#[test]
fn a_call_settles_once_with_the_piece_that_completes_it() {
    let node = Node::metering(json!({"quotas": [tokens("100/day")]}));
    let mut call = node.call(json!({}));
    call.piece(&whole_reply(7, 5));
    assert_eq!(node.usage(), json!([1, 7, 0, 5, 0]));
    assert!(node.ask_model(json!({})).passes());
    call.piece("\n");
    call.last("");
    assert!(node.unsaved("additions").is_empty());
}

#[test]
fn only_a_status_from_400_is_free() {
    for (status, wanted) in [(400, [1, 0, 0, 0, 0]), (503, [1, 0, 0, 0, 0]), (399, [1, 10, 0, 128, 138])] {
        let node = Node::metering(json!({"quotas": [tokens("1000/day")]}));
        let mut call = node.call(json!({}));
        call.status(status);
        call.last("");
        assert_eq!(node.usage(), json!(wanted), "{status}");
        assert!(node.ask_model(json!({})).passes(), "its reservation is given back");
    }
}

#[test]
fn streams_together_overshoot_a_quota_by_at_most_a_slice_and_a_chunk_each() {
    for (amount, streams) in [(200, 1), (5000, 1), (5000, 7), (40_000, 3)] {
        let node = Node::metering(json!({"quotas": [tokens(&format!("{amount}/day"))]}));
        let mut calls: Vec<Call> = (0..streams).map(|_| node.call(stream())).collect();
        while calls.iter().any(|call| !call.is_cut) {
            calls.iter_mut().for_each(|call| call.piece(&chunk(16)));
        }
        assert!(calls.iter().all(|call| call.received.contains("quota_exceeded")));
        let used = node.usage()[4].as_i64().unwrap();
        assert!((amount - (streams - 1) * 128..=amount + streams * (128 + 16)).contains(&used), "{used} of {amount}");
    }
}

#[test]
fn a_long_stream_reports_seldom() {
    let node = Node::metering(json!({"quotas": [tokens("5000000/month")]}));
    let mut call = node.call(stream());
    (0..1000).for_each(|_| call.piece(&chunk(16)));
    assert_eq!((call.is_cut, call.reports), (false, 7));
}

#[test]
fn neither_a_rate_nor_a_soft_quota_nor_a_whole_replys_reservation_cuts_a_stream() {
    let soft = merged(tokens("10/day"), json!({"soft": true}));
    for policy in
        [json!({"limits": [tokens("200/d")]}), json!({"quotas": [soft]}), json!({"quotas": [tokens("9000/day")]})]
    {
        let node = Node::metering(policy.clone());
        let mut call = node.call(stream());
        let _reserves_all_that_is_left = node.call(json!({}));
        (0..100).for_each(|_| call.piece(&chunk(16)));
        assert!(!call.is_cut, "{policy}");
    }
}

#[test]
fn a_stream_whose_usage_runs_the_quota_out_ends_well() {
    let node = Node::metering(json!({"quotas": [tokens("200/day")]}));
    let mut call = node.call(stream());
    for piece in [chunk(5), format!("data: {}\n\n", whole_reply(10, 900)), "data: [DONE]\n\n".into()] {
        call.piece(&piece);
    }
    assert_eq!(call.received, chunk(5) + "data: [DONE]\n\n");
    assert_eq!(node.usage(), json!([1, 10, 0, 900, 0]));
}

#[test]
fn a_running_call_is_stored_apart_until_it_settles() {
    let node = Node::metering(json!({}));
    let mut call = node.call(stream());
    call.piece(&chunk(30));
    call.step(|checkpoint| checkpoint, "");
    assert_eq!(node.unsaved("running").into_values().collect::<Vec<_>>(), [json!([1, 10, 0, 30, 40])]);
    node.accounts("end_calls", "");
    call.last("");
    let unsaved = node.accounts("take_unsaved", "");
    assert_eq!(unsaved["running"], json!([]));
    assert_eq!(unsaved["additions"][0]["rows"], json!({"user:alice\0\0small": [1, 10, 0, 30, 40]}));
}

#[test]
fn made_up_models_leave_rows_bounded_and_room_for_real_ones() {
    let node = Node::metering(json!({}));
    (0..100).for_each(|index| node.call(json!({"model": format!("refused-{index}")})).status(404));
    (0..100).for_each(|index| node.call(json!({"model": format!("served-{index}")})).last(&whole_reply(1, 1)));
    let rows = node.unsaved("additions");
    let named = |start: &str| rows.keys().filter(|row| row.contains(start)).count();
    assert_eq!([named("|refused-"), named("|served-"), named("|(other)")], [16, 48, 1]);
    assert_eq!(rows.values().map(|counts| counts[0].as_i64().unwrap()).sum::<i64>(), 200);
}

#[test]
fn what_cannot_be_counted_passes_only_a_passive_block() {
    type Change = fn(Message) -> Message;
    let cases: [(Change, Value, &str); 6] = [
        (|request| request.header("Upgrade", "websocket"), json!({}), "bad_request"),
        (|request| request.header("Content-Encoding", "gzip"), json!({}), "bad_request"),
        (|request| request.with(IN_PATH, "/v1/responses"), json!({"background": true}), "bad_request"),
        (|request| request, json!({"Model": "large"}), "bad_request"),
        (|request| request.with(IN_PATH, "/v1/batches"), json!({}), "not_metered"),
        (|request| request.header("X-Http-Method-Override", "DELETE"), json!({}), "not_metered"),
    ];
    for (change, more, code) in cases {
        for (is_passive, wanted) in [(false, code), (true, "pass")] {
            let node = Node::metering(json!({"meter_passive": is_passive}));
            let reply = node.post(change(node.from("alice").with(IN_PATH, CHAT)), &prompt(more.clone()).to_string());
            assert_eq!(reply.code(), wanted, "{more}");
        }
    }
}

#[test]
fn two_blocks_record_a_request_once() {
    for (earlier, wanted) in [("requests", vec![json!([0, 7, 0, 5, 0])]), ("llm", vec![])] {
        let node = Node::metering(json!({}));
        let verdict =
            node.post(node.from("alice").with(IN_PATH, CHAT).with(IN_METER, earlier), &prompt(json!({})).to_string());
        node.follow(&verdict).last(&whole_reply(7, 5));
        assert_eq!(node.unsaved("additions").into_values().collect::<Vec<_>>(), wanted);
    }
}

#[test]
fn a_key_is_held_to_its_models_while_its_call_runs_and_in_every_block() {
    let file = |models: Value| json!({"the-key": {"name": "ci", "models": models}}).to_string();
    let node = Node::new(json!({}));
    let (gate, keys) = node.host.auth_with_key_file(json!({"meter": "llm"}), &file(json!(["small*"])));
    let node = Node { gate, ..node };
    let ask = |model| node.post(bearer("the-key").with(IN_PATH, CHAT), &prompt(json!({"model": model})).to_string());
    let [running, other, none] = [json!("small-2"), json!("large"), json!(null)].map(ask);
    assert_eq!([running.code(), other.code(), none.code()], ["pass", "model_not_allowed", "model_not_allowed"]);

    for (models, wanted) in [(json!(["small-2"]), "pass"), (json!(["small"]), "model_not_allowed")] {
        node.host.run(json!({"load": {}}), &[&keys], file(models)).unwrap();
        assert_eq!(node.host.review(&node.gate, &running, Message::default()).code(), wanted);
    }
    let (unmetered, _) = node.host.auth_with_key_file(json!({"meter": "requests"}), &file(json!(["*"])));
    assert_eq!(node.host.ask(&unmetered, &bearer("the-key")).code(), "model_not_allowed");
}
