//! Reads one JSON value that comes in pieces, and tells a visitor what it finds. It holds the path to
//! where it is and one short token. It checks all of the grammar, but for UTF-8 and control characters in strings.

use super::strings::{OpenString, Progress};
use serde::{Deserialize, Serialize};
use std::borrow::Cow;

/// How deeply objects and arrays may nest.
pub const MAX_DEPTH: usize = 128;

/// The longest number, and the longest name or string whose text a visitor gets.
pub const MAX_TOKEN_BYTES: usize = 256;

/// A byte may be written as an escape of six.
const MAX_WRITTEN_BYTES: usize = 6 * MAX_TOKEN_BYTES;

/// Gives each value a *place*, which says what the value means there. The default place is the root's.
pub trait Visitor {
    type Place: Copy + Default;

    fn member(&mut self, object: Self::Place, name: Text) -> Self::Place;
    fn element(&mut self, array: Self::Place) -> Self::Place;
    /// Whether a string here is wanted itself, and not only its length.
    fn wants_text(place: Self::Place) -> bool;
    /// `end` is the offset just after the value, or after the bracket that opens it.
    fn value(&mut self, place: Self::Place, value: Value, end: usize);
    /// An object or an array has ended.
    fn close(&mut self, _: Self::Place) {}
}

#[derive(Clone, Copy)]
pub enum Value<'a> {
    Object,
    Array,
    String(Text<'a>),
    Number(Number<'a>),
    Bool(bool),
    Null,
}

#[derive(Clone, Copy)]
pub struct Text<'a> {
    pub length: u64,
    /// None if it is not wanted, is too long, or has escapes and cannot be decoded.
    pub decoded: Option<&'a [u8]>,
}

#[derive(Clone, Copy)]
pub struct Number<'a>(&'a [u8]);

