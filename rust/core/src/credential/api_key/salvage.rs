//! Finds entries in a key file that is no longer JSON.

use std::borrow::Cow;
use std::ops::Range;

/// Passes `visit` each label that an object follows, with the text from that label on. One in a
/// comment is left out, since that is how people take a key out of a file.
pub(super) fn each_label<'a>(text: &'a str, mut visit: impl FnMut(Cow<'a, str>, &'a str)) {
    let mut comments = comments_in(text.as_bytes()).peekable();
    // Every quote is tried, so that a missing one costs only its own entry.
    for start in memchr::memchr_iter(b'"', text.as_bytes()) {
        while comments.next_if(|comment| comment.end <= start).is_some() {}
        let is_escaped = text[..start].ends_with('\\');
        if is_escaped || comments.peek().is_some_and(|comment| comment.contains(&start)) {
            continue;
        }
        let rest = &text[start..];
        let (quoted, after) = rest.split_at(string_length(rest.as_bytes()));
        if after.trim_start().strip_prefix(':').is_some_and(|value| value.trim_start().starts_with('{'))
            && let Ok(label) = serde_json::from_str::<String>(quoted)
        {
            visit(label.into(), rest);
        }
    }
}

/// Up to and with the closing quote or, if there is none, the end of the line.
fn string_length(text: &[u8]) -> usize {
    let mut is_escaped = false;
    let end = text[1..].iter().position(|&byte| {
        let ends = byte == b'\n' || (byte == b'"' && !is_escaped);
        is_escaped = byte == b'\\' && !is_escaped;
        ends
    });
    end.map_or(text.len(), |end| end + 2)
}

fn comments_in(text: &[u8]) -> impl Iterator<Item = Range<usize>> {
    const MARKS: [(&str, &str); 6] =
        [("/*", "*/"), ("<!--", "-->"), ("//", "\n"), ("#", "\n"), (";", "\n"), ("--", "\n")];
    let mut at = 0;
    std::iter::from_fn(move || {
        while at < text.len() {
            let (start, rest) = (at, &text[at..]);
            if let Some((_, end)) = MARKS.iter().find(|(mark, _)| rest.starts_with(mark.as_bytes())) {
                at += memchr::memmem::find(rest, end.as_bytes()).map_or(rest.len(), |length| length + end.len());
                return Some(start..at);
            }
            at += if rest[0] == b'"' { string_length(rest) } else { 1 };
        }
        None
    })
}
