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
    /// Of the current value, so far.
    length: u64,
    /// The current value is not the start of `[DONE]`, and goes to the scanner.
    is_scanned: bool,
    scanner: Scanner<Place>,
    chunk: Chunk,
}

impl Payload {
    pub fn new(prompt: &Prompt) -> Self {
        Self { tally: Tally::new(prompt), ..Self::default() }
    }

    pub fn read(&mut self, mut bytes: &[u8]) {
        loop {
            if self.length == 0 {
                bytes = bytes.trim_ascii_start();
            }
            if bytes.is_empty() {
                return;
            }
            let taken = if self.is_scanned { self.read_json(bytes) } else { self.read_done(bytes) };
            bytes = &bytes[taken..];
        }
    }

    /// Bytes that are no part of any dialect's framing.
    pub fn read_unknown(&mut self, length: usize) {
        self.tally.add_text(length as u64);
        self.seen = Seen::More;
    }

    pub fn is_between_values(&self) -> bool {
        self.length == 0
    }

    pub fn is_malformed(&self) -> bool {
        self.scanner.fault().is_some()
    }

    pub fn may_be_only_usage(&self) -> bool {
        self.seen != Seen::More && !self.chunk.has_news() && !self.is_malformed()
    }

    /// A value that the event leaves unfinished is malformed.
    pub fn end_event(&mut self) -> Seen {
        if self.length > 0 {
            self.tally.add_text(self.length);
            self.begin_value(Seen::More);
        }
        std::mem::take(&mut self.seen)
    }

    /// The bytes of text in the value that has not ended.
    pub fn open_text(&self) -> u64 {
        if self.is_malformed() || (!self.chunk.is_known && self.length > MAX_UNKNOWN_START) {
            return self.length;
        }
        let Some((place, length)) = self.scanner.open_string() else { return self.chunk.text_bytes() };
        let mut chunk = self.chunk.clone();
        chunk.add_string(place, length);
        chunk.text_bytes()
    }

    fn read_done(&mut self, bytes: &[u8]) -> usize {
        let (matched, wanted) = DONE.split_at(self.length.min(DONE.len() as u64) as usize);
        let taken = wanted.len().min(bytes.len());
        if bytes[..taken] != wanted[..taken] {
            self.is_scanned = true;
            self.scanner.read(matched, &mut self.chunk);
            return 0;
        }
        if taken == wanted.len() {
            self.tally.complete();
            self.begin_value(Seen::More);
        } else {
            self.length += taken as u64;
        }
        taken
    }

    fn read_json(&mut self, bytes: &[u8]) -> usize {
        let taken = self.scanner.read(bytes, &mut self.chunk);
        self.length = self.length.saturating_add(taken as u64);
        if self.scanner.has_ended() {
            self.end_value();
        }
        taken
    }

    fn end_value(&mut self) {
        let chunk = &self.chunk;
        if chunk.is_known {
            self.tally.add_chunk(chunk);
        } else {
            self.tally.add_text(self.length);
        }
        self.is_stream |= chunk.is_partial();
        if chunk.ends_reply || !self.is_stream {
            self.tally.complete();
        }
        if let Some(number) = chunk.sequence_number {
            self.next_sequence_number = number.saturating_add(1);
        }
        let is_only_usage = self.seen == Seen::Nothing && chunk.has_usage && !chunk.has_news();
        self.begin_value(if is_only_usage { Seen::OnlyUsage } else { Seen::More });
    }

    fn begin_value(&mut self, seen: Seen) {
        self.seen = seen;
        self.length = 0;
        self.is_scanned = false;
        self.scanner = Scanner::default();
        self.chunk = Chunk::default();
    }
}
