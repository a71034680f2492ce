//! The two ways in which a model's stream is changed: its usage is hidden, or it is cut.

use crate::llm_replies::{Call, DONE, event, reports, says};
use serde_json::{Value, json};
use tidepool_core::llm::Dialect::*;
use tidepool_core::llm::*;

fn hiding() -> Call {
    Call::new(Chat, true, true)
}

#[track_caller]
fn assert_passed(stream: &str, wanted: &str) {
    for size in [usize::MAX, 1 + stream.len() / 500, 7 + stream.len() / 500] {
        assert_eq!(hiding().read_by(size, stream).finish().text(), wanted, "by {size}");
    }
}

/// The data of the one event that follows `start`.
#[track_caller]
fn error_after(call: &Call, start: &str) -> Value {
    assert!(call.reader.is_cut());
    let error = call.text().strip_prefix(start).unwrap().strip_prefix("data: ").unwrap();
    serde_json::from_str(error.strip_suffix("\n\n").unwrap()).unwrap()
}

#[test]
fn the_chunk_that_the_client_did_not_ask_for_is_dropped_whole() {
    let usage = json!({"prompt_tokens": 9, "completion_tokens": 7});
    for chunk in [reports(9, 7), event(json!({"usage": usage})), format!("id: 3\n{}", reports(9, 7))] {
        for ending in ["\n", "\r\n", "\r"] {
            let stream = [&says("a"), &chunk, DONE].concat().replace('\n', ending);
            assert_passed(&stream, &(says("a") + DONE).replace('\n', ending));
            assert_eq!(hiding().read(&stream).usage(), [9, 0, 7, 0]);
        }
    }
    assert_passed(&(says("a") + reports(9, 7).trim_end()), &says("a"));
}

#[test]
fn every_other_chunk_passes() {
    let usage = json!({"prompt_tokens": 9, "completion_tokens": 7});
    for stream in [
        event(json!({"choices": [], "prompt_filter_results": [], "usage": null})),
        format!("data: {{\"usage\":{usage},\"choices\":[{{}}]}}\n\n"),
        event(json!({"error": {"message": "overloaded"}, "usage": usage})),
        event(json!({"type": "message_delta", "usage": usage})),
        event(json!({"choices": [], "usage": usage, "z": "a".repeat(MAX_HELD_BYTES)})),
        format!("data: {{\"usage\":{usage}}}\ndata: more\n\n"),
        json!({"choices": [], "usage": usage}).to_string(),
        "data: {\"choices\":[],\"usage\":{\"prom".to_owned(),
    ] {
        assert_passed(&stream, &stream);
    }
}

#[test]
fn an_event_is_held_only_while_it_may_be_that_chunk() {
    let mut call = hiding();
    assert_eq!(call.reader.read(says("a").as_bytes()), None);
    assert_eq!(call.reader.read(b": keep"), None);
    assert_eq!(call.reader.read(b"alive\n"), None);
    assert_eq!(call.read("data: {\"choices\":[").text(), "");
    assert_eq!(call.read("{").text(), "data: {\"choices\":[{");
    assert_eq!(call.reader.read(b"\"delta\""), None);

    let long = format!("data: {{\"id\":\"{}", "a".repeat(MAX_HELD_BYTES));
    let (held, more) = long.split_at(MAX_HELD_BYTES);
    let mut call = hiding();
    assert_eq!(call.read(held).text(), "");
    assert_eq!(call.read(more).text(), long);
}

#[test]
fn a_stream_is_cut_at_the_end_of_the_current_event() {
    for ending in ["\n", "\r\n"] {
        let first = says("one").replace('\n', ending);
        for at in 1..first.len() - ending.len() {
            let mut call = hiding();
            call.read(&first[..at]).reader.stop();
            assert!(!call.read("").reader.is_cut());
            call.read([&first[at..], &says("two")].concat()).read(DONE).finish();
            let error = &error_after(&call, &first)["error"];
            assert_eq!([&error["code"], &error["type"]], ["quota_exceeded", "insufficient_quota"]);
            assert_eq!((call.usage()[2], call.reader.is_complete()), (1, false));
        }
    }
}

#[test]
fn between_events_each_dialect_gets_its_error_at_once() {
    let cut = |dialect, start: &str| {
        let mut call = Call::new(dialect, true, false);
        call.read(start).reader.stop();
        call.read("");
        call
    };
    let error = error_after(&cut(Anthropic, ""), "event: error\n");
    assert_eq!([&error["type"], &error["error"]["type"]], ["error", "rate_limit_error"]);

    let start = event(json!({"type": "response.output_text.delta", "delta": "a", "sequence_number": 4}));
    let error = error_after(&cut(Responses, &start), &format!("{start}event: error\n"));
    assert_eq!([&error["code"], &error["error"]["code"]], ["quota_exceeded"; 2]);
    assert_eq!((&error["sequence_number"], error["message"].is_string()), (&json!(5), true));

    for start in ["", "{\"response\":\"a\",\"done\":false}\n"] {
        let call = cut(Ollama, start);
        let error: Value = serde_json::from_str(call.text()[start.len()..].strip_suffix('\n').unwrap()).unwrap();
        assert!(error["error"].as_str().unwrap().starts_with("quota_exceeded: "));
    }
}

#[test]
fn a_reply_that_completes_first_is_not_cut_unless_text_follows() {
    let mut call = hiding();
    call.read("data: [DO").reader.stop();
    assert_eq!(call.read("NE]\n\n").read("").text(), DONE);
    assert!(!call.reader.is_cut());
    error_after(call.read(says("a").repeat(2)), &[DONE, &says("a")].concat());

    let mut call = Call::new(Chat, true, false);
    call.read("{\n").reader.stop();
    assert_eq!(call.read("\"choices\": []\n}\n").text(), "{\n\"choices\": []\n}\n");
}

#[test]
fn an_event_that_does_not_end_is_cut_anyway() {
    let start = r#"data: {"choices":[{"delta":{"content":""#;
    for size in [usize::MAX, 1000] {
        let mut call = hiding();
        call.read(start).reader.stop();
        call.read_by(size, &"a".repeat(MAX_BYTES_AFTER_STOP + 5000));
        error_after(&call, &format!("{start}{}\n\n", "a".repeat(MAX_BYTES_AFTER_STOP)));
    }
}
