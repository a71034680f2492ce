//! Requests that are still running. A ticket holds the credential and what it was admitted to, so
//! that this gate, or the one that a reload puts in its place, can judge it again. The host keeps
//! it without reading it.

use super::Auth;
use super::requirements::OUTLIVED_NAME;
use crate::gate::cache::Verified;
use crate::gate::credential::Source;
use crate::gate::scope_map::Caller;
use crate::gate::stop::{Need, Stop};
use crate::gate::valid::{REVOKED, Valid, WRONG_AUDIENCE};
use crate::graphql::{self, Operation, RootFields};
use crate::http::{Answer, Request, header};
use crate::identity::{Identity, Method};
use crate::refusal::Reason;
use crate::session::{self, Session};
use crate::template::Template;
use crate::time::{SECOND, Time};
use crate::wire::tags::*;
use crate::wire::{self, BadMessage, Writer};
use smallvec::SmallVec;
use std::sync::Arc;

const TOKEN_OR_KEY: u8 = 1;
const OWN_SESSION: u8 = 2;
/// For a control plane's cookie: its answer as an `IN_SESSION_ANSWER`, and an `OUT_NEED_SESSION`.
const ANSWER: u8 = 3;
const QUESTION: u8 = 4;
const AUDIENCE: u8 = 5;
/// A name by which that audience matched; repeats.
const NAME: u8 = 6;
/// What the block's rules read of the request, as `IN_` fields.
const REQUEST: u8 = 7;
/// A GraphQL operation, a space and a root field that the request runs; repeats.
const ROOT_FIELD: u8 = 8;

/// However short the cache time, a socket's session is asked about no more often than this.
const SHORTEST_REVIEW: i64 = SECOND / 2;

