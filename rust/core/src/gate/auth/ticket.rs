//! Requests that are still running. A ticket holds the credential and what it was admitted to, so
//! that this gate, or the one that a reload puts in its place, can judge it again. The host keeps
//! it without reading it.

use super::Auth;
use super::cache::Verified;
use super::model_call::{ModelCall, check_model};
use super::rules::{Occasion, REVOKED, WRONG_AUDIENCE};
use super::stop::{Lack, Stop};
use super::valid::Valid;
use crate::base::time::{SECOND, Time};
use crate::credential::identity::{Grant, Identity, Method};
use crate::credential::session::Session;
use crate::gate::policy::{Caller, Denial};
use crate::gate::source::Source;
use crate::gate::{Need, SessionQuestion, Supplied};
use crate::http::graphql::{self, RootFields};
use crate::http::refusal::{Reason, Refusal};
use crate::http::template::{Expansion, Template};
use crate::http::{Body, Request};
use smallvec::SmallVec;
use std::sync::Arc;

/// However short the cache time, a socket's session is asked about no more often than this.
const SHORTEST_REVIEW: i64 = SECOND / 2;

#[derive(Default)]
pub struct Ticket<'a> {
    pub credential: TicketCredential,
    pub audience: Expansion,
    /// The names by which that audience matched.
    pub names: SmallVec<[&'a [u8]; 1]>,
    // What the block's rules read of the request.
    pub method: &'a [u8],
    pub path: &'a [u8],
    pub is_websocket: bool,
    pub route_name: &'a [u8],
    pub route_port: &'a [u8],
    pub route_existed: bool,
    pub root_fields: RootFields,
    /// That of a call under `meter llm`, if it could be read.
    pub model: Option<String>,
}

pub enum TicketCredential {
    TokenOrKey(Vec<u8>),
    OwnSession(Vec<u8>),
    SignIn(Vec<u8>),
    /// A control plane's cookie: what its service said, and how to ask again.
    Delegated(Box<(Grant, SessionQuestion)>),
}

impl Default for TicketCredential {
    fn default() -> Self {
        Self::TokenOrKey(Vec::new())
    }
}

/// When a running request is to be judged again, or cut off.
pub struct Watch<'a> {
    pub ticket: Ticket<'a>,
    pub review_at: Time,
    pub close_at: Time,
}

/// May this request go on?
pub struct Review<'a> {
    pub ticket: Ticket<'a>,
    /// It is asked because its `review_at` has come.
    pub is_due: bool,
    pub supplied: Supplied<'a>,
}

pub enum Reviewed<'a> {
    /// With the time of its next review.
    GoesOn(Time),
    Needs(Need<'a>),
}

impl Ticket<'_> {
    /// Whether a credential's audience is one that the request wanted.
    pub(super) fn fits(&self, wanted: &Template, own: &str) -> bool {
        match wanted.has_placeholder() {
            // A placeholder's value is no longer at hand.
            true => *own.as_bytes() == *self.audience && wanted.could_match(own),
            false => wanted.matches(own.as_bytes(), &self.request()),
        }
    }

    pub(super) fn request(&self) -> Request<'_> {
        let mut request = Request { method: self.method, path: self.path, ..Request::default() };
        // It has one meaning for every version of HTTP.
        request.extended_connect = self.is_websocket;
        (request.route.name, request.route.port) = (self.route_name, self.route_port);
        request.route.exists = self.route_existed;
        request
    }
}

