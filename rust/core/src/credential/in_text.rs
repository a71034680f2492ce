//! Finds credentials inside other text, by their form alone.

use std::ops::Range;

/// The start of the API keys that `caddy tidepool keys` makes.
pub const KEY_PREFIX: &str = "tpk_";
/// The start of the edge's own session cookie.
pub const SESSION_PREFIX: &str = "tp1.";

/// How `{` and the byte after it start in base64.
const JSON_STARTS: [&[u8]; 5] = [b"eyJ", b"eyA", b"ewo", b"ewk", b"ew0"];
const SHORTEST_KEY_DIGITS: usize = 32;

/// Where `text` has a JWT, a session cookie or a generated API key.
pub fn find(text: &[u8]) -> Vec<Range<usize>> {
    let mut found: Vec<Range<usize>> = Vec::new();
    // Nothing is tried twice in one part, or a long one would take quadratic time.
    let mut next_part = 0;
    for start in memchr::memchr2_iter(b'e', b't', text) {
        if found.last().is_some_and(|last| start < last.end) {
            continue;
        }
        let rest = &text[start..];
        let length = if let Some(digits) = rest.strip_prefix(KEY_PREFIX.as_bytes()) {
            let count = digits.iter().take_while(|byte| byte.is_ascii_hexdigit()).count();
            (count >= SHORTEST_KEY_DIGITS).then_some(KEY_PREFIX.len() + count)
        } else if rest.strip_prefix(SESSION_PREFIX.as_bytes()).is_some_and(starts_json) {
            three_parts(rest)
        } else if start >= next_part && starts_json(rest) {
            next_part = start + part_length(rest);
            // Inside a word, as in "monkeyJump.min.js", it takes a second sign.
            let is_inside_word = start > 0 && is_base64(text[start - 1]);
            three_parts(rest).filter(|_| !is_inside_word || starts_json(&text[next_part + 1..]))
        } else {
            None
        };
        found.extend(length.map(|length| start..start + length));
    }
    found
}

fn starts_json(text: &[u8]) -> bool {
    JSON_STARTS.iter().any(|start| text.starts_with(start))
}

/// The length of the three parts, joined by dots, that `text` starts with.
fn three_parts(text: &[u8]) -> Option<usize> {
    let mut end = part_length(text);
    for _ in 0..2 {
        end += 1 + part_length(text[end..].strip_prefix(b".")?);
    }
    Some(end)
}

fn part_length(text: &[u8]) -> usize {
    text.iter().take_while(|&&byte| is_base64(byte)).count()
}

fn is_base64(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'-' || byte == b'_'
}