enum Credential<'a> {
    Presented(&'a [u8], Source),
    Confirmed(Answer<'a>),
}

struct Ticket<'a> {
    credential: Credential<'a>,
    question: &'a [u8],
    audience: &'a [u8],
    names: SmallVec<[&'a [u8]; 1]>,
    request: Request<'a>,
    root_fields: RootFields,
}

impl<'a> Ticket<'a> {
    fn read(bytes: &'a [u8]) -> Result<Self, BadMessage> {
        let (mut credential, mut question, mut audience, mut names, mut request) = Default::default();
        let mut root_fields = RootFields::new();
        wire::read(bytes, |tag, value| {
            match tag {
                TOKEN_OR_KEY => credential = Some(Credential::Presented(value, Source::Bearer)),
                OWN_SESSION => credential = Some(Credential::Presented(value, Source::Session)),
                ANSWER => credential = Some(Credential::Confirmed(Answer::read(value)?)),
                QUESTION => question = value,
                AUDIENCE => audience = value,
                NAME => SmallVec::push(&mut names, value),
                REQUEST => wire::read_request(value, &mut request)?,
                ROOT_FIELD => _ = root_fields.insert(read_root_field(value).ok_or(BadMessage)?),
                _ => return Err(BadMessage),
            }
            Ok(())
        })?;
        Ok(Self { credential: credential.ok_or(BadMessage)?, question, audience, names, request, root_fields })
    }
}

impl Auth {
    /// Says when and why the request's connection is to close.
    pub(super) fn write_ticket(&self, valid: &Valid, request: &Request, now: Time, out: &mut Writer) {
        let identity = valid.identity();
        if self.policy.close_on_expiry && identity.expires != Time::NEVER {
            // A socket closes on time. A request that is merely under way gets the leeway too.
            let is_on_time = request.is_websocket() && now < identity.expires;
            let close_at = if is_on_time { identity.expires } else { identity.ends(self.policy.leeway) };
            out.field(OUT_CLOSE_AT, &close_at.0.to_le_bytes());
        }
        out.nested(OUT_TICKET, |out| {
            self.write_credential(valid, request, out);
            out.field(AUDIENCE, valid.audience());
            let matching = self.policy.audiences.iter().filter(|own| own.matches(valid.audience(), request));
            // A fixed audience holds whatever becomes of the name.
            if !matching.clone().any(Template::is_literal) {
                matching.flat_map(|own| own.names(request)).for_each(|name| out.field(NAME, name));
            }
            out.nested(REQUEST, |out| write_request(request, out));
            let root_fields = request.body.and_then(|body| graphql::root_fields(request, body).ok());
            for (operation, field) in root_fields.iter().flatten() {
                out.field(ROOT_FIELD, format!("{} {field}", operation.name()).as_bytes());
            }
        });
        let review_at = match identity.confirmed {
            Some(asked) => self.next_question(asked),
            None if identity.method == Method::ApiKey => identity.expires,
            None => Time::NEVER,
        };
        write_review_time(review_at, out);
    }

    fn write_credential(&self, valid: &Valid, request: &Request, out: &mut Writer) {
        let identity = valid.identity();
        let Some(asked) = identity.confirmed else {
            let tag = if identity.method == Method::Session { OWN_SESSION } else { TOKEN_OR_KEY };
            return out.field(tag, valid.presented());
        };
        let question = self.question(valid.presented(), valid.audience().into(), request);
        out.nested(QUESTION, |out| self.write_question(&question, request, out));
        out.nested(ANSWER, |out| {
            out.0.extend(200u16.to_le_bytes().into_iter().chain(asked.0.to_le_bytes()));
            out.header(IN_HEADER, header::USER, identity.user.as_bytes());
            out.header(IN_HEADER, header::SCOPES, identity.scopes.as_bytes());
            out.header(IN_HEADER, session::AUDIENCE, valid.audience());
            if identity.issued != Time::EARLIEST {
                out.header(IN_HEADER, session::ISSUED_AT, identity.issued.seconds().to_string().as_bytes());
            }
        });
    }

    /// `facts` is the host's message around the ticket.
    pub(super) fn review(&self, ticket: &[u8], facts: &Request, now: Time, out: &mut Writer) -> Result<(), BadMessage> {
        let ticket = Ticket::read(ticket)?;
        match self.next_review(&ticket, facts, now) {
            Ok(next) => {
                out.outcome(OUTCOME_PASS);
                write_review_time(next, out);
            }
            Err(Stop::Refuse(refusal)) => out.refusal(refusal),
            Err(Stop::Need(_)) => {
                out.outcome(OUTCOME_NEED);
                out.field(OUT_NEED_SESSION, ticket.question);
            }
        }
        Ok(())
    }

    /// Judges a ticket as a new request would be, but for its origin and its token's expiry.
    fn next_review(&self, ticket: &Ticket, facts: &Request, now: Time) -> Result<Time, Stop> {
        let valid = Valid::new(self.verify_again(ticket, now)?, None, true);
        self.check_ticket(&valid, ticket, now)?;
        let identity = valid.identity();
        if identity.confirmed.is_some() {
            if !facts.is_review_due {
                return Ok(Time::NEVER);
            }
            let answer = facts.answers.first().ok_or(Stop::Need(Need::Session))?;
            let renewed = Verified::new(self.identity_in(answer, ticket.audience)?, b"", 0);
            self.check_ticket(&Valid::new(renewed, None, true), ticket, now)?;
            return Ok(self.next_question(Time(answer.asked)));
        }
        // A key's expiry is the operator's word, as when a rotation's grace ends.
        if identity.method != Method::ApiKey && !self.policy.close_on_expiry {
            return Ok(Time::NEVER);
        }
        let end = identity.ends(self.policy.leeway);
        if now < end { Ok(end) } else { Err(Reason::Expired.because("the credential has expired").into()) }
    }

    fn verify_again(&self, ticket: &Ticket, now: Time) -> Result<Arc<Verified>, Stop> {
        let session = self.policy.session.as_ref();
        match &ticket.credential {
            Credential::Confirmed(answer) if session.and_then(Session::cache_time).is_some() => {
                self.policy.claim_rules.check_type("")?;
                Ok(Verified::new(self.identity_in(answer, ticket.audience)?, b"", 0))
            }
            Credential::Presented(text, source)
                if *source != Source::Session || session.is_some_and(Session::is_own) =>
            {
                let (hash, cached) = self.recall(text, source);
                if let Some(verified) = cached {
                    return Ok(verified);
                }
                // No fetch: one slow provider would hold up the end of every other request.
                let verified = self.verify(text, source, false).map_err(|_| REVOKED)?;
                self.note_issue(&verified.identity, &ticket.request, now);
                self.cache.insert(hash, verified.clone());
                Ok(verified)
            }
            _ => Err(REVOKED.into()),
        }
    }

    fn check_ticket(&self, valid: &Valid, ticket: &Ticket, now: Time) -> Result<(), Stop> {
        let identity = valid.identity();
        self.check_revocations(&valid.verified, now)?;
        if !self.still_wants_audience(identity, ticket) {
            return Err(WRONG_AUDIENCE.into());
        }
        if ticket.names.iter().any(|name| self.has_outlived(name, identity)) {
            return Err(OUTLIVED_NAME.into());
        }
        match (self.authorize(valid, &ticket.request), &self.policy.scope_map) {
            (Err(Stop::Need(_)), _) if identity.method == Method::Admin => Ok(()),
            // The body has gone to the upstream by now.
            (Err(Stop::Need(_)), Some(map)) => {
                Ok(map
                    .check_fields(ticket.root_fields.clone(), Caller::holding(&|scopes| identity.has_scopes(scopes)))?)
            }
            (verdict, _) => verdict,
        }
    }

    fn still_wants_audience(&self, identity: &Identity, ticket: &Ticket) -> bool {
        if !identity.needs_audience() || (identity.confirmed.is_some() && self.policy.audiences.is_empty()) {
            return true;
        }
        // A placeholder's value is no longer at hand.
        let fits = |wanted: &Template, own: &str| match wanted.has_placeholder() {
            true => own.as_bytes() == ticket.audience && wanted.could_match(own),
            false => wanted.matches(own.as_bytes(), &ticket.request),
        };
        self.policy.audiences.iter().any(|wanted| identity.audiences.iter().any(|own| fits(wanted, own)))
    }

    fn next_question(&self, asked: Time) -> Time {
        match self.policy.session.as_ref().and_then(Session::cache_time) {
            Some(cache_time) => asked.plus(cache_time.max(SHORTEST_REVIEW)),
            None => Time::NEVER,
        }
    }
}

fn read_root_field(bytes: &[u8]) -> Option<(Operation, String)> {
    let (operation, field) = str::from_utf8(bytes).ok()?.split_once(' ')?;
    Some((Operation::named(operation)?, field.to_owned()))
}

fn write_request(request: &Request, out: &mut Writer) {
    out.field(IN_METHOD, request.method);
    out.field(IN_PATH, request.path);
    // It has one meaning for every version of HTTP.
    if request.is_websocket() {
        out.flag(IN_EXTENDED_CONNECT);
    }
    if !request.route.name.is_empty() {
        out.joined(IN_ROUTE, [&request.route.rank.to_le_bytes(), request.route.name]);
        out.field(IN_ROUTE_PORT, request.route.port);
    }
}

fn write_review_time(at: Time, out: &mut Writer) {
    if at != Time::NEVER {
        out.field(OUT_REVIEW_AT, &at.0.to_le_bytes());
    }
}
