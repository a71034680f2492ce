//! Calls to models: their dialect, their model, what they may cost, and bodies that can be read in two ways.

use serde_json::{Value, json};
use tidepool_core::llm::Dialect::*;
use tidepool_core::llm::*;

/// Saves and loads the reader after each piece, as a host does.
pub fn read_pieces<'a>(
    dialect: Option<Dialect>,
    pieces: impl IntoIterator<Item = &'a [u8]>,
) -> (Prompt, Option<Splice>) {
    let mut reader = PromptReader::new(dialect);
    for piece in pieces {
        reader.read(piece);
        let mut saved = Vec::new();
        reader.save(&mut saved);
        assert!(saved.len() < 2500, "{} bytes are held", saved.len());
        reader = PromptReader::load(&saved).unwrap();
    }
    reader.finish()
}

/// A short body is also read a byte at a time, with the same result.
#[track_caller]
pub fn read(dialect: Option<Dialect>, body: &[u8]) -> (Prompt, Option<Splice>) {
    let result = read_pieces(dialect, body.chunks(32 << 10));
    if body.len() < 600 {
        assert_eq!(read_pieces(dialect, body.chunks(1)), result, "{}", body.escape_ascii());
    }
    result
}

#[track_caller]
pub fn prompt(dialect: Dialect, body: impl ToString) -> Prompt {
    read(Some(dialect), body.to_string().as_bytes()).0
}

pub fn spliced(body: &[u8], splice: Option<Splice>) -> Vec<u8> {
    let Some(Splice { at, remove, insert }) = splice else { return body.to_vec() };
    [&body[..at], insert.as_bytes(), &body[at + remove..]].concat()
}

fn with_part(part: Value) -> Value {
    json!({"model": "m", "messages": [{"role": "user", "content": [part]}]})
}

#[test]
fn a_path_has_its_dialect_in_any_spelling() {
    for (path, wanted) in [
        ("/v1/chat/completions", Chat),
        ("/V1//chat/completions", Chat),
        ("/openai/deployments/a%20b/chat/%43ompletions//", Chat),
        ("/v1/completions", Completions),
        ("/v1/embeddings", Embeddings),
        ("/v1/responses", Responses),
        ("/anthropic/v1/messages", Anthropic),
        ("/api/chat", Ollama),
        ("/api/generate", Ollama),
        ("/api/embed", OllamaEmbeddings),
        ("/api/embeddings", OllamaEmbeddings),
    ] {
        assert_eq!(Dialect::of_path(path.as_bytes()), Some(wanted), "{path}");
    }
}

#[test]
fn a_path_that_may_lead_elsewhere_has_no_dialect() {
    for path in
        ["", "/", "/completions", "/xv1/messages", "/v1/messages/batches", "/v1/threads/t/messages", "/api/create"]
    {
        assert_eq!(Dialect::of_path(path.as_bytes()), None, "{path}");
    }
    for trick in ["/..", "/.", "/%2e%2E", "%3F", "%23", "%2f", ";", "%3b", "\\", "%5C", "%00", "\t", "%7f", "%253F"] {
        assert_eq!(Dialect::of_path(format!("/v1/batches{trick}/api/chat").as_bytes()), None, "{trick}");
    }
}

