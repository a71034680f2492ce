//! Reads a request's body: its model, what it may cost, and whether an upstream could read it differently.

mod body;
mod flaw;
mod input;

pub use flaw::{Field, Flaw};
pub use input::MEDIA_TOKENS;

use super::scanner::{Fault, Scanner};
use super::{Dialect, MAX_BODY_BYTES, estimate};
use body::{Body, Place};
use serde::{Deserialize, Serialize};

/// What metering needs of a request. It has none of the request's text.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Prompt {
    pub dialect: Option<Dialect>,
    /// None if it is absent, not a string or over 256 bytes, or if there is a flaw.
    pub model: Option<String>,
    /// The body lists more for a gateway to try.
    pub names_other_models: bool,
    pub is_stream: bool,
    pub is_background: bool,
    /// In tokens, and at least 1.
    pub input_estimate: u64,
    /// In tokens, over all choices and prompts. None if nothing bounds it.
    pub largest_output: Option<u64>,
    pub flaw: Option<Flaw>,
}

impl Prompt {
    /// The model, if no other could answer.
    pub fn only_model(&self) -> Option<&str> {
        self.model.as_deref().filter(|_| !self.names_other_models)
    }
}

/// An edit of the body, by offsets in the whole of it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Splice {
    pub at: usize,
    pub remove: usize,
    pub insert: &'static str,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct PromptReader {
    scanner: Scanner<Place>,
    body: Body,
    length: u64,
}

impl PromptReader {
    pub fn new(dialect: Option<Dialect>) -> Self {
        Self { scanner: Scanner::default(), body: Body::new(dialect), length: 0 }
    }

    pub fn read(&mut self, piece: &[u8]) {
        self.length = self.length.saturating_add(piece.len() as u64);
        let taken = self.scanner.read(piece, &mut self.body);
        if !piece[taken..].iter().all(|byte| b" \t\n\r".contains(byte)) {
            self.body.note(Flaw::NotOneObject);
        }
    }

    /// The splice makes a stream report its usage. There is none if it would anyway, or if there is a flaw.
    pub fn finish(self) -> (Prompt, Option<Splice>) {
        let Self { scanner, mut body, length } = self;
        let mut input_estimate = body.input.tokens();
        if !scanner.has_ended() {
            body.note(if scanner.fault() == Some(Fault::TooDeep) { Flaw::TooDeep } else { Flaw::NotOneObject });
            // A lax upstream may read all of it as a prompt. On another path it may be an upload.
            if body.dialect.is_some() {
                input_estimate = estimate(length).max(1);
            }
        }
        if length > MAX_BODY_BYTES as u64 {
            body.flaw = Some(Flaw::TooLarge);
        }
        let prompt = Prompt {
            dialect: body.dialect,
            names_other_models: body.names_other_models || body.model.as_ref().is_some_and(|model| model.contains(',')),
            model: body.model.take().filter(|_| body.flaw.is_none()),
            is_stream: body.is_stream(),
            is_background: body.is_background,
            input_estimate,
            largest_output: body.largest_output(),
            flaw: body.flaw,
        };
        (prompt, body.splice())
    }
}
