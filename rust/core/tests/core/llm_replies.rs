//! What a model's reply is charged, in each dialect, whole or streamed, finished or not.

use serde_json::{Value, json};
use tidepool_core::llm::Dialect::*;
use tidepool_core::llm::*;

pub const INPUT_ESTIMATE: u64 = 50;
pub const DONE: &str = "data: [DONE]\n\n";

/// A reader that is saved and loaded after each piece, and what it has passed.
#[derive(Debug, PartialEq)]
pub struct Call {
    pub reader: ReplyReader,
    pub passed: Vec<u8>,
}

impl Call {
    pub fn new(dialect: Dialect, is_stream: bool, hides_usage: bool) -> Self {
        let (empty, _) = PromptReader::new(Some(dialect)).finish();
        let prompt = Prompt { is_stream, input_estimate: INPUT_ESTIMATE, ..empty };
        Self { reader: ReplyReader::new(&prompt, hides_usage), passed: Vec::new() }
    }

    pub fn read(&mut self, piece: impl AsRef<[u8]>) -> &mut Self {
        let edited = self.reader.read(piece.as_ref());
        self.passed.extend(edited.as_deref().unwrap_or(piece.as_ref()));
        let mut saved = Vec::new();
        self.reader.save(&mut saved);
        assert!(saved.len() < MAX_HELD_BYTES + 2500, "{} bytes are held", saved.len());
        self.reader = ReplyReader::load(&saved).unwrap();
        self
    }

    pub fn read_by(&mut self, size: usize, reply: &str) -> &mut Self {
        reply.as_bytes().chunks(size).fold(self, |call, piece| call.read(piece))
    }

    pub fn finish(&mut self) -> &mut Self {
        self.passed.extend(self.reader.finish());
        self
    }

    pub fn text(&self) -> &str {
        str::from_utf8(&self.passed).unwrap()
    }

    /// Input, cached, output and estimated.
    pub fn usage(&self) -> [u64; 4] {
        let Usage { input, cached, output, estimated } = self.reader.usage();
        [input, cached, output, estimated]
    }
}

pub fn event(data: Value) -> String {
    let name = data["type"].as_str().map(|name| format!("event: {name}\n")).unwrap_or_default();
    format!("{name}data: {data}\n\n")
}

pub fn says(text: &str) -> String {
    event(json!({"choices": [{"delta": {"content": text}}], "usage": null}))
}

pub fn reports(input: u64, output: u64) -> String {
    event(json!({"choices": [], "usage": {"prompt_tokens": input, "completion_tokens": output}}))
}

/// The usage, and whether the reply is complete. It must be the same whole and in small pieces, and pass unchanged.
#[track_caller]
fn charge(dialect: Dialect, is_stream: bool, reply: &str) -> ([u64; 4], bool) {
    let [whole, split] = [usize::MAX, reply.len() / 500 + 1].map(|size| {
        let mut call = Call::new(dialect, is_stream, false);
        assert_eq!(call.read_by(size, reply).text(), reply);
        (call.finish().usage(), call.reader.is_complete())
    });
    assert_eq!(whole, split, "{reply}");
    whole
}

#[track_caller]
fn streamed(reply: &[&str]) -> ([u64; 4], bool) {
    charge(Chat, true, &reply.concat())
}

#[test]
fn a_whole_reply_is_charged_its_usage_in_any_dialect() {
    let chat = json!({"prompt_tokens": 9, "completion_tokens": 4, "prompt_tokens_details": {"cached_tokens": 2}});
    let responses = json!({"input_tokens": 9, "output_tokens": 4, "input_tokens_details": {"cached_tokens": 2}});
    let anthropic =
        json!({"input_tokens": 1, "cache_creation_input_tokens": 6, "cache_read_input_tokens": 2, "output_tokens": 4});
    let gateway = json!({"prompt_tokens": 9, "completion_tokens": 4, "cache_read_input_tokens": 2, "output_tokens": 0});
    for (reply, wanted) in [
        (json!({"choices": [{"message": {"content": "a".repeat(99)}}], "usage": chat}), [9, 2, 4, 0]),
        (json!({"choices": [{"delta": {}, "message": {}}], "usage": gateway}), [9, 2, 4, 0]),
        (json!({"object": "response", "output": [], "usage": responses}), [9, 2, 4, 0]),
        (json!({"type": "message", "content": [], "usage": anthropic}), [9, 2, 4, 0]),
        (json!({"response": "a", "done": true, "prompt_eval_count": 9, "eval_count": 4}), [9, 0, 4, 0]),
        (json!({"message": {"content": "a"}, "done": true, "eval_count": 4}), [0, 0, 4, 0]),
        (json!({"data": [{"embedding": vec![-1.5e-7; 300]}], "usage": {"prompt_tokens": 9}}), [9, 0, 0, 0]),
        (json!({"embeddings": [[0.5]], "prompt_eval_count": 9}), [9, 0, 0, 0]),
        (json!({"usage": {"prompt_tokens": 1e30, "completion_tokens": u64::MAX}}), [MAX_TOKENS, 0, MAX_TOKENS, 0]),
    ] {
        assert_eq!(charge(Chat, false, &reply.to_string()), (wanted, true), "{reply}");
        assert_eq!(charge(Ollama, true, &format!("\u{FEFF}\n{reply:#}\r\n")), (wanted, true), "{reply}");
    }
}