#[test]
fn the_model_is_read_as_an_upstream_reads_it() {
    let model = |body: &str| {
        let prompt = prompt(Chat, body);
        assert_eq!(prompt.flaw, None, "{body}");
        prompt.model
    };
    assert_eq!(model(r#"{"model":"l\u0061rge"}"#).unwrap(), "large");
    assert_eq!(model(r#" {"mod\u0065l" : "a\/\ud83d\ude00", "models": [], "fallbacks": null} "#).unwrap(), "a/😀");
    assert_eq!(model(r#"{"metadata":{"model":"a","Model":"b"},"model":"c","x":[{"model":1}]}"#).unwrap(), "c");
    assert_eq!(model(&format!(r#"{{"model":"{}"}}"#, r"\u0061".repeat(256))).unwrap(), "a".repeat(256));
    let too_long = json!({"model": "a".repeat(257)}).to_string();
    for body in ["{}", r#"{"model":null}"#, r#"{"model":["a"]}"#, r#"{"model":{"model":"a"}}"#, &too_long] {
        assert_eq!(model(body), None, "{body}");
    }
    assert_eq!(read(None, br#"{"model":"a"}"#).0.model.unwrap(), "a");
}

#[test]
fn a_call_that_may_fall_back_on_other_models_has_no_one_model() {
    for others in [r#""models":["large"]"#, r#""fallbacks":[{"model":"large"}]"#, r#""fallbacks":"default""#] {
        let prompt = prompt(Chat, format!(r#"{{"model":"small",{others}}}"#));
        assert_eq!(
            (prompt.model.as_deref(), prompt.only_model(), prompt.flaw),
            (Some("small"), None, None),
            "{others}"
        );
    }
    assert_eq!(prompt(Chat, r#"{"model":"small,large"}"#).only_model(), None);
}

#[test]
fn a_body_that_can_be_read_in_two_ways_has_a_flaw() {
    use Flaw::*;
    let cases: &[(&[u8], Flaw)] = &[
        (br#""model":"large""#, Repeated(Field::Model)),
        (br#""\u006dodel":null"#, Repeated(Field::Model)),
        (br#""stream_options":{"include_usage":true,"include_usage":false}"#, Repeated(Field::IncludeUsage)),
        (br#""options":{},"options":{}"#, Repeated(Field::Options)),
        (br#""Model":"large""#, OtherCase(Field::Model)),
        (br#""\u017ftream":true"#, OtherCase(Field::Stream)),
        ("\"max_to\u{212A}ens\":1".as_bytes(), OtherCase(Field::MaxTokens)),
        (br#""options":{"NUM_PREDICT":1}"#, OtherCase(Field::NumPredict)),
        (br#""stream":"true""#, WrongType(Field::Stream)),
        (br#""stream":1"#, WrongType(Field::Stream)),
        (br#""background":"yes""#, WrongType(Field::Background)),
        (br#""n":"8""#, WrongType(Field::N)),
        (br#""n_predict":true"#, WrongType(Field::NPredict)),
        (br#""stream_options":[]"#, WrongType(Field::StreamOptions)),
        (br#""stream_options":{"include_usage":0}"#, WrongType(Field::IncludeUsage)),
        (br#""model\u0000":"large""#, UnreadableName),
        (br#""model\ud800":"large""#, UnreadableName),
        (b"\"mo\xFFdel\":\"large\"", UnreadableName),
        (br#""a":1}{"model":"large""#, NotOneObject),
        (br#""a":NaN"#, NotOneObject),
        (br#""a":01"#, NotOneObject),
        (br#""a":1."#, NotOneObject),
        (br#""a":"\x41""#, NotOneObject),
        (br#""a":[1,]"#, NotOneObject),
        (br#""a":[1}"#, NotOneObject),
        (br#"/**/"a":1"#, NotOneObject),
        (b"", NotOneObject),
    ];
    for &(members, flaw) in cases {
        let body = [br#"{"model":"small","#, members, b"}"].concat();
        let (prompt, splice) = read(Some(Ollama), &body);
        assert_eq!((prompt.flaw, prompt.model, splice), (Some(flaw), None, None), "{}", body.escape_ascii());
        assert!(flaw.message().contains("; ") && !flaw.message().contains(['"', '\\']));
    }
    for body in [&b""[..], b"[]", b"1", b"\"a\"", b"\xEF\xBB\xBF{}", b"{\0}\0", b"{}\x0C", b"{\"model\":\"a\""] {
        assert_eq!(read(Some(Chat), body).0.flaw, Some(NotOneObject), "{}", body.escape_ascii());
    }
    for model in [&br"a\ud800"[..], b"a\xFF", br"a\u0000b", b"a\n"] {
        assert_eq!(read(Some(Chat), &[br#"{"model":""#, model, br#""}"#].concat()).0.flaw, Some(UnreadableModel));
    }
    assert_eq!(Repeated(Field::MaxTokens).message(), "the body has max_tokens twice; send it once");
}

#[test]
fn depth_and_size_have_the_limits_that_their_messages_state() {
    let nested = |depth| prompt(Chat, format!(r#"{{"a":{}{}}}"#, "[".repeat(depth - 1), "]".repeat(depth - 1))).flaw;
    assert_eq!((nested(MAX_DEPTH), nested(MAX_DEPTH + 1)), (None, Some(Flaw::TooDeep)));
    assert!(Flaw::TooDeep.message().contains(&MAX_DEPTH.to_string()));
    assert_eq!(read(Some(Chat), &vec![0; MAX_BODY_BYTES]).0.flaw, Some(Flaw::NotOneObject));
    assert_eq!(read(Some(Chat), &vec![0; MAX_BODY_BYTES + 1]).0.flaw, Some(Flaw::TooLarge));
    assert!(Flaw::TooLarge.message().contains(&format!("{} MiB", MAX_BODY_BYTES >> 20)));
    assert_eq!(prompt(Chat, format!(r#"{{"n":{}}}"#, "1".repeat(40_000))).flaw, Some(Flaw::NotOneObject));
    assert_eq!(prompt(Chat, json!({"a".repeat(40_000): 1})).flaw, Some(Flaw::UnreadableName));
}

#[test]
fn only_ollama_streams_by_default_and_embeddings_never_do() {
    for (dialect, stream, wanted) in [
        (Chat, json!(null), false),
        (Chat, json!(true), true),
        (Ollama, json!(null), true),
        (Ollama, json!(false), false),
        (Embeddings, json!(true), false),
        (OllamaEmbeddings, json!(null), false),
    ] {
        assert_eq!(prompt(dialect, json!({"stream": stream})).is_stream, wanted, "{dialect:?} {stream}");
    }
    assert!(prompt(Ollama, "{}").is_stream);
    assert!(prompt(Responses, json!({"background": true})).is_background);
    assert!(!prompt(Responses, json!({"background": false})).is_background);
}

#[test]
fn the_largest_output_is_the_larger_limit_times_the_replies() {
    for (dialect, body, wanted) in [
        (Chat, json!({"max_tokens": 1, "max_completion_tokens": 10000}), Some(10000)),
        (Chat, json!({"max_tokens": 1, "max_completion_tokens": 10000, "n": 8}), Some(80000)),
        (Chat, json!({"max_tokens": null, "max_completion_tokens": 1e2, "n": null}), Some(100)),
        (Chat, json!({"max_tokens": 1, "n_predict": 500, "n_cmpl": 2}), Some(1000)),
        (Chat, json!({"max_tokens": 1, "max_new_tokens": 7, "options": "not Ollama's"}), Some(7)),
        (Chat, json!({"max_tokens": 1e30, "n": 1e30}), Some(MAX_TOKENS)),
        (Completions, json!({"max_tokens": 10, "n": 2, "best_of": 5, "prompt": ["a", "b", "c"]}), Some(150)),
        (Completions, json!({"max_tokens": 10, "prompt": [1, 2, 3]}), Some(10)),
        (Completions, json!({"max_tokens": 10, "prompt": [[1, 2], [3]]}), Some(20)),
        (Responses, json!({"max_output_tokens": 9}), Some(9)),
        (Anthropic, json!({"max_tokens": 9}), Some(9)),
        (Ollama, json!({"options": {"num_predict": 9}}), Some(9)),
        (Embeddings, json!({"max_tokens": 9}), Some(0)),
        (Chat, json!({}), None),
        (Chat, json!({"max_tokens": 0}), None),
        (Chat, json!({"max_tokens": 0.5}), None),
        (Chat, json!({"max_tokens": 1, "n_predict": -1}), None),
        (Chat, json!({"max_tokens": 1, "n": -4294967288_i64}), None),
        // The upstream ignores another dialect's limit.
        (Chat, json!({"max_output_tokens": 1}), None),
        (Responses, json!({"max_tokens": 1}), None),
        (Ollama, json!({"max_tokens": 1, "num_predict": 1}), None),
    ] {
        let prompt = prompt(dialect, &body);
        assert_eq!((prompt.largest_output, prompt.flaw), (wanted, None), "{body}");
    }
}

#[test]
fn the_estimate_is_a_quarter_of_the_text() {
    let text = "a".repeat(4000);
    for (dialect, body, wanted) in [
        (Chat, json!({}), 1),
        (Chat, json!({"model": "m", "user": "u", "seed": 1, "messages": [{"role": "user", "content": "12345"}]}), 2),
        (Chat, with_part(json!({"type": "text", "text": text})), 1000),
        (Chat, json!({"tools": [{"name": text}]}), 1001),
        (Completions, json!({"prompt": [[1, 2, 3], [40000]]}), 4),
        (Embeddings, json!({"input": [text, text], "encoding_format": "base64"}), 2000),
        (Responses, json!({"instructions": text, "input": [{"type": "program_output", "result": text}]}), 2000),
        (Anthropic, json!({"system": [{"text": text, "cache_control": {"type": "ephemeral"}}]}), 1000),
        (Ollama, json!({"prompt": text, "context": [1, 2]}), 1002),
    ] {
        assert_eq!(prompt(dialect, &body).input_estimate, wanted, "{body}");
    }
    assert_eq!(prompt(Chat, r#"{"prompt":"\ud83d\ude00\u4e2d\n\u00e9\"\\"}"#).input_estimate, 3);
    let unreadable = format!("{{'prompt': '{text}'}}");
    assert_eq!(prompt(Chat, &unreadable).input_estimate, 1004);
    assert_eq!(read(None, unreadable.as_bytes()).0.input_estimate, 1);
}

#[test]
fn an_image_is_not_estimated_as_text() {
    let image = [
        br#"{"messages":[{"content":[{"image_url":{"url":"data:image/png;base64,"#,
        &[b'A'; 5 << 20][..],
        br#""}}]}]}"#,
    ];
    assert_eq!(read(Some(Chat), &image.concat()).0.input_estimate, MEDIA_TOKENS);

    let data = "A".repeat(8000);
    for body in [
        with_part(json!({"type": "input_audio", "input_audio": {"data": data, "format": "wav"}})),
        with_part(json!({"type": "file", "file": {"file_data": data}})),
        with_part(json!({"type": "input_image", "image_url": data, "file_id": null})),
        with_part(json!({"type": "input_file", "file_data": data})),
        with_part(json!({"type": "image", "source": {"data": data, "media_type": "image/png", "type": "base64"}})),
        with_part(json!({"type": "tool_result", "content": [{"source": {"type": "url", "url": "https://a.example"}}]})),
        json!({"input": [{"type": "image_generation_call", "result": data}]}),
        json!({"messages": [{"role": "user", "images": [data]}]}),
        json!({"images": [data]}),
    ] {
        assert_eq!(prompt(Chat, &body).input_estimate, MEDIA_TOKENS, "{body}");
    }
}

#[test]
fn text_cannot_pass_for_an_image_or_a_setting() {
    let text = format!("data:image/png;base64,{}", "A".repeat(8000));
    for body in [
        with_part(json!({"type": "text", "text": text})),
        with_part(json!({"type": "document", "source": {"type": "text", "data": text}})),
        with_part(json!({"source": {"data": text, "other": {"source": {"type": "base64"}}, "type": "text"}})),
        with_part(json!({"type": "tool_use", "input": {"image_url": text}})),
        json!({"messages": [{"role": text}]}),
        json!({"tools": [{"parameters": {text.clone(): {}}}]}),
        json!({"documents": [{"file": text}]}),
        json!({"chat_template": text}),
        json!({"Messages": [{"content": text}]}),
    ] {
        assert!(prompt(Chat, &body).input_estimate > 2000, "{body}");
    }
}

#[test]
fn a_stream_is_made_to_report_its_usage() {
    for (options, wanted) in [
        ("null", r#"{"include_usage":true}"#),
        ("{ }", r#"{"include_usage":true }"#),
        (r#"{"a":{"include_usage":true}}"#, r#"{"include_usage":true,"a":{"include_usage":true}}"#),
        (r#"{"include_usage":false}"#, r#"{"include_usage":true}"#),
        (r#"{"a":1, "include_\u0075sage": null }"#, r#"{"a":1, "include_\u0075sage": true }"#),
    ] {
        let body = |options| format!(r#"{{"seed":1.0e0, "stream_options": {options} ,"stream":true}}"#).into_bytes();
        assert_eq!(spliced(&body(options), read(Some(Chat), &body(options)).1), body(wanted), "{options}");
    }
    let body = br#" {"stream":true}"#;
    let wanted = br#" {"stream_options":{"include_usage":true},"stream":true}"#;
    assert_eq!(spliced(body, read(Some(Completions), body).1), wanted);
    for dialect in [None, Some(Responses), Some(Anthropic), Some(Ollama), Some(Embeddings)] {
        assert_eq!(read(dialect, body).1, None);
    }
    for body in [&wanted[..], b"{}", br#"{"stream":true,"N":1}"#] {
        assert_eq!(read(Some(Chat), body).1, None);
    }
}

#[test]
fn a_refusal_has_the_type_that_sdks_know() {
    let body = refusal_body(None, 403, "model_not_allowed", "not \"large\"");
    let wanted =
        r#"{"type":"error","error":{"code":"model_not_allowed","message":"not \"large\"","type":"permission_error"}}"#;
    assert_eq!(body, format!("{wanted}\n"));
    for (dialect, status, code, wanted) in [
        (Chat, 429, "quota_exceeded", "insufficient_quota"),
        (Anthropic, 429, "quota_exceeded", "rate_limit_error"),
        (Chat, 429, "rate_limited", "rate_limit_error"),
        (Chat, 400, "bad_request", "invalid_request_error"),
        (Chat, 401, "invalid_token", "authentication_error"),
        (Anthropic, 413, "too_large", "request_too_large"),
        (Chat, 503, "unavailable", "server_error"),
        (Anthropic, 503, "unavailable", "api_error"),
    ] {
        let body: Value = serde_json::from_str(&refusal_body(Some(dialect), status, code, "")).unwrap();
        assert_eq!(body["error"]["type"], wanted);
    }
}
