//! The questions about a call to a model, after its arrival: its prompt, its reply, and its refusal. Any gate answers them.

use super::fields::{self, BadMessage, Writer, take, unpack};
use super::tags::*;
use crate::gate::{ReplyEvent, ReplyStep};
use crate::llm::{self, Dialect, PromptReader, ReplyReader};

pub fn read_prompt(message: &[u8], out: &mut Writer) -> Result<(), BadMessage> {
    let mut reader = None;
    fields::read(message, |tag, value| {
        match (tag, &mut reader) {
            (IN_PROMPT_READER, None) => reader = PromptReader::load(value),
            (IN_PIECE, Some(reader)) => reader.read(value),
            _ => return Err(BadMessage),
        }
        Ok(())
    })?;
    let reader = reader.ok_or(BadMessage)?;
    out.outcome(OUTCOME_PASS);
    out.nested(OUT_READER, |out| reader.save(out.0));
    Ok(())
}

#[inline(never)]
pub fn read_reply(message: &[u8], out: &mut Writer) -> Result<(), BadMessage> {
    let (mut saved, mut progress, mut event) = (&[][..], None, ReplyEvent::Checkpoint);
    fields::read(message, |tag, mut value| {
        match tag {
            IN_REPLY_READER => saved = value,
            IN_PROGRESS => progress = Some(unpack(value)?),
            IN_REPLY_STATUS => event = ReplyEvent::Status(u16::from_le_bytes(take(&mut value)?)),
            IN_PIECE => event = ReplyEvent::Piece(value),
            IN_LAST_PIECE => event = ReplyEvent::End(value),
            _ => return Err(BadMessage),
        }
        Ok(())
    })?;
    let (Some(reader), Some(progress)) = (&mut ReplyReader::load(saved), progress) else { return Err(BadMessage) };
    let outcome = ReplyStep { reader, progress, event }.take();
    out.outcome(OUTCOME_PASS);
    if !outcome.is_over {
        out.nested(OUT_READER, |out| reader.save(out.0));
    }
    out.each(OUT_PIECE, &outcome.replacement);
    out.flag(OUT_CUT, outcome.is_cut);
    if let Some(report) = &outcome.report {
        out.for_ledger(OUT_LEDGER, |out| out.packed(LEDGER_REPORT, report));
    }
    Ok(())
}

pub fn word_refusal(message: &[u8], out: &mut Writer) -> Result<(), BadMessage> {
    let (mut status, mut code, mut words, mut dialect) = (0, "", "", None);
    fields::read(message, |tag, mut value| {
        let text = str::from_utf8(value).map_err(|_| BadMessage);
        match tag {
            IN_REFUSAL => status = u16::from_le_bytes(take(&mut value)?),
            OUT_REASON => code = text?,
            OUT_MESSAGE => words = text?,
            IN_PATH => dialect = Dialect::of_path(value),
            _ => return Err(BadMessage),
        }
        Ok(())
    })?;
    out.outcome(OUTCOME_PASS);
    out.field(OUT_BODY, llm::refusal_body(dialect, status, code, words));
    Ok(())
}
