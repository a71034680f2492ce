//! Both readers of `llm`, held to serde_json on generated bodies that are split at every byte.

use crate::llm_prompts::{read, read_pieces, spliced};
use crate::llm_replies::{Call, DONE, INPUT_ESTIMATE};
use crate::support::check;
use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use serde::de::IgnoredAny;
use serde_json::{Value, json};
use tidepool_core::llm::*;

/// A JSON string, as it is written.
fn string() -> impl Strategy<Value = String> {
    let parts = r#"a é 😀 \n \" \\ \/ \u0041 \u00e9 \u4E2D \ud83d\ude00 12345678 }] \"usage\":{} data: [DONE]"#;
    vec(select(parts.split(' ').collect::<Vec<_>>()), 0..5).prop_map(|parts| format!("\"{}\"", parts.concat()))
}

/// Any JSON, whose names mean something elsewhere.
fn noise() -> impl Strategy<Value = String> {
    let word = select(vec!["null", "true", "false", "0", "-1.5", "2E+3", "[]", "{}"]).prop_map(String::from);
    let name = select(vec!["model", "stream", "usage", "prompt_tokens", "done", "choices"]);
    prop_oneof![word, string()].prop_recursive(2, 4, 2, move |inner| {
        let member = (name.clone(), inner.clone()).prop_map(|(name, value)| format!("\"{name}\" :{value}"));
        prop_oneof![
            vec(inner, 1..3).prop_map(|items| format!("[{}]", items.join(", "))),
            vec(member, 1..3).prop_map(object)
        ]
    })
}

fn member(name: &'static str, value: impl Strategy<Value = String> + 'static) -> BoxedStrategy<Option<String>> {
    option::weighted(0.8, value.prop_map(move |value| format!("\"{name}\": {value}"))).boxed()
}

fn one_of(values: &'static str) -> impl Strategy<Value = String> {
    select(values.split(' ').collect::<Vec<_>>()).prop_map(String::from)
}

fn object(members: Vec<String>) -> String {
    format!("{{{}}}", members.join(","))
}

fn object_of(members: Vec<BoxedStrategy<Option<String>>>) -> impl Strategy<Value = String> {
    members.prop_map(|members| members.into_iter().flatten().collect::<Vec<_>>()).prop_shuffle().prop_map(object)
}

