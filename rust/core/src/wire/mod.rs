//! The request path's encoding. A message is a run of fields: a tag byte, a little-endian `u32`
//! length, and that many bytes. A reply starts with one outcome byte.

pub mod tags;

use crate::digest::Digest;
use crate::http::{Answer, Permit, Request, cut, header};
use crate::quota::Quota;
use crate::refusal::Refusal;
use tags::*;

/// The host sent something that is not a message.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct BadMessage;

/// Calls `visit` with each field's tag and value.
#[inline]
pub fn read<'a>(
    mut message: &'a [u8],
    mut visit: impl FnMut(u8, &'a [u8]) -> Result<(), BadMessage>,
) -> Result<(), BadMessage> {
    while let Some((tag, value, rest)) = split_field(message) {
        visit(tag, value)?;
        message = rest;
    }
    if message.is_empty() { Ok(()) } else { Err(BadMessage) }
}

/// The first field's tag and value, and the rest of the message.
#[inline]
pub(crate) fn split_field(message: &[u8]) -> Option<(u8, &[u8], &[u8])> {
    let ([tag, length @ ..], rest) = message.split_first_chunk::<5>()?;
    let (value, rest) = rest.split_at_checked(u32::from_le_bytes(*length) as usize)?;
    Some((*tag, value, rest))
}

/// Splits a fixed number of bytes off the front of a value.
#[inline]
pub fn take<const N: usize>(value: &mut &[u8]) -> Result<[u8; N], BadMessage> {
    let (first, rest) = value.split_first_chunk().ok_or(BadMessage)?;
    *value = rest;
    Ok(*first)
}

/// An unknown tag is an error: a host that relies on a field must not have it ignored.
pub fn read_request<'a>(message: &'a [u8], request: &mut Request<'a>) -> Result<(), BadMessage> {
    read(message, |tag, mut value| {
        match tag {
            IN_METHOD => request.method = value,
            IN_PATH => request.path = value,
            IN_QUERY => request.query = value,
            IN_ORIGINAL_PATH => request.original_path = Some(value),
            IN_ORIGINAL_QUERY => request.original_query = Some(value),
            IN_CLIENT => request.client = value,
            IN_EXTENDED_CONNECT => request.extended_connect = true,
            IN_HEADER => request.headers.push(cut(value, b':')),
            IN_EARLIER_HEADER => request.earlier_headers.push(cut(value, b':')),
            IN_EARLIER_QUERY => request.earlier_query = value,
            IN_PLACEHOLDER => request.placeholders.push(value),
            IN_USER => request.user = value,
            IN_USER_KEY => request.user_key = Some(Digest(take(&mut value)?)),
            IN_AUDIENCE => request.audience = value,
            IN_PERMIT_ANY => request.permit = Some(Permit::Any),
            IN_PERMIT_ONLY => request.permit = Some(Permit::Only(value.as_chunks().0)),
            IN_HOST => request.host = value,
            IN_ROUTE => (request.route.rank, request.route.name) = (u32::from_le_bytes(take(&mut value)?), value),
            IN_ROUTE_BY_HOST => request.route.is_by_host = true,
            IN_ROUTE_EXISTS => request.route.exists = true,
            IN_ROUTE_HOST => request.route.custom_hosts.push(value),
            IN_KEEP_CREDENTIALS => request.keeps_credentials = true,
            IN_FRAME_POLICY => request.frame_policy = Some(value),
            IN_REVOCATIONS_UNKNOWN => request.revocations_are_unknown = true,
            IN_ROUTE_PORT => request.route.port = value,
            IN_ROUTE_PORTS => request.route.forwarded = value.as_chunks().0,
            IN_ROUTE_TO_PORT => request.route.is_to_port = true,
            IN_REPLY_PREFIX => request.reply_prefix = Some(value),
            IN_ROUTE_PUBLIC => request.route.is_public = true,
            IN_ROUTE_LIMIT => request.route.limit = Some(Quota::from_bytes(take(&mut value)?).ok_or(BadMessage)?),
            IN_AUTHENTICATED => request.authenticated = Some(value),
            IN_KEYS_FETCHED => request.keys_were_fetched = true,
            IN_BODY => request.body = Some(value),
            IN_BODY_TOO_LARGE => (request.body, request.body_is_too_large) = (Some(&value[..0]), true),
            IN_TLS => request.is_tls = true,
            IN_TRUSTED_PROXY => request.is_from_trusted_proxy = true,
            IN_SESSION_ANSWER => request.answers.push(Answer::read(value)?),
            IN_REVIEW_DUE => request.is_review_due = true,
            IN_REPLY => request.reply_to = Some(value),
            IN_TRAILERS => request.is_trailers = true,
            IN_GATE_HEADERS => request.gate_headers = Some(value),
            IN_BODY_UNREADABLE => request.body_is_unreadable = true,
            IN_OVER_LIMIT => request.is_over_limit = true,
            IN_PRIVATE_REPLY => request.private_reply = Some(value),
            IN_LIMIT_HEADER => request.limit_headers.push(cut(value, b':')),
            IN_TICKET => request.ticket = Some(value),
            _ => return Err(BadMessage),
        }
        Ok(())
    })
}

