//! Reads a message to a gate.

use super::fields::{self, BadMessage, take, take_bool, take_rate, unpack};
use super::tags::*;
use super::ticket;
use crate::base::digest::Digest;
use crate::base::time::Time;
use crate::credential::session::Answer;
use crate::gate::auth::Review;
use crate::gate::{Arrival, StoredSignIn};
use crate::http::edits::Reply;
use crate::http::edits::prefix::StrippedPrefix;
use crate::http::{Body, Headers, cut};
use crate::limit::Verifiable;
use crate::llm::PromptReader;

#[allow(clippy::large_enum_variant, reason = "a box would cost each request an allocation")]
pub enum Question<'a> {
    Arrival(Arrival<'a>),
    Trailers(Headers<'a>),
    Reply(Reply<'a>),
    Review(Review<'a>),
}

impl<'a> Question<'a> {
    /// A message is about an arrival, unless it has a field that only another question has.
    pub fn read(message: &'a [u8]) -> Result<Self, BadMessage> {
        let (mut arrival, mut reply) = (Arrival::default(), None::<Box<Reply>>);
        let (mut prefix, mut ticket, mut is_due, mut is_trailers) = (None, None, false, false);
        fields::read(message, |tag, value| {
            match tag {
                IN_TRAILERS => is_trailers = true,
                IN_TICKET => ticket = Some(value),
                IN_REVIEW_DUE => is_due = true,
                IN_REPLY => reply.get_or_insert_default().cookie_note = Some(value),
                IN_PRIVATE_REPLY => reply.get_or_insert_default().is_private = true,
                IN_FRAME_POLICY => reply.get_or_insert_default().frame_policy = Some(value),
                IN_LIMIT_HEADER => reply.get_or_insert_default().limit_headers.0.push(cut(value, b':')),
                IN_REPLY_PREFIX => prefix = Some(value),
                _ => read_arrival(tag, value, &mut arrival)?,
            }
            Ok(())
        })?;
        Ok(if reply.is_some() || prefix.is_some() {
            let stripped_prefix = prefix.map(|prefix| StrippedPrefix { prefix, origin: arrival.request.own_origin() });
            Self::Reply(Reply { headers: arrival.request.headers, stripped_prefix, ..*reply.unwrap_or_default() })
        } else if is_trailers {
            Self::Trailers(arrival.request.headers)
        } else if let Some(ticket) = ticket {
            Self::Review(Review { ticket: ticket::read(ticket)?, is_due, supplied: arrival.supplied })
        } else {
            Self::Arrival(arrival)
        })
    }
}

/// An unknown tag is an error: a host that relies on a field must not have it ignored.
#[inline]
fn read_arrival<'a>(tag: u8, mut value: &'a [u8], arrival: &mut Arrival<'a>) -> Result<(), BadMessage> {
    let Arrival { request, earlier, supplied, route_limit } = arrival;
    match tag {
        IN_METHOD => request.method = value,
        IN_HOST => request.host = value,
        IN_PATH => request.path = value,
        IN_QUERY => request.query = value,
        IN_ORIGINAL_PATH => request.original_path = Some(value),
        IN_ORIGINAL_QUERY => request.original_query = Some(value),
        IN_CLIENT => request.client = value,
        IN_TLS => request.is_tls = true,
        IN_TRUSTED_PROXY => request.is_from_trusted_proxy = true,
        IN_EXTENDED_CONNECT => request.extended_connect = true,
        IN_HEADER => request.headers.0.push(cut(value, b':')),
        IN_EARLIER_HEADER => request.earlier_headers.push(cut(value, b':')),
        IN_EARLIER_QUERY => request.earlier_query = value,
        IN_PLACEHOLDER => request.placeholders.push(value),
        IN_HAS_BODY => request.has_body = true,
        IN_BODY => request.body = Body::Whole(value),
        IN_BODY_TOO_LARGE => request.body = Body::TooLarge,
        IN_BODY_UNREADABLE => request.body = Body::Unreadable,

        IN_ROUTE => (request.route.rank, request.route.name) = (u32::from_le_bytes(take(&mut value)?), value),
        IN_ROUTE_PORT => request.route.port = value,
        IN_ROUTE_PORTS => {
            request.route.forwarded_ports.extend(value.as_chunks().0.iter().copied().map(u16::from_le_bytes))
        }
        IN_ROUTE_TO_PORT => request.route.is_to_port = true,
        IN_ROUTE_HOST => request.route.custom_hosts.push(value),
        IN_ROUTE_BY_HOST => request.route.is_by_host = true,
        IN_ROUTE_EXISTS => request.route.exists = true,
        IN_ROUTE_PUBLIC => request.route.is_public = true,
        IN_SHARES => supplied.shares = Some(value.as_chunks().0),
        IN_ROUTE_LIMIT => *route_limit = Some(take_rate(&mut value)?),

        IN_AUTHENTICATED => earlier.method = Some(value),
        IN_GATE_HEADERS => earlier.claim_headers = Some(value),
        IN_KEEP_CREDENTIALS => earlier.keeps_credentials = true,
        IN_USER => earlier.user = value,
        IN_USER_KEY => earlier.user_key = Some(Digest(take(&mut value)?)),
        IN_AUDIENCE => earlier.audience = value,
        IN_OWN_AMOUNTS => earlier.own_amounts = unpack(value)?,
        IN_METER => earlier.meter = value,
        IN_HELD => {
            request.route.is_public &= take_bool(&mut value)?;
            earlier.held_as = Some(value);
            supplied.session_answers.clear();
        }

        IN_PERMIT_ANY => supplied.verifiable = Some(Verifiable::Any),
        IN_PERMIT_ONLY => supplied.verifiable = Some(Verifiable::Only(read_digests(value))),
        IN_KEYS_FETCHED => supplied.keys_were_fetched = true,
        IN_SESSION_ANSWER => supplied.session_answers.push(read_session_answer(value)?),
        IN_SIGN_IN => {
            let could_be_read = take_bool(&mut value)?;
            let (key, value) = cut(value, b':');
            supplied.sign_ins.push(StoredSignIn { key, value, could_be_read });
        }
        IN_CAUGHT_UP => supplied.has_caught_up = true,
        IN_RANDOM => supplied.random = Some(take(&mut value)?),
        IN_PROMPT_READER => supplied.prompt = Some(PromptReader::load(value).ok_or(BadMessage)?.into()),
        IN_OVER_LIMIT => supplied.is_over_limit = true,
        IN_REVOCATIONS_UNKNOWN => supplied.revocations_are_unknown = true,
        _ => return Err(BadMessage),
    }
    Ok(())
}

pub fn read_digests(value: &[u8]) -> Vec<Digest> {
    value.as_chunks().0.iter().copied().map(Digest).collect()
}

fn read_session_answer(mut value: &[u8]) -> Result<Answer<'_>, BadMessage> {
    let (status, asked) = (u16::from_le_bytes(take(&mut value)?), Time(i64::from_le_bytes(take(&mut value)?)));
    let mut answer = Answer { status, asked, question: b"", headers: Headers::default() };
    fields::read(value, |tag, value| {
        match tag {
            OUT_QUESTION => answer.question = value,
            IN_HEADER => answer.headers.0.push(cut(value, b':')),
            _ => return Err(BadMessage),
        }
        Ok(())
    })?;
    Ok(answer)
}
