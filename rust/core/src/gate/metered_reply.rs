//! A reply to a model call, piece by piece: what the client gets, and when the accounts are told.

use crate::limit::accounts::{Progress, Report, Stage};
use crate::llm::{ReplyReader, Usage};

/// One step of a reply. The host carries the reader and the progress from each to the next.
pub struct ReplyStep<'a> {
    pub reader: &'a mut ReplyReader,
    pub progress: Progress,
    pub event: ReplyEvent<'a>,
}

#[derive(Clone, Copy)]
pub enum ReplyEvent<'a> {
    Status(u16),
    Piece(&'a [u8]),
    /// It has ended or broken off, after this piece.
    End(&'a [u8]),
    /// The host is about to store what running calls have used.
    Checkpoint,
}

pub struct ReplyOutcome {
    /// Nothing more is to be read.
    pub is_over: bool,
    /// What the client gets, if that is not the piece as it came.
    pub replacement: Option<Vec<u8>>,
    /// That is the last that it gets.
    pub is_cut: bool,
    /// For the ledger, before the client gets anything more.
    pub report: Option<Report>,
}

impl ReplyStep<'_> {
    pub fn take(self) -> ReplyOutcome {
        let Self { reader, progress, event } = self;
        if progress.must_stop {
            reader.stop();
        }
        let mut replacement = match event {
            ReplyEvent::Piece(piece) | ReplyEvent::End(piece) => reader.read(piece),
            ReplyEvent::Status(_) | ReplyEvent::Checkpoint => None,
        };
        if let ReplyEvent::End(piece) = event {
            let held_back = reader.finish();
            if !held_back.is_empty() {
                replacement.get_or_insert_with(|| piece.to_vec()).extend(held_back);
            }
        }
        let usage = reader.usage();
        let stage = match event {
            ReplyEvent::Status(400..) => Some(Stage::Failed),
            ReplyEvent::Status(_) => None,
            ReplyEvent::End(_) => Some(Stage::Ended),
            _ if reader.is_cut() => Some(Stage::Ended),
            ReplyEvent::Checkpoint => Some(Stage::Running),
            _ if reader.is_complete() && !progress.is_settled => Some(Stage::Complete),
            _ => (usage.output > progress.allowed_output).then_some(Stage::Running),
        };
        let usage = if stage == Some(Stage::Failed) { Usage::default() } else { usage };
        ReplyOutcome {
            replacement,
            is_cut: reader.is_cut(),
            report: stage.map(|stage| Report { call: progress.call, usage, stage }),
            is_over: matches!(stage, Some(Stage::Ended | Stage::Failed)),
        }
    }
}
