//! Splits a reply into events. Its first bytes say whether those are server-sent events or lines of JSON.
//! A whole reply is one event of the second kind, which may have many lines.

use super::payload::Payload;
use serde::{Deserialize, Serialize};

const BYTE_ORDER_MARK: &[u8] = b"\xEF\xBB\xBF";
const FIELDS: [(&[u8], Line); 4] =
    [(b"data", Line::Data), (b"event", Line::Other), (b"id", Line::Other), (b"retry", Line::Other)];

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub enum Format {
    #[default]
    Undecided,
    Events,
    Json,
}

/// What the rest of a line of server-sent events is.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
enum Line {
    /// So many bytes of the name of `FIELDS[field]` have come.
    Name {
        field: u8,
        length: u8,
    },
    Data,
    /// A comment, or a field that has no text.
    Other,
    /// A comment before an event's first field. It is an event by itself, so a heartbeat is never held back.
    LoneComment,
    Unknown,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Framing {
    pub format: Format,
    /// None at the start of a line.
    line: Option<Line>,
    is_in_event: bool,
    /// The last line ended in CR, so an LF may still belong to it.
    follows_cr: bool,
}

impl Framing {
    pub fn is_between_events(&self) -> bool {
        !self.is_in_event
    }

    /// Whether the current event is of the kind that carries a chunk.
    pub fn may_have_data(&self) -> bool {
        self.format == Format::Events && self.line != Some(Line::LoneComment)
    }

    /// Takes the LF of a CRLF, if `bytes` start with one.
    pub fn take_line_feed(&mut self, bytes: &[u8]) -> usize {
        let Some(&first) = bytes.first() else { return 0 };
        usize::from(std::mem::take(&mut self.follows_cr) && first == b'\n')
    }

    /// Reads at most to the end of a line, and returns how many bytes it took.
    pub fn read(&mut self, bytes: &[u8], payload: &mut Payload) -> usize {
        let Some(&first) = bytes.first() else { return 0 };
        if self.format == Format::Undecided {
            if first.is_ascii_whitespace() || BYTE_ORDER_MARK.contains(&first) {
                return 1;
            }
            self.format = if matches!(first, b'{' | b'[') { Format::Json } else { Format::Events };
            payload.is_stream = self.format == Format::Events;
        }
        if self.format == Format::Json { self.read_json(bytes, payload) } else { self.read_event(bytes, payload) }
    }

    fn read_json(&mut self, bytes: &[u8], payload: &mut Payload) -> usize {
        let line_end = memchr::memchr(b'\n', bytes);
        let taken = line_end.map_or(bytes.len(), |at| at + 1);
        payload.read(&bytes[..taken]);
        let may_span_lines = !payload.is_stream && !payload.is_between_values() && !payload.is_malformed();
        self.is_in_event = line_end.is_none() || may_span_lines;
        // After a line that cannot be read, no later one is the whole reply.
        payload.is_stream |= !self.is_in_event && payload.is_malformed();
        taken
    }

    fn read_event(&mut self, bytes: &[u8], payload: &mut Payload) -> usize {
        let line_end = memchr::memchr2(b'\n', b'\r', bytes);
        self.read_within_line(&bytes[..line_end.unwrap_or(bytes.len())], payload);
        let Some(line_end) = line_end else { return bytes.len() };
        match self.line.take() {
            None | Some(Line::LoneComment) => self.is_in_event = false,
            Some(Line::Data) => payload.read(b"\n"),
            Some(Line::Other) => {}
            Some(Line::Name { length, .. }) => payload.read_unknown(usize::from(length) + 1),
            Some(Line::Unknown) => payload.read_unknown(1),
        }
        self.follows_cr = bytes[line_end] == b'\r';
        line_end + 1
    }

    fn read_within_line(&mut self, mut bytes: &[u8], payload: &mut Payload) {
        while let [byte, rest @ ..] = bytes {
            let name = match self.line {
                Some(Line::Data) => return payload.read(bytes),
                Some(Line::Unknown) => return payload.read_unknown(bytes.len()),
                Some(Line::Other | Line::LoneComment) => return,
                Some(Line::Name { field, length }) => (usize::from(field), usize::from(length)),
                None => (FIELDS.iter().position(|(name, _)| name.first() == Some(byte)).unwrap_or(usize::MAX), 0),
            };
            self.line = Some(self.continue_name(name, *byte, payload));
            self.is_in_event = true;
            bytes = rest;
        }
    }

    fn continue_name(&self, (field, length): (usize, usize), byte: u8, payload: &mut Payload) -> Line {
        match FIELDS.get(field) {
            _ if length == 0 && byte == b':' && self.is_in_event => Line::Other,
            _ if length == 0 && byte == b':' => Line::LoneComment,
            Some(&(name, line)) if length == name.len() && byte == b':' => line,
            Some((name, _)) if name.get(length) == Some(&byte) => {
                Line::Name { field: field as u8, length: length as u8 + 1 }
            }
            _ => {
                payload.read_unknown(length + 1);
                Line::Unknown
            }
        }
    }
}
