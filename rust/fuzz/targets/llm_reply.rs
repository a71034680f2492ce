//! The input is a model's reply. It must be charged and passed alike whole and in pieces, and a cut may
//! only end it early. It is also taken for a saved reader, which must not panic.

#![no_main]

use tidepool_core::llm::*;
use tidepool_fuzz::{contains, read_json};

fn reader(hides_usage: bool) -> ReplyReader {
    let (prompt, _) = PromptReader::new(Some(Dialect::Chat)).finish();
    ReplyReader::new(&prompt, hides_usage)
}

fn pass(reader: &mut ReplyReader, reply: &[u8], size: usize) -> Vec<u8> {
    let mut passed = Vec::new();
    for piece in reply.chunks(size) {
        passed.extend(reader.read(piece).as_deref().unwrap_or(piece));
        let mut saved = Vec::new();
        reader.save(&mut saved);
        assert!(saved.len() < MAX_HELD_BYTES + 2500);
        *reader = ReplyReader::load(&saved).unwrap();
    }
    passed
}

fn outcome(hides_usage: bool, reply: &[u8], size: usize) -> (Vec<u8>, Usage, bool) {
    let mut reader = reader(hides_usage);
    let passed = [pass(&mut reader, reply, size), reader.finish()].concat();
    (passed, reader.usage(), reader.is_complete())
}

libfuzzer_sys::fuzz_target!(|reply: &[u8]| {
    if let Some(mut reader) = ReplyReader::load(reply) {
        reader.read(reply);
        reader.usage();
        reader.finish();
    }

    let size = reply.len() % 7 + 1;
    let (passed, usage, is_complete) = outcome(false, reply, size);
    assert_eq!(passed, reply);
    assert!(usage.cached <= usage.input && usage.estimated <= usage.input + usage.output);
    assert!(usage.input + usage.output >= 1);

    let hidden = outcome(true, reply, usize::MAX);
    assert_eq!(outcome(true, reply, size), hidden);
    assert_eq!((hidden.1, hidden.2), (usage, is_complete));
    assert!(hidden.0 == reply || contains(reply, b"usage") || contains(reply, b"\\u"));

    // A second reader finds the usage of a whole reply. Of two members with one name it keeps only the last.
    if let Some(whole) = read_json(reply).filter(|whole| whole.to_string().len() == reply.len())
        && let Some(tokens) = whole["usage"]["completion_tokens"].as_u64()
        && whole.get("eval_count").is_none()
        && whole["message"].get("usage").or(whole["response"].get("usage")).is_none()
        && reply.len() < 256
    {
        assert!(usage.output >= tokens.min(MAX_TOKENS));
    }

    let (start, rest) = reply.split_at(reply.len() / 2);
    let mut stopped = reader(false);
    pass(&mut stopped, start, usize::MAX);
    stopped.stop();
    let passed = pass(&mut stopped, rest, size);
    if stopped.is_cut() {
        let lines: Vec<_> = passed.trim_ascii_end().rsplitn(2, |&byte| matches!(byte, b'\n' | b'\r')).collect();
        assert!(contains(lines[0], b"quota_exceeded"));
        assert!(rest.starts_with(lines.get(1).unwrap_or(&&[][..])));
    } else {
        assert_eq!(passed, rest);
    }
});