fn request() -> impl Strategy<Value = String> {
    object_of(vec![
        member("model", one_of(r#""a" "l\u0061rge" "é" null 1"#)),
        member("stream", one_of("true true true false null")),
        member("stream_options", one_of(r#"null {} {"a":1} {"include_usage":false} {"include_usage":true}"#)),
        member("max_tokens", one_of("null 0 -1 7 4096")),
        member("n", one_of("null 1 8")),
        member("messages", string().prop_map(|text| format!(r#"[{{"role":"user","content":{text}}}]"#))),
        member("metadata", noise()),
    ])
}

fn chunk() -> impl Strategy<Value = String> {
    let choices = prop_oneof![one_of("[]"), string().prop_map(|text| format!(r#"[{{"delta":{{"content":{text}}}}}]"#))];
    let usage = (1..99, 1..99)
        .prop_map(|(input, output)| format!(r#"{{"prompt_tokens":{input},"completion_tokens":{output}}}"#));
    let usage = prop_oneof![one_of("null"), usage];
    object_of(vec![
        member("choices", choices),
        member("usage", usage),
        member("x", noise()),
        Just(Some("\"error\":null".into())).boxed(),
    ])
}

#[test]
fn a_long_string_is_measured_as_serde_json_decodes_it() {
    let common = select(vec!["a", "n", "t", "u", "some words ", "é", r"\n", r"\t", r#"\""#]);
    let rare = select(vec![r"\\", r"\r", r"\u00e9", r#"",""#]);
    check(200, (vec(prop_oneof![30 => common, 1 => rare], 30..150), any::<Index>()), |(parts, at)| {
        // Four times, so that the estimate is the length in bytes.
        let text = format!("\"{}\"", parts.concat());
        let body = format!(r#"{{"input":[{text},{text},{text},{text}]}}"#);
        let parsed: Value = serde_json::from_str(&body).unwrap();
        let bytes: usize = parsed["input"].as_array().unwrap().iter().map(|one| one.as_str().unwrap().len()).sum();
        let (first, second) = body.as_bytes().split_at(at.index(body.len()));
        let (prompt, _) = read_pieces(Some(Dialect::Embeddings), [first, second]);
        assert_eq!((prompt.flaw, prompt.input_estimate), (None, bytes as u64 / 4));
    });
}

#[test]
fn a_request_is_read_as_serde_json_reads_it() {
    check(40, request(), |body| {
        let (body, mut parsed) = (body.as_bytes(), serde_json::from_str::<Value>(&body).unwrap());
        let (prompt, splice) = read(Some(Dialect::Chat), body);
        let limit = parsed["max_tokens"].as_u64().filter(|&limit| limit > 0);
        let wanted = Prompt {
            names_other_models: parsed["model"].as_str().is_some_and(|model| model.contains(',')),
            dialect: Some(Dialect::Chat),
            model: parsed["model"].as_str().map(String::from),
            is_stream: parsed["stream"] == true,
            is_background: false,
            input_estimate: parsed["messages"][0]["content"].as_str().map_or(0, str::len).div_ceil(4).max(1) as u64,
            largest_output: limit.map(|limit| limit * parsed["n"].as_u64().unwrap_or(1)),
            flaw: None,
        };
        assert_eq!(prompt, wanted);
        for at in 0..body.len() {
            assert_eq!(read_pieces(prompt.dialect, [&body[..at], &body[at..]]), (prompt.clone(), splice));
        }
        assert_eq!(splice.is_some(), prompt.is_stream && parsed["stream_options"]["include_usage"] != true);
        if prompt.is_stream {
            parsed["stream_options"]["include_usage"] = json!(true);
        }
        assert_eq!(serde_json::from_slice::<Value>(&spliced(body, splice)).unwrap(), parsed);
    });
}

#[test]
fn a_damaged_request_is_malformed_exactly_if_serde_json_says_so() {
    let replacement = select(vec!["", "", "\"", "\\", ",", ":", "{", "}", "[", "]", "0", "-", ".", "e", "u", " "]);
    check(400, (noise(), any::<Index>(), replacement), |(value, index, replacement)| {
        let at = index.index(value.len());
        let value = value.as_bytes();
        let body = [b"{\"metadata\":", &value[..at], replacement.as_bytes(), &value[at + 1..], b"}"].concat();
        let is_valid = serde_json::from_str::<IgnoredAny>(&String::from_utf8_lossy(&body)).is_ok();
        assert_eq!(read(None, &body).0.flaw.is_none(), is_valid, "{}", body.escape_ascii());
    });
}

#[test]
fn a_stream_is_read_as_serde_json_reads_its_events() {
    check(25, (vec(chunk(), 1..4), select(vec!["\n", "\r\n", "\r"])), |(chunks, ending)| {
        let (mut stream, mut shown) = (String::new(), String::new());
        let (mut text, mut report, mut is_final) = (0, None, false);
        for chunk in chunks {
            let parsed: Value = serde_json::from_str(&chunk).unwrap();
            if let Some(length @ 1..) = parsed["choices"][0]["delta"]["content"].as_str().map(str::len) {
                (text, is_final) = (text + length.max(4) as u64, false);
            }
            if let Some(usage) = parsed["usage"].as_object() {
                report = usage["prompt_tokens"].as_u64().zip(usage["completion_tokens"].as_u64());
                is_final = true;
            }
            let event = format!("data: {chunk}{ending}{ending}");
            stream += &event;
            if parsed["choices"][0].is_object() || parsed["usage"].is_null() {
                shown += &event;
            }
        }
        let (stream, shown) = (stream + DONE, shown + DONE);
        let (input, reported) = report.unwrap_or((INPUT_ESTIMATE, 0));
        let output = if is_final { reported } else { reported.max(text.div_ceil(4)) };
        let estimated = output - reported + if report.is_some() { 0 } else { input };

        let verify = |call: &mut Call| {
            assert_eq!((call.text(), call.usage()), (&*shown, [input, 0, output, estimated]));
            assert!(call.reader.is_complete() && call.reader.finish().is_empty());
        };
        verify(Call::new(Dialect::Chat, true, true).read_by(1, &stream));
        for (start, end) in (0..stream.len()).map(|at| stream.as_bytes().split_at(at)) {
            verify(Call::new(Dialect::Chat, true, true).read(start).read(end));
        }
    });
}

#[test]
fn damaged_state_is_refused_or_harmless() {
    let piece = br#"data: {"choices":[],"usage":{"prompt_tokens":1},"mod\u0065l":"a"}"#;
    check(300, (0..piece.len(), any::<Index>(), any::<u8>()), |(at, index, byte)| {
        let (mut saved, mut call) = (Vec::new(), Call::new(Dialect::Chat, true, true));
        call.read(&piece[..at]).reader.save(&mut saved);
        assert!(saved.len() < 200 && ReplyReader::load(&saved[..index.index(saved.len())]).is_none());
        *index.get_mut(&mut saved) = byte;
        if let Some(mut reader) = ReplyReader::load(&saved) {
            reader.read(&piece[at..]);
            reader.read(b"\n\n");
            assert!(reader.usage().output <= MAX_TOKENS);
        }
    });
}
