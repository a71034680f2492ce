//! Finds the end of a JSON string that comes in pieces, and measures it without decoding it.

use serde::{Deserialize, Serialize};

const BLOCK: usize = 32;

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct OpenString {
    /// In bytes of UTF-8, with escapes decoded.
    pub length: u64,
    escape: Escape,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
enum Escape {
    #[default]
    None,
    Backslash,
    Unicode {
        digits: u8,
        unit: u16,
    },
}

pub enum Progress {
    /// The closing quote is at this index.
    EndsAt(usize),
    GoesOn,
    BadEscape,
}

impl OpenString {
    #[inline]
    pub fn read(&mut self, bytes: &[u8]) -> Progress {
        let mut at = 0;
        loop {
            while self.escape != Escape::None {
                let Some(&byte) = bytes.get(at) else { return Progress::GoesOn };
                if self.continue_escape(byte).is_none() {
                    return Progress::BadEscape;
                }
                at += 1;
            }
            if self.length >= BLOCK as u64 {
                let (taken, escapes) = ordinary_blocks(&bytes[at..]);
                self.grow(taken - escapes);
                at += taken;
            }
            let plain = plain_length(&bytes[at..]);
            self.grow(plain);
            at += plain;
            match bytes.get(at) {
                None => return Progress::GoesOn,
                Some(b'"') => return Progress::EndsAt(at),
                Some(_) => self.escape = Escape::Backslash,
            }
            at += 1;
        }
    }

    #[inline]
    fn continue_escape(&mut self, byte: u8) -> Option<()> {
        self.escape = match (self.escape, byte) {
            (Escape::Unicode { digits, unit }, _) => {
                let unit = unit << 4 | char::from(byte).to_digit(16)? as u16;
                if digits < 3 {
                    Escape::Unicode { digits: digits + 1, unit }
                } else {
                    // A surrogate is half of a character of four bytes.
                    self.grow(char::from_u32(unit.into()).map_or(2, char::len_utf8));
                    Escape::None
                }
            }
            (_, b'u') => Escape::Unicode { digits: 0, unit: 0 },
            (_, b'"' | b'\\' | b'/' | b'b' | b'f' | b'n' | b'r' | b't') => {
                self.grow(1);
                Escape::None
            }
            _ => return None,
        };
        Some(())
    }

    fn grow(&mut self, bytes: usize) {
        self.length = self.length.saturating_add(bytes as u64);
    }
}

/// Skips the blocks at the start of a long string that have no closing quote, and only the commonest escapes.
/// Returns the bytes and the escapes in them. Its loop has no branch, so that the compiler makes vector code of it.
#[cfg_attr(target_family = "wasm", target_feature(enable = "simd128"))]
fn ordinary_blocks(bytes: &[u8]) -> (usize, usize) {
    let following = match bytes {
        [] | [b'"', ..] => return (0, 0),
        [_, following @ ..] => following,
    };
    let (mut taken, mut escapes) = (0, 0);
    for (block, nexts) in bytes.as_chunks::<BLOCK>().0.iter().zip(following.as_chunks::<BLOCK>().0) {
        let (mut backslashes, mut surprises) = (0u8, 0u8);
        for (&byte, &next) in block.iter().zip(nexts) {
            let (is_backslash, is_quote_next) = (byte == b'\\', next == b'"');
            let is_common = is_quote_next | (next == b'n') | (next == b't');
            backslashes += u8::from(is_backslash);
            surprises |= u8::from((is_backslash & !is_common) | (!is_backslash & is_quote_next));
        }
        if surprises != 0 {
            break;
        }
        (taken, escapes) = (taken + BLOCK, escapes + usize::from(backslashes));
    }
    // An escape that the last block began is taken whole.
    (taken + usize::from(bytes[..taken].ends_with(b"\\")), escapes)
}

/// How many bytes come before the first quote or backslash.
#[inline]
fn plain_length(bytes: &[u8]) -> usize {
    let (words, rest) = bytes.as_chunks::<8>();
    for (index, word) in words.iter().enumerate() {
        let word = u64::from_le_bytes(*word);
        let marks = mark_first(word, b'"') | mark_first(word, b'\\');
        if marks != 0 {
            return index * 8 + marks.trailing_zeros() as usize / 8;
        }
    }
    words.len() * 8 + rest.iter().take_while(|&&byte| byte != b'"' && byte != b'\\').count()
}

/// Sets the top bit of the word's lowest byte that is `wanted`, and of none below it.
#[inline]
fn mark_first(word: u64, wanted: u8) -> u64 {
    let differences = word ^ u64::from_le_bytes([wanted; 8]);
    differences.wrapping_sub(u64::from_le_bytes([1; 8])) & !differences & u64::from_le_bytes([0x80; 8])
}