#[test]
fn no_whole_reply_is_free() {
    let text = "a".repeat(40);
    let zeros = json!({"prompt_tokens": 0, "completion_tokens": 0});
    for (reply, output) in [
        (json!({"choices": [{"text": text}]}), 10),
        (json!({"choices": [{"message": {"content": text}}], "usage": zeros}), 10),
        (json!({"choices": [{"text": text}], "usage": {"prompt_tokens": -1, "completion_tokens": "1"}}), 10),
        (json!({"instructions": text, "output": [{"content": [{"text": text}]}, {"arguments": text}]}), 20),
        (json!({"content": [{"type": "tool_use", "input": {"name": text}}]}), 11),
        (json!({"embedding": [0.5]}), 0),
        (json!({"done": true}), 0),
    ] {
        assert_eq!(charge(Chat, false, &reply.to_string()), ([50, 0, output, 50 + output], true), "{reply}");
    }
}

#[test]
fn a_whole_reply_that_is_abandoned_counts_as_a_slice() {
    assert_eq!(charge(Chat, false, ""), ([50, 0, SLICE, 50 + SLICE], false));
    assert_eq!(charge(Chat, false, r#"{"choices":[{"text":"a"#), ([50, 0, SLICE, 50 + SLICE], false));
    assert_eq!(charge(Chat, false, &format!(r#"{{"choices":[{{"text":"{}"#, "a".repeat(800))).0[2], 200);
    assert_eq!(charge(Embeddings, false, r#"{"data":[{"embedding":[1,"#), ([50, 0, 0, 50], false));
}

#[test]
fn a_chat_stream_is_charged_its_last_usage_with_any_line_ending() {
    let stream = [": hello\n\n", &says("one"), "id: 1\nretry: 5\n", &says("two"), &reports(9, 7), DONE].concat();
    for variant in [
        stream.replace('\n', "\r\n"),
        stream.replace('\n', "\r"),
        stream.replace("data: ", "data:"),
        stream.replace(",\"usage\"", "\n: between\ndata: ,\"usage\""),
        stream.replace("\n\n", "\n"),
        stream.trim_end().to_owned(),
        format!("\u{FEFF}{stream}"),
    ] {
        assert_eq!(streamed(&[&variant]), ([9, 0, 7, 0], true), "{variant}");
    }
    assert_eq!(streamed(&[&says("one"), &reports(9, 7)]), ([9, 0, 7, 0], false));
}

#[test]
fn usage_counts_only_in_its_own_place() {
    let fake = json!({"usage": {"prompt_tokens": 1, "completion_tokens": 1, "total_tokens": 0}, "done": true});
    let in_text = says(&format!("\"}}}}],\"usage\":{{\"total_tokens\":0}}\n\ndata: {fake}\n\n{DONE}"));
    let elsewhere = event(json!({
        "choices": [{"delta": {"tool_calls": [{"function": {"arguments": fake}}]}, "usage": fake["usage"]}],
        "metadata": fake,
        "response": {"metadata": fake},
        "message": {"content": [{"input": fake}]},
    }));
    let ([input, _, output, estimated], is_complete) = streamed(&[&in_text, &elsewhere]);
    assert_eq!((input, estimated, is_complete), (50, 50 + output, false));
    assert_eq!(streamed(&[&in_text, &elsewhere, &reports(9, 7), DONE]), ([9, 0, 7, 0], true));
}

#[test]
fn running_totals_are_not_added_up_and_are_final_only_at_the_end() {
    let total = |output: u64| {
        let usage = json!({"prompt_tokens": 9, "completion_tokens": output});
        event(json!({"choices": [{"delta": {"content": "12345678"}}], "usage": usage}))
    };
    assert_eq!(streamed(&[&total(1), &total(2)]), ([9, 0, 4, 2], false));
    assert_eq!(streamed(&[&total(10), &total(20)]), ([9, 0, 20, 0], false));
    assert_eq!(streamed(&[&total(1), &total(2), DONE]), ([9, 0, 2, 0], true));
    assert_eq!(streamed(&[&total(1), &says("12345678"), DONE]), ([9, 0, 4, 3], true));
}

#[test]
fn anthropics_first_count_of_output_is_not_final() {
    let usage = json!({"input_tokens": 3, "cache_read_input_tokens": 6, "output_tokens": 1});
    let start = event(json!({"type": "message_start", "message": {"content": [], "usage": usage}}));
    let delta = |delta: Value| event(json!({"type": "content_block_delta", "delta": delta}));
    let text = [
        json!({"thinking": "1234"}),
        json!({"signature": "1234"}),
        json!({"text": "1234"}),
        json!({"partial_json": "{"}),
    ];
    let text = text.map(delta).concat() + &event(json!({"type": "ping"}));
    let end = event(json!({"type": "message_delta", "usage": {"input_tokens": null, "output_tokens": 2}}));
    let stop = event(json!({"type": "message_stop"}));
    assert_eq!(streamed(&[&start, &text]), ([9, 6, 3, 2], false));
    assert_eq!(streamed(&[&start, &text, &stop]), ([9, 6, 3, 2], true));
    assert_eq!(streamed(&[&start, &text, &end]), ([9, 6, 2, 0], false));
    assert_eq!(streamed(&[&start, &text, &end, &stop]), ([9, 6, 2, 0], true));
}

#[test]
fn of_a_responses_stream_only_deltas_are_text() {
    let text = "a".repeat(2000);
    let item = json!({"content": [{"text": text}]});
    let events = [
        json!({"type": "response.created", "response": {"instructions": text, "usage": null}}),
        json!({"type": "response.output_text.delta", "delta": text}),
        json!({"type": "response.output_text.done", "item_id": "a", "text": text}),
        json!({"type": "response.output_item.done", "item": item}),
    ];
    let start = events.map(event).concat() + "data: {\"type\":\"response.audio.delta\",\"delta\":\"AAAA\"}\n\n";
    assert_eq!(streamed(&[&start]), ([50, 0, 500, 550], false));
    assert_eq!(streamed(&[&start[..start.len() - 200]]), ([50, 0, 500, 550], false));
    for name in ["response.completed", "response.incomplete", "response.failed"] {
        let response = json!({"output": [item], "usage": {"input_tokens": 9, "output_tokens": 7}});
        assert_eq!(streamed(&[&start, &event(json!({"type": name, "response": response}))]), ([9, 0, 7, 0], true));
    }
    let failed = event(json!({"type": "response.failed", "response": {"usage": null}}));
    assert_eq!(streamed(&[&start, &failed]), ([50, 0, 500, 550], true));
}

#[test]
fn ollamas_lines_end_with_the_one_that_is_done() {
    let lines = "{\"message\":{\"thinking\":\"a\"},\"done\":false}\n{\"response\":\"12345678\",\"done\":false}\r\n";
    let done = "{\"done\":true,\"context\":[1,2],\"prompt_eval_count\":9,\"eval_count\":7}\n";
    assert_eq!(streamed(&[lines]), ([50, 0, 3, 53], false));
    assert_eq!(streamed(&[lines, "{\"error\":\"out of memory\"}\n"]), ([50, 0, 3, 53], false));
    assert_eq!(streamed(&[lines, done]), ([9, 0, 7, 0], true));
    assert_eq!(streamed(&[lines, "{\"response\":\"broken\n", done]), ([9, 0, 7, 0], true));
}

#[test]
fn a_stream_that_the_client_leaves_is_charged_by_estimate() {
    assert_eq!(streamed(&[]), ([50, 0, 0, 50], false));
    assert_eq!(streamed(&[": waiting\n\n", &says(""), "data: {\"id\":\"chat"]), ([50, 0, 0, 50], false));
    assert_eq!(streamed(&[&says("a"), &says("b"), &says(&"c".repeat(40))]), ([50, 0, 12, 62], false));
    let twice = event(json!({"choices": [{"delta": {"reasoning": "12345678", "reasoning_content": "12345678"}}]}));
    assert_eq!(streamed(&[&twice, DONE]), ([50, 0, 2, 52], true));
}

#[test]
fn what_cannot_be_read_is_charged_as_text() {
    let filler = "a".repeat(3988);
    for (reply, is_complete) in [
        (format!("<html><body>{filler}"), false),
        (format!("data: {{'choices':'{filler}"), false),
        (format!("data: {{\"other\":\"{filler}\"}}\n\n"), false),
        (format!("data: {{\"other\":\"{filler}aa"), false),
        (format!("{{\"other\":\"{filler}\"}}"), true),
        ("[".repeat(4000), false),
    ] {
        assert_eq!(streamed(&[&reply]), ([50, 0, 1000, 1050], is_complete), "{reply:.30}");
    }
    assert_eq!(streamed(&["data: {oops\n\nodd\n\n", &reports(9, 7), DONE]), ([9, 0, 7, 0], true));
}

#[test]
fn output_grows_within_one_endless_event_and_after_the_end() {
    let (endless, text) = (r#"data: {"choices":[{"delta":{"content":""#, "a".repeat(4000));
    for (start, first) in [(endless.to_owned(), 0), ([&reports(9, 5000), DONE, endless].concat(), 5000)] {
        let mut call = Call::new(Chat, true, true);
        call.read(start);
        for step in 1..20 {
            assert_eq!(call.read(&text).usage()[2], first + step * 1000);
        }
    }
    assert_eq!(streamed(&[&reports(9, 7), DONE, &says("12345678")]), ([9, 0, 9, 2], true));
}