impl Number<'_> {
    pub fn get(self) -> f64 {
        str::from_utf8(self.0).ok().and_then(|text| text.parse().ok()).unwrap_or_default()
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Fault {
    Malformed,
    TooDeep,
}

/// What comes next.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
enum State {
    #[default]
    Value,
    ElementOrClose,
    NameOrClose,
    Name,
    Colon,
    CommaOrClose,
    RestOfName,
    RestOfString,
    /// A number, `true`, `false` or `null`.
    RestOfWord,
    Ended,
    Failed(Fault),
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
struct Container<Place> {
    place: Place,
    is_object: bool,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Scanner<Place> {
    state: State,
    /// Of the value that is being read, or comes next.
    place: Place,
    containers: Vec<Container<Place>>,
    string: OpenString,
    /// What earlier pieces had of the current token, as it was written.
    token: Vec<u8>,
    offset: usize,
}

impl<Place: Copy + Default> Scanner<Place> {
    /// Returns how many bytes it took: all, unless the value has ended before. After a fault it takes all.
    pub fn read<V: Visitor<Place = Place>>(&mut self, piece: &[u8], visitor: &mut V) -> usize {
        let mut at = 0;
        while at < piece.len() {
            let (rest, offset) = (&piece[at..], self.offset.saturating_add(at));
            at += match self.state {
                State::Ended => break,
                State::Failed(_) => rest.len(),
                State::RestOfName | State::RestOfString => self.read_string(rest, offset, visitor),
                State::RestOfWord => self.read_word(rest, offset, visitor),
                _ => self.read_punctuation(rest[0], offset, visitor),
            };
        }
        self.offset = self.offset.saturating_add(at);
        at
    }

    pub fn has_ended(&self) -> bool {
        self.state == State::Ended
    }

    pub fn fault(&self) -> Option<Fault> {
        if let State::Failed(fault) = self.state { Some(fault) } else { None }
    }

    /// The place and the length so far of a string that the last piece left open.
    pub fn open_string(&self) -> Option<(Place, u64)> {
        (self.state == State::RestOfString).then_some((self.place, self.string.length))
    }

    /// Takes one byte, or none if the next state is to see it.
    #[inline]
    fn read_punctuation<V: Visitor<Place = Place>>(&mut self, byte: u8, offset: usize, visitor: &mut V) -> usize {
        match (self.state, byte) {
            (_, b' ' | b'\t' | b'\n' | b'\r') => {}
            (State::NameOrClose | State::Name, b'"') => self.state = State::RestOfName,
            (State::Colon, b':') => self.state = State::Value,
            (State::Value, b'"') => self.state = State::RestOfString,
            (State::Value, b'{' | b'[') => self.open(byte == b'{', offset.saturating_add(1), visitor),
            (State::Value, b'-' | b'0'..=b'9' | b't' | b'f' | b'n') => {
                self.state = State::RestOfWord;
                return 0;
            }
            (State::CommaOrClose, b',') => self.begin_item(visitor),
            (State::CommaOrClose | State::NameOrClose | State::ElementOrClose, b'}' | b']') => {
                self.close(byte == b'}', visitor);
            }
            (State::ElementOrClose, _) => {
                self.begin_item(visitor);
                return 0;
            }
            _ => self.state = State::Failed(Fault::Malformed),
        }
        1
    }

    fn open<V: Visitor<Place = Place>>(&mut self, is_object: bool, end: usize, visitor: &mut V) {
        if self.containers.len() >= MAX_DEPTH {
            self.state = State::Failed(Fault::TooDeep);
            return;
        }
        visitor.value(self.place, if is_object { Value::Object } else { Value::Array }, end);
        self.containers.push(Container { place: self.place, is_object });
        self.state = if is_object { State::NameOrClose } else { State::ElementOrClose };
    }

    #[inline]
    fn begin_item<V: Visitor<Place = Place>>(&mut self, visitor: &mut V) {
        match self.containers.last() {
            Some(&Container { place, is_object: false }) => {
                self.place = visitor.element(place);
                self.state = State::Value;
            }
            _ => self.state = State::Name,
        }
    }

    fn close<V: Visitor<Place = Place>>(&mut self, is_object: bool, visitor: &mut V) {
        match self.containers.pop() {
            Some(container) if container.is_object == is_object => {
                visitor.close(container.place);
                self.end_value();
            }
            _ => self.state = State::Failed(Fault::Malformed),
        }
    }

    fn end_value(&mut self) {
        self.state = if self.containers.is_empty() { State::Ended } else { State::CommaOrClose };
    }

    #[inline]
    fn read_string<V: Visitor<Place = Place>>(&mut self, bytes: &[u8], offset: usize, visitor: &mut V) -> usize {
        let is_name = self.state == State::RestOfName;
        let is_wanted = is_name || V::wants_text(self.place);
        let quote = match self.string.read(bytes) {
            Progress::EndsAt(quote) => quote,
            Progress::GoesOn => {
                if is_wanted {
                    keep(&mut self.token, bytes);
                }
                return bytes.len();
            }
            Progress::BadEscape => {
                self.state = State::Failed(Fault::Malformed);
                return bytes.len();
            }
        };
        let length = std::mem::take(&mut self.string).length;
        let decoded = if is_wanted && length <= MAX_TOKEN_BYTES as u64 {
            decode(whole_token(&mut self.token, &bytes[..quote]), length)
        } else {
            None
        };
        let text = Text { length, decoded: decoded.as_deref() };
        if is_name {
            self.place = visitor.member(self.containers.last().map_or(self.place, |object| object.place), text);
            self.state = State::Colon;
        } else {
            visitor.value(self.place, Value::String(text), offset.saturating_add(quote + 1));
            self.end_value();
        }
        self.token.clear();
        quote + 1
    }

    #[inline]
    fn read_word<V: Visitor<Place = Place>>(&mut self, bytes: &[u8], offset: usize, visitor: &mut V) -> usize {
        let is_in_word = |byte: &u8| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'+' | b'.');
        let Some(end) = bytes.iter().position(|byte| !is_in_word(byte)) else {
            keep(&mut self.token, bytes);
            return bytes.len();
        };
        let value = match whole_token(&mut self.token, &bytes[..end]) {
            b"true" => Value::Bool(true),
            b"false" => Value::Bool(false),
            b"null" => Value::Null,
            word if word.len() <= MAX_TOKEN_BYTES && after_number(word) == Some(&[]) => Value::Number(Number(word)),
            _ => {
                self.state = State::Failed(Fault::Malformed);
                return end;
            }
        };
        visitor.value(self.place, value, offset.saturating_add(end));
        self.token.clear();
        self.end_value();
        end
    }
}

/// What does not fit is of a token that is too long to be looked at.
fn keep(token: &mut Vec<u8>, bytes: &[u8]) {
    let room = MAX_WRITTEN_BYTES.saturating_sub(token.len());
    token.extend_from_slice(&bytes[..bytes.len().min(room)]);
}

#[inline]
fn whole_token<'a>(start: &'a mut Vec<u8>, end: &'a [u8]) -> &'a [u8] {
    if start.is_empty() {
        return end;
    }
    keep(start, end);
    start
}

#[inline]
fn decode(written: &[u8], decoded_length: u64) -> Option<Cow<'_, [u8]>> {
    // Every escape is longer than what it stands for.
    if written.len() as u64 == decoded_length {
        return Some(written.into());
    }
    let text: String = serde_json::from_slice(&[b"\"", written, b"\""].concat()).ok()?;
    Some(text.into_bytes().into())
}

/// What follows the JSON number that `word` starts with.
fn after_number(word: &[u8]) -> Option<&[u8]> {
    let mut rest = match word.strip_prefix(b"-").unwrap_or(word) {
        [b'0', rest @ ..] => rest,
        digits => after_digits(digits)?,
    };
    if let [b'.', digits @ ..] = rest {
        rest = after_digits(digits)?;
    }
    if let [b'e' | b'E', b'+' | b'-', digits @ ..] | [b'e' | b'E', digits @ ..] = rest {
        rest = after_digits(digits)?;
    }
    Some(rest)
}

fn after_digits(bytes: &[u8]) -> Option<&[u8]> {
    let count = bytes.iter().take_while(|byte| byte.is_ascii_digit()).count();
    (count > 0).then_some(&bytes[count..])
}
