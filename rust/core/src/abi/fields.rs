//! A message is a run of fields: a tag byte, a little-endian `u32` length, and that many bytes. A
//! reply starts with one outcome byte.

use crate::limit::Rate;
use serde::{Deserialize, Serialize};

/// The host sent something that is not a message.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct BadMessage;

/// Calls `visit` with each field's tag and value.
#[inline]
pub fn read<'a>(
    mut message: &'a [u8],
    mut visit: impl FnMut(u8, &'a [u8]) -> Result<(), BadMessage>,
) -> Result<(), BadMessage> {
    while !message.is_empty() {
        let [tag, length @ ..] = take::<5>(&mut message)?;
        let (value, rest) = message.split_at_checked(u32::from_le_bytes(length) as usize).ok_or(BadMessage)?;
        visit(tag, value)?;
        message = rest;
    }
    Ok(())
}

/// Splits a fixed number of bytes off the front of a value.
#[inline]
pub fn take<const N: usize>(value: &mut &[u8]) -> Result<[u8; N], BadMessage> {
    let (first, rest) = value.split_first_chunk().ok_or(BadMessage)?;
    *value = rest;
    Ok(*first)
}

pub fn take_bool(value: &mut &[u8]) -> Result<bool, BadMessage> {
    Ok(take(value)? != [0])
}

pub fn take_rate(value: &mut &[u8]) -> Result<Rate, BadMessage> {
    Rate::new(i64::from_le_bytes(take(value)?), u32::from_le_bytes(take(value)?)).ok_or(BadMessage)
}

/// Reads what [`Writer::packed`] wrote.
pub fn unpack<'a, T: Deserialize<'a>>(value: &'a [u8]) -> Result<T, BadMessage> {
    postcard::from_bytes(value).map_err(|_| BadMessage)
}

/// Writes fields to the end of a buffer.
pub struct Writer<'a>(pub &'a mut Vec<u8>);

impl Writer<'_> {
    pub fn outcome(&mut self, outcome: u8) {
        self.0.push(outcome);
    }

    pub fn field(&mut self, tag: u8, value: impl AsRef<[u8]>) {
        self.joined(tag, &[value.as_ref()]);
    }

    pub fn each(&mut self, tag: u8, values: impl IntoIterator<Item = impl AsRef<[u8]>>) {
        values.into_iter().for_each(|value| self.field(tag, value));
    }

    /// An empty field, or none.
    pub fn flag(&mut self, tag: u8, is_set: bool) {
        if is_set {
            self.joined(tag, &[]);
        }
    }

    pub fn header(&mut self, tag: u8, name: impl AsRef<[u8]>, value: impl AsRef<[u8]>) {
        self.joined(tag, &[name.as_ref(), b":", value.as_ref()]);
    }

    // Between two requests the core leaves the processor's cache, so one copy of this is faster than many.
    #[inline(never)]
    pub fn joined(&mut self, tag: u8, parts: &[&[u8]]) {
        let [a, b, c, d] = (parts.iter().map(|part| part.len()).sum::<usize>() as u32).to_le_bytes();
        self.0.extend_from_slice(&[tag, a, b, c, d]);
        for part in parts {
            self.0.extend_from_slice(part);
        }
    }

    /// A value that hosts carry from one object to another without reading it.
    pub fn packed(&mut self, tag: u8, value: &impl Serialize) {
        // Writing to a `Vec` cannot fail.
        self.nested(tag, |out| *out.0 = postcard::to_extend(value, std::mem::take(out.0)).unwrap_or_default());
    }

    /// A field whose value is itself written here.
    pub fn nested(&mut self, tag: u8, write: impl FnOnce(&mut Writer)) {
        self.joined(tag, &[]);
        let start = self.0.len();
        write(self);
        let length = (self.0.len() - start) as u32;
        self.0[start - 4..start].copy_from_slice(&length.to_le_bytes());
    }
}
