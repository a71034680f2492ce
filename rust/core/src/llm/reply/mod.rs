//! Reads a reply as it passes: counts its usage, hides a chunk that the client did not ask for, and cuts it.
//!
//! Bytes go to `framing`, which finds events; their data to `payload`, which finds values; each value
//! to a `chunk`; and each chunk to the `tally`.

mod chunk;
mod framing;
mod payload;
mod tally;

pub use tally::Usage;

use super::{Dialect, Prompt, errors};
use framing::{Format, Framing};
use payload::{Payload, Seen};
use serde::{Deserialize, Serialize};
use std::mem;

/// The longest event that is held back, and so the longest that can be hidden.
pub const MAX_HELD_BYTES: usize = 8 << 10;

/// How far a stream that was stopped may run to reach the end of an event.
pub const MAX_BYTES_AFTER_STOP: usize = 64 << 10;

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
enum Flow {
    Running,
    Stopping { bytes_left: usize },
    Cut,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ReplyReader {
    dialect: Option<Dialect>,
    hides_usage: bool,
    flow: Flow,
    framing: Framing,
    payload: Payload,
    /// Of the current event, so far.
    event_length: usize,
    /// What earlier pieces had of the current event, while it may be the one to hide.
    held: Vec<u8>,
    hid_last_event: bool,
}

/// What is passed in place of a piece. Nothing is copied until it differs from the piece.
struct Passed<'a> {
    piece: &'a [u8],
    copy: Option<Vec<u8>>,
    /// The piece has been copied or left out up to here.
    done: usize,
}

impl Passed<'_> {
    fn leave_out(&mut self, start: usize, end: usize) {
        self.copy.get_or_insert_default().extend_from_slice(&self.piece[self.done..start]);
        self.done = end;
    }

    /// Held bytes are of the piece's first event, so nothing comes before them.
    fn release(&mut self, held: &mut Vec<u8>) {
        if !held.is_empty() {
            self.copy.get_or_insert_default().append(held);
        }
    }

    fn finish(self) -> Option<Vec<u8>> {
        let mut copy = self.copy?;
        copy.extend_from_slice(&self.piece[self.done..]);
        Some(copy)
    }
}

impl ReplyReader {
    /// `hides_usage` says that the splice was made, so the client expects no chunk of usage.
    pub fn new(prompt: &Prompt, hides_usage: bool) -> Self {
        Self {
            dialect: prompt.dialect,
            hides_usage,
            flow: Flow::Running,
            framing: Framing::default(),
            payload: Payload::new(prompt),
            event_length: 0,
            held: Vec::new(),
            hid_last_event: false,
        }
    }

    /// Returns what to pass in place of the piece, or None to pass it as it is.
    pub fn read(&mut self, piece: &[u8]) -> Option<Vec<u8>> {
        if self.is_cut() {
            return Some(Vec::new());
        }
        let mut passed = Passed { piece, copy: None, done: 0 };
        let (mut event_start, mut at) = (0, 0);
        loop {
            if self.framing.take_line_feed(&piece[at..]) == 1 {
                self.advance(&mut at, 1);
                // It is the last byte of the event before.
                if self.framing.is_between_events() {
                    if self.hid_last_event {
                        passed.leave_out(event_start, at);
                    }
                    (event_start, self.event_length) = (at, 0);
                }
            }
            if self.must_cut() {
                passed.release(&mut self.held);
                passed.leave_out(at, piece.len());
                return Some([passed.finish().unwrap_or_default(), self.cut().into_bytes()].concat());
            }
            if at == piece.len() {
                break;
            }
            let taken = self.framing.read(self.allowed(&piece[at..]), &mut self.payload);
            self.advance(&mut at, taken);
            if self.framing.is_between_events() {
                let may_hide = self.may_hide();
                self.hid_last_event = self.payload.end_event() == Seen::OnlyUsage && may_hide;
                if self.hid_last_event {
                    self.held.clear();
                    passed.leave_out(event_start, at);
                }
                passed.release(&mut self.held);
                (event_start, self.event_length) = (at, 0);
            }
        }
        if !self.may_hide() {
            passed.release(&mut self.held);
        } else if event_start < at {
            self.held.extend_from_slice(&piece[event_start..]);
            passed.leave_out(event_start, at);
        }
        passed.finish()
    }

    /// The reply has ended or broken off. Returns any bytes that were held back.
    pub fn finish(&mut self) -> Vec<u8> {
        let held = mem::take(&mut self.held);
        // The chunk to hide may lack only its blank line.
        if self.payload.is_between_values() && self.payload.end_event() == Seen::OnlyUsage { Vec::new() } else { held }
    }

    /// Whether the reply's end has been read, and no more usage is to come.
    pub fn is_complete(&self) -> bool {
        self.payload.tally.is_complete()
    }

    /// What to charge if nothing more came.
    pub fn usage(&self) -> Usage {
        self.payload.tally.usage(self.payload.open_text())
    }

    /// Cuts the stream at the end of the current event, unless the reply is complete and no text follows.
    pub fn stop(&mut self) {
        if self.flow == Flow::Running {
            self.flow = Flow::Stopping { bytes_left: MAX_BYTES_AFTER_STOP };
        }
    }

    /// Whether `read` has returned the error event.
    pub fn is_cut(&self) -> bool {
        self.flow == Flow::Cut
    }

    fn may_hide(&self) -> bool {
        self.hides_usage
            && self.event_length <= MAX_HELD_BYTES
            && self.framing.may_have_data()
            && self.payload.may_be_only_usage()
    }

    /// As much of `bytes` as may be read before a cut is considered again.
    fn allowed<'a>(&self, bytes: &'a [u8]) -> &'a [u8] {
        match self.flow {
            Flow::Stopping { bytes_left: left @ 1.. } => &bytes[..left.min(bytes.len())],
            _ => bytes,
        }
    }

    fn advance(&mut self, at: &mut usize, taken: usize) {
        *at += taken;
        self.event_length = self.event_length.saturating_add(taken);
        if let Flow::Stopping { bytes_left } = &mut self.flow {
            *bytes_left = bytes_left.saturating_sub(taken);
        }
    }

    fn must_cut(&self) -> bool {
        let Flow::Stopping { bytes_left } = self.flow else { return false };
        (self.framing.is_between_events() || bytes_left == 0) && !self.payload.tally.is_over(self.payload.open_text())
    }

    /// Returns the error event, after whatever must end an unfinished one.
    fn cut(&mut self) -> String {
        self.flow = Flow::Cut;
        let is_lines = match self.framing.format {
            Format::Undecided => matches!(self.dialect, Some(Dialect::Ollama | Dialect::OllamaEmbeddings)),
            format => format == Format::Json,
        };
        let (event_end, error) = match is_lines {
            true => ("\n", errors::quota_line()),
            false => ("\n\n", errors::quota_event(self.dialect, self.payload.next_sequence_number)),
        };
        if self.framing.is_between_events() { error } else { format!("{event_end}{error}") }
    }
}