impl Auth {
    pub(super) fn watch<'a>(
        &'a self,
        valid: &Valid,
        call: Option<&ModelCall>,
        request: &'a Request,
        now: Time,
    ) -> Watch<'a> {
        let identity = valid.identity();
        let close_at = if !self.policy.close_on_expiry {
            Time::NEVER
        } else if request.is_websocket() && now < identity.expires {
            identity.expires
        } else {
            // A socket closes on time. A request that is merely under way gets the leeway too.
            identity.ends(self.policy.leeway)
        };
        let review_at = match identity.confirmed {
            Some(asked) => self.next_question(asked),
            None if identity.method == Method::ApiKey => identity.expires,
            None if identity.method == Method::SignIn => identity.expires.min(valid.shared_until),
            None => Time::NEVER,
        };
        Watch { ticket: self.ticket(valid, call, request), review_at, close_at }
    }

    fn ticket<'a>(&'a self, valid: &Valid, call: Option<&ModelCall>, request: &'a Request) -> Ticket<'a> {
        let (identity, text) = (valid.identity(), valid.presented());
        let credential = match identity.confirmed {
            Some(asked) => {
                let grant = Grant {
                    user: identity.user.clone(),
                    scopes: identity.scopes.clone(),
                    issued: identity.issued,
                    asked,
                };
                TicketCredential::Delegated(Box::new((grant, self.question(text, valid.audience(), request))))
            }
            None if identity.method == Method::Session => TicketCredential::OwnSession(text.to_vec()),
            None if identity.method == Method::SignIn => TicketCredential::SignIn(text.to_vec()),
            None => TicketCredential::TokenOrKey(text.to_vec()),
        };
        let matching = self.policy.audiences.iter().filter(|own| own.matches(valid.audience(), request));
        // A fixed audience holds whatever becomes of the name.
        let names = match matching.clone().any(Template::is_literal) {
            true => SmallVec::new(),
            false => matching.flat_map(|own| own.names(request)).collect(),
        };
        let root_fields = match request.body {
            Body::Whole(body) => graphql::root_fields(request, body).unwrap_or_default(),
            _ => RootFields::new(),
        };
        Ticket {
            credential,
            audience: Expansion::from_slice(valid.audience()),
            names,
            method: request.method,
            path: request.path,
            is_websocket: request.is_websocket(),
            route_name: request.route.name,
            route_port: request.route.port,
            route_existed: request.route.exists,
            root_fields,
            model: call.and_then(|call| call.prompt.only_model().map(String::from)),
        }
    }

    /// Judges a ticket as a new request would be, but for its origin and its token's expiry.
    pub fn review<'a>(&self, review: &'a Review, now: Time) -> Result<Reviewed<'a>, Refusal> {
        let (ticket, supplied) = (&review.ticket, &review.supplied);
        let verified = match self.verify_again(review, now) {
            Ok(verified) => verified,
            Err(Stop::Lack(Lack::SignIn { key, is_unknown })) => {
                return Ok(Reviewed::Needs(Need::SignIn { key, is_unknown }));
            }
            Err(_) => return Err(REVOKED),
        };
        if supplied.shares.is_none() && verified.identity.signed_in.as_ref().is_some_and(|own| !own.is_named_by_block) {
            return Ok(Reviewed::Needs(Need::Shares { name: ticket.route_name, port: ticket.route_port }));
        }
        let shared_until = self.check_running(&verified, review, now)?;
        if let TicketCredential::Delegated(delegated) = &ticket.credential {
            if !review.is_due {
                return Ok(Reviewed::GoesOn(Time::NEVER));
            }
            let Some(answer) = supplied.session_answers.first() else {
                return Ok(Reviewed::Needs(Need::Sessions(vec![delegated.1.clone()])));
            };
            let renewed = self.confirmed(&self.grant_in(answer, &ticket.audience)?, &ticket.audience, b"")?;
            self.check_running(&renewed, review, now)?;
            return Ok(Reviewed::GoesOn(self.next_question(answer.asked)));
        }
        // A key's expiry is the operator's word, as when a rotation's grace ends. And once a sign-in
        // has expired, nobody could sign it out any more.
        if !matches!(verified.identity.method, Method::ApiKey | Method::SignIn) && !self.policy.close_on_expiry {
            return Ok(Reviewed::GoesOn(Time::NEVER));
        }
        let end = verified.identity.ends(self.policy.leeway).min(shared_until);
        if now < end { Ok(Reviewed::GoesOn(end)) } else { Err(Reason::Expired.because("the credential has expired")) }
    }

    fn verify_again(&self, Review { ticket, supplied, .. }: &Review, now: Time) -> Result<Arc<Verified>, Stop> {
        let (text, source) = match &ticket.credential {
            TicketCredential::TokenOrKey(text) => (text, &Source::Bearer),
            TicketCredential::OwnSession(text) if self.policy.session.as_ref().is_some_and(Session::is_own) => {
                (text, &Source::Session)
            }
            TicketCredential::SignIn(text) if self.policy.login.is_some() => (text, &Source::SignIn),
            TicketCredential::Delegated(delegated) if self.session_cache_time().is_some() => {
                return Ok(self.confirmed(&delegated.0, &ticket.audience, b"")?);
            }
            _ => return Err(REVOKED.into()),
        };
        if let Some(verified) = self.recall(text, source) {
            return Ok(verified);
        }
        let verified = match source {
            Source::SignIn => self.verify_signed_in(text, supplied, now)?,
            // No fetch: one slow provider would hold up the end of every other request.
            _ => self.verify(text, source, false)?,
        };
        self.remember(&verified, ticket.route_name, now);
        Ok(verified)
    }

    /// Returns when the share ends that lets it go on.
    fn check_running(&self, verified: &Arc<Verified>, review: &Review, now: Time) -> Result<Time, Refusal> {
        let (ticket, identity) = (&review.ticket, &verified.identity);
        self.check_credential(verified, Occasion::Running(ticket), now)?;
        let (request, supplied) = (ticket.request(), &review.supplied);
        if request.method == b"POST" || ticket.is_websocket {
            check_model(identity, ticket.model.as_deref())?;
        }
        match (
            self.authorize(&Valid::new(verified.clone(), None, true), &request, supplied, now),
            &self.policy.scope_map,
        ) {
            (Ok(shared_until), _) => return Ok(shared_until),
            (Err(Denial::Refused(refusal)), _) => return Err(refusal),
            // The body has gone to the upstream by now.
            (Err(Denial::NeedsBody), Some(map)) if identity.method != Method::Admin => {
                map.check_fields(ticket.root_fields.clone(), Caller::holding(&|scopes| identity.has_scopes(scopes)))?;
            }
            (Err(Denial::NeedsBody), _) => {}
        }
        self.check_access(identity, supplied.shares.unwrap_or_default(), now)
    }

    pub(super) fn check_ticket_audience(&self, identity: &Identity, ticket: &Ticket) -> Result<(), Refusal> {
        let request = ticket.request();
        let wanted = &self.policy.audiences;
        let needs_one = identity.needs_audience() && !(identity.confirmed.is_some() && wanted.is_empty());
        if needs_one && !wanted.iter().any(|wanted| identity.audiences.iter().any(|own| ticket.fits(wanted, own))) {
            return Err(WRONG_AUDIENCE);
        }
        ticket.names.iter().try_for_each(|name| self.check_name(name, identity, &request))
    }

    fn next_question(&self, asked: Time) -> Time {
        self.session_cache_time().map_or(Time::NEVER, |cache_time| asked.plus(cache_time.max(SHORTEST_REVIEW)))
    }
}