impl<'a> Answer<'a> {
    pub fn read(mut value: &'a [u8]) -> Result<Self, BadMessage> {
        let (status, asked) = (u16::from_le_bytes(take(&mut value)?), i64::from_le_bytes(take(&mut value)?));
        let mut answer = Self { status, asked, ..Self::default() };
        read(value, |tag, value| {
            match tag {
                OUT_QUESTION => answer.question = value,
                IN_HEADER => answer.headers.push(cut(value, b':')),
                _ => return Err(BadMessage),
            }
            Ok(())
        })?;
        Ok(answer)
    }
}

/// Writes fields to the end of a buffer.
pub struct Writer<'a>(pub &'a mut Vec<u8>);

impl Writer<'_> {
    pub fn outcome(&mut self, outcome: u8) {
        self.0.push(outcome);
    }

    #[inline]
    pub fn field(&mut self, tag: u8, value: &[u8]) {
        self.joined(tag, [value]);
    }

    #[inline]
    pub fn flag(&mut self, tag: u8) {
        self.joined(tag, []);
    }

    #[inline(always)]
    pub fn joined<const N: usize>(&mut self, tag: u8, parts: [&[u8]; N]) {
        let [a, b, c, d] = (parts.iter().map(|part| part.len()).sum::<usize>() as u32).to_le_bytes();
        self.0.extend_from_slice(&[tag, a, b, c, d]);
        for part in parts {
            self.0.extend_from_slice(part);
        }
    }

    #[inline(always)]
    pub fn header(&mut self, tag: u8, name: &str, value: &[u8]) {
        self.joined(tag, [name.as_bytes(), b":", value]);
    }

    /// A field whose value is itself written here.
    pub fn nested(&mut self, tag: u8, write: impl FnOnce(&mut Writer)) {
        self.flag(tag);
        let start = self.0.len();
        write(self);
        let length = (self.0.len() - start) as u32;
        self.0[start - 4..start].copy_from_slice(&length.to_le_bytes());
    }

    /// Replaces all of a header's values.
    pub fn replace_header<'v>(&mut self, name: &str, values: impl Iterator<Item = &'v [u8]>) {
        self.field(OUT_REMOVE_HEADER, name.as_bytes());
        values.for_each(|value| self.header(OUT_ADD_HEADER, name, value));
    }

    /// Takes credentials out of a list header; its other entries stay byte for byte.
    pub fn without_entries(&mut self, name: &str, separator: u8, request: &Request, unwanted: impl Fn(&[u8]) -> bool) {
        let has_any = |value: &[u8]| header::split(value, separator).any(|entry| unwanted(entry.trim_ascii()));
        if !request.header_values(name).any(has_any) {
            return;
        }
        self.field(OUT_TAKE_HEADER, name.as_bytes());
        for value in request.header_values(name) {
            let kept = header::without(value, separator, &unwanted);
            if !kept.is_empty() {
                self.header(OUT_ADD_HEADER, name, &kept);
            }
        }
    }

    pub fn refusal(&mut self, refusal: Refusal) {
        self.refusal_with(refusal, "");
    }

    /// `parameters` are more for the challenge, each after a comma.
    pub fn refusal_with(&mut self, refusal: Refusal, parameters: &str) {
        self.outcome(OUTCOME_REFUSE);
        self.field(OUT_STATUS, &refusal.reason.status().to_le_bytes());
        self.field(OUT_REASON, refusal.reason.code().as_bytes());
        self.field(OUT_MESSAGE, refusal.message.as_bytes());
        self.field(OUT_BODY, refusal.body().as_bytes());
        if let Some(challenge) = refusal.challenge() {
            self.header(OUT_REPLY_HEADER, "Www-Authenticate", (challenge + parameters).as_bytes());
        }
    }
}
