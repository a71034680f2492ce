//! The inside of `OUT_TICKET`. No host reads it and none stores it, so it can change freely.

use super::fields::{self, BadMessage, Writer, take};
use super::tags::*;
use crate::base::time::Time;
use crate::credential::identity::Grant;
use crate::gate::SessionQuestion;
use crate::gate::auth::{Ticket, TicketCredential};
use crate::http::cut;
use crate::http::graphql::Operation;

const TOKEN_OR_KEY: u8 = 1;
const OWN_SESSION: u8 = 2;
/// The times of issue and of the question, the user, a zero byte and the scopes. It follows an `OUT_NEED_SESSION`.
const GRANT: u8 = 3;
const AUDIENCE: u8 = 4;
const NAME: u8 = 5;
const METHOD: u8 = 6;
const PATH: u8 = 7;
const WEBSOCKET: u8 = 8;
const ROUTE_NAME: u8 = 9;
const ROUTE_PORT: u8 = 10;
/// A GraphQL operation, a colon and a field.
const ROOT_FIELD: u8 = 11;
const ROUTE_EXISTED: u8 = 12;
const SIGN_IN: u8 = 13;
const MODEL: u8 = 14;

impl Writer<'_> {
    pub fn ticket(&mut self, ticket: &Ticket) {
        match &ticket.credential {
            TicketCredential::TokenOrKey(text) => self.field(TOKEN_OR_KEY, text),
            TicketCredential::OwnSession(text) => self.field(OWN_SESSION, text),
            TicketCredential::SignIn(text) => self.field(SIGN_IN, text),
            TicketCredential::Delegated(delegated) => {
                let (Grant { user, scopes, issued, asked }, question) = &**delegated;
                self.session_question(question);
                let (issued, asked) = (issued.0.to_le_bytes(), asked.0.to_le_bytes());
                self.joined(GRANT, &[&issued, &asked, user.as_bytes(), &[0], scopes.as_bytes()]);
            }
        }
        self.field(AUDIENCE, &ticket.audience);
        self.each(NAME, &ticket.names);
        self.field(METHOD, ticket.method);
        self.field(PATH, ticket.path);
        self.flag(WEBSOCKET, ticket.is_websocket);
        self.field(ROUTE_NAME, ticket.route_name);
        self.field(ROUTE_PORT, ticket.route_port);
        self.flag(ROUTE_EXISTED, ticket.route_existed);
        self.each(MODEL, &ticket.model);
        ticket.root_fields.iter().for_each(|(operation, field)| self.header(ROOT_FIELD, operation.name(), field));
    }
}

/// One that names no credential has an empty token, which is refused.
pub fn read(bytes: &[u8]) -> Result<Ticket<'_>, BadMessage> {
    let (mut ticket, mut question) = (Ticket::default(), SessionQuestion::default());
    fields::read(bytes, |tag, value| {
        match tag {
            TOKEN_OR_KEY => ticket.credential = TicketCredential::TokenOrKey(value.to_vec()),
            OWN_SESSION => ticket.credential = TicketCredential::OwnSession(value.to_vec()),
            SIGN_IN => ticket.credential = TicketCredential::SignIn(value.to_vec()),
            OUT_NEED_SESSION => question = read_question(value)?,
            GRANT => ticket.credential = TicketCredential::Delegated((read_grant(value)?, question.clone()).into()),
            AUDIENCE => ticket.audience = value.into(),
            NAME => ticket.names.push(value),
            METHOD => ticket.method = value,
            PATH => ticket.path = value,
            WEBSOCKET => ticket.is_websocket = true,
            ROUTE_NAME => ticket.route_name = value,
            ROUTE_PORT => ticket.route_port = value,
            ROUTE_EXISTED => ticket.route_existed = true,
            MODEL => ticket.model = Some(text(value)?.into()),
            ROOT_FIELD => {
                let (operation, field) = text(value)?.split_once(':').ok_or(BadMessage)?;
                ticket.root_fields.insert((Operation::named(operation).ok_or(BadMessage)?, field.to_owned()));
            }
            _ => return Err(BadMessage),
        }
        Ok(())
    })?;
    Ok(ticket)
}

fn read_grant(mut value: &[u8]) -> Result<Grant, BadMessage> {
    let (issued, asked) = (Time(i64::from_le_bytes(take(&mut value)?)), Time(i64::from_le_bytes(take(&mut value)?)));
    let (user, scopes) = text(value)?.split_once('\0').ok_or(BadMessage)?;
    Ok(Grant { user: user.into(), scopes: scopes.into(), issued, asked })
}

fn read_question(bytes: &[u8]) -> Result<SessionQuestion, BadMessage> {
    let mut question = SessionQuestion::default();
    fields::read(bytes, |tag, mut value| {
        let (name, after_name) = cut(value, b':');
        match tag {
            OUT_QUESTION => question.key = value.to_vec(),
            OUT_SHARED_QUESTION => question.shared_key = value.to_vec(),
            OUT_CACHE_TIME => question.cache_time = i64::from_le_bytes(take(&mut value)?),
            OUT_SET_HEADER => question.headers.push((name.to_vec(), after_name.to_vec())),
            _ => return Err(BadMessage),
        }
        Ok(())
    })?;
    Ok(question)
}

fn text(bytes: &[u8]) -> Result<&str, BadMessage> {
    str::from_utf8(bytes).map_err(|_| BadMessage)
}
