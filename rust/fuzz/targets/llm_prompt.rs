//! The input is a request's body. It must be read alike whole and in pieces, and as serde_json reads it.
//! It is also taken for a saved reader, which must not panic.

#![no_main]

use tidepool_core::llm::*;
use tidepool_fuzz::{json, read_json};

fn read(dialect: Option<Dialect>, body: &[u8], size: usize) -> (Prompt, Option<Splice>) {
    let mut reader = PromptReader::new(dialect);
    for piece in body.chunks(size) {
        reader.read(piece);
        let mut saved = Vec::new();
        reader.save(&mut saved);
        assert!(saved.len() < 2500);
        reader = PromptReader::load(&saved).unwrap();
    }
    reader.finish()
}

libfuzzer_sys::fuzz_target!(|body: &[u8]| {
    Dialect::of_path(body);
    if let Some(mut reader) = PromptReader::load(body) {
        reader.read(body);
        reader.finish();
    }

    for dialect in [Some(Dialect::Chat), Some(Dialect::Ollama), None] {
        let (prompt, splice) = read(dialect, body, usize::MAX);
        assert_eq!(read(dialect, body, body.len() % 7 + 1), (prompt.clone(), splice));
        assert!(prompt.input_estimate >= 1);
        if prompt.flaw.is_some() {
            assert_eq!((&prompt.model, splice), (&None, None));
            // Only a number of over 256 bytes makes a valid object malformed.
            let is_object = body.len() < 256 && read_json(body).is_some_and(|value| value.is_object());
            assert!(prompt.flaw != Some(Flaw::NotOneObject) || !is_object);
            continue;
        }
        // The reader does not check what strings hold.
        let printable = String::from_utf8_lossy(body).replace(|c: char| c < ' ', " ");
        serde_json::from_str::<serde::de::IgnoredAny>(&printable).unwrap();

        let Some(mut parsed) = read_json(body) else { continue };
        assert!(prompt.model.is_none() || prompt.model.as_deref() == parsed["model"].as_str());
        assert_eq!(prompt.is_stream, parsed["stream"].as_bool().unwrap_or(dialect == Some(Dialect::Ollama)));
        assert_eq!(prompt.is_background, parsed["background"] == true);
        if let (Some(largest), Some(limit)) = (prompt.largest_output, parsed["max_tokens"].as_u64()) {
            assert!(largest >= limit.saturating_mul(parsed["n"].as_u64().unwrap_or(1)).min(MAX_TOKENS));
        }
        let needs_splice = prompt.is_stream && parsed["stream_options"]["include_usage"] != true;
        assert_eq!(splice.is_some(), needs_splice && dialect == Some(Dialect::Chat));
        if let Some(Splice { at, remove, insert }) = splice {
            parsed["stream_options"]["include_usage"] = json!(true);
            assert_eq!(read_json(&[&body[..at], insert.as_bytes(), &body[at + remove..]].concat()), Some(parsed));
        }
    }
});
