//! Reads what a reply carries once its framing is taken off: JSON values, `[DONE]`, or anything else.

use super::chunk::{Chunk, Place};
use super::tally::Tally;
use crate::llm::Prompt;
use crate::llm::scanner::Scanner;
use serde::{Deserialize, Serialize};

const DONE: &[u8] = b"[DONE]";

/// An unfinished value counts as unknown once it is this long with no member of any dialect.
const MAX_UNKNOWN_START: u64 = 1024;

/// What the current event has held so far.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub enum Seen {
    #[default]
    Nothing,
    OnlyUsage,
    More,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Payload {
    pub tally: Tally,
    /// The reply has proved to be a stream, so no value in it is a whole reply.
    pub is_stream: bool,
    pub next_sequence_number: u64,
    seen: Seen,
    /// `None` between two values, where most pieces end, so that the host has little to carry.
    value: Option<OpenValue>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
struct OpenValue {
    length: u64,
    /// It is not the start of `[DONE]`, and goes to the scanner.
    is_scanned: bool,
    scanner: Scanner<Place>,
    chunk: Chunk,
}

impl OpenValue {
    /// Returns how many bytes it took.
    fn read(&mut self, bytes: &[u8]) -> usize {
        if !self.is_scanned {
            let (matched, wanted) = DONE.split_at(self.length.min(DONE.len() as u64) as usize);
            let taken = wanted.len().min(bytes.len());
            if bytes[..taken] == wanted[..taken] {
                self.length = (matched.len() + taken) as u64;
                return taken;
            }
            self.is_scanned = true;
            self.scanner.read(matched, &mut self.chunk);
        }
        let taken = self.scanner.read(bytes, &mut self.chunk);
        self.length = self.length.saturating_add(taken as u64);
        taken
    }

    fn has_ended(&self) -> bool {
        if self.is_scanned { self.scanner.has_ended() } else { self.length == DONE.len() as u64 }
    }
}

impl Payload {
    pub fn new(prompt: &Prompt) -> Self {
        Self { tally: Tally::new(prompt), ..Self::default() }
    }

    pub fn read(&mut self, mut bytes: &[u8]) {
        loop {
            if self.value.is_none() {
                bytes = bytes.trim_ascii_start();
            }
            if bytes.is_empty() {
                return;
            }
            let value = self.value.get_or_insert_default();
            bytes = &bytes[value.read(bytes)..];
            if value.has_ended() {
                self.end_value();
            }
        }
    }

    /// Bytes that are no part of any dialect's framing.
    pub fn read_unknown(&mut self, length: usize) {
        self.tally.add_text(length as u64);
        self.seen = Seen::More;
    }

    pub fn is_between_values(&self) -> bool {
        self.value.is_none()
    }

    pub fn is_malformed(&self) -> bool {
        self.value.as_ref().is_some_and(|value| value.scanner.fault().is_some())
    }

    pub fn may_be_only_usage(&self) -> bool {
        self.seen != Seen::More
            && self.value.as_ref().is_none_or(|value| !value.chunk.has_news())
            && !self.is_malformed()
    }

    /// A value that the event leaves unfinished is malformed.
    pub fn end_event(&mut self) -> Seen {
        if let Some(value) = &self.value {
            self.tally.add_text(value.length);
            (self.value, self.seen) = (None, Seen::More);
        }
        std::mem::take(&mut self.seen)
    }

    /// The bytes of text in the value that has not ended.
    pub fn open_text(&self) -> u64 {
        let Some(OpenValue { length, scanner, chunk, .. }) = &self.value else { return 0 };
        if self.is_malformed() || (!chunk.is_known && *length > MAX_UNKNOWN_START) {
            return *length;
        }
        let Some((place, length)) = scanner.open_string() else { return chunk.text_bytes() };
        let mut chunk = chunk.clone();
        chunk.add_string(place, length);
        chunk.text_bytes()
    }

    fn end_value(&mut self) {
        let Some(OpenValue { length, is_scanned, chunk, .. }) = &self.value else { return };
        if chunk.is_known {
            self.tally.add_chunk(chunk);
        } else if *is_scanned {
            self.tally.add_text(*length);
        }
        self.is_stream |= chunk.is_partial();
        if !is_scanned || chunk.ends_reply || !self.is_stream {
            self.tally.complete();
        }
        if let Some(number) = chunk.sequence_number {
            self.next_sequence_number = number.saturating_add(1);
        }
        let is_only_usage = self.seen == Seen::Nothing && chunk.has_usage && !chunk.has_news();
        (self.value, self.seen) = (None, if is_only_usage { Seen::OnlyUsage } else { Seen::More });
    }
}
