//! What a host can open, ask and command, and the only module that knows the encoding. Objects are
//! opened and commanded in JSON, and asked about requests in [`tags`]' binary fields.

mod accounts;
mod command;
mod fields;
mod ledger;
mod links;
mod login;
mod model_call;
mod question;
pub mod tags;
mod ticket;
mod verdict;

pub use command::{Command, reply};
pub use fields::BadMessage;
pub use links::Links;

use crate::base::error::Result;
use crate::base::lock;
use crate::base::time::Time;
use crate::credential::api_key::ApiKeys;
use crate::credential::keys::{KeySet, KeySetSpec};
use crate::credential::redact::Redactor;
use crate::credential::revocation::Revocations;
use crate::gate::{
    Arrival, Auth, AuthSpec, Edge, EdgeSpec, Limits, LimitsSpec, Login, LoginGateSpec, Router, RouterSpec, Scrub,
    ScrubSpec,
};
use crate::http::edits::{Edits, Reply};
use crate::limit::Ledger;
use crate::route::{Forwarding, ForwardingSpec, Routes};
use fields::Writer;
use question::Question;
use serde::Deserialize;
use std::sync::{Arc, Mutex};

/// `docs/abi.md` has those that check tokens and limit rates.
#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Spec {
    Edge(Box<EdgeSpec>),
    /// This and the next are empty until `load`.
    KeySet(KeySetSpec),
    ApiKeys {},
    /// This and the next are empty until `apply`.
    Revocations {},
    Routes {},
    Auth(Box<AuthSpec>),
    Login(LoginGateSpec),
    Meter(LimitsSpec),
    Router(RouterSpec),
    Scrub(ScrubSpec),
    Ledger {},
    /// The log filter, with further names to hide.
    Redactor(Redactor),
    /// What one gateway's kernel is to forward and count.
    Forwarding(ForwardingSpec),
}

#[derive(Clone)]
pub enum Object {
    Edge(Arc<Edge>),
    KeySet(Arc<KeySet>),
    ApiKeys(Arc<ApiKeys>),
    Revocations(Arc<Revocations>),
    Routes(Arc<Routes>),
    Auth(Arc<Auth>),
    Login(Arc<Login>),
    Meter(Arc<Limits>),
    Router(Arc<Router>),
    Scrub(Arc<Scrub>),
    Ledger(Arc<Mutex<Ledger>>),
    Redactor(Arc<Redactor>),
    Forwarding(Arc<Mutex<Forwarding>>),
}

impl Object {
    /// Answers one message of the request path, into an empty buffer.
    pub fn ask(&self, message: &[u8], now: Time, reply: &mut Vec<u8>) -> std::result::Result<(), BadMessage> {
        let out = &mut Writer(reply);
        match (self, message.first()) {
            (Self::Ledger(ledger), _) => {
                let (task, full) = ledger::read_task(message)?;
                let answer = lock(ledger).answer(&task, &full, now.0);
                out.ledger_answer(&answer);
                Ok(())
            }
            (_, Some(&tags::IN_PROMPT_READER)) => model_call::read_prompt(message, out),
            (_, Some(&tags::IN_REPLY_READER)) => model_call::read_reply(message, out),
            (_, Some(&tags::IN_REFUSAL)) => model_call::word_refusal(message, out),
            _ => self.answer_question(message, now, out),
        }
    }

    // Apart, since WebAssembly would pay for its large stack frame with each chunk of a stream.
    #[inline(never)]
    fn answer_question(&self, message: &[u8], now: Time, out: &mut Writer) -> std::result::Result<(), BadMessage> {
        match (self, &Question::read(message)?) {
            (Self::Router(router), Question::Arrival(arrival)) => out.routing(&router.judge(arrival)),
            (Self::Auth(auth), Question::Arrival(arrival)) => match &auth.judge(arrival, now) {
                Ok(verdict) => out.verdict(verdict),
                Err(need) => out.need(need),
            },
            (Self::Meter(meter), Question::Arrival(arrival)) => out.metered(&meter.judge(arrival, now)),
            (Self::Scrub(scrub), Question::Arrival(arrival)) if let Some(refused) = scrub.refusal(arrival) => {
                out.refused(&refused)
            }
            (Self::Scrub(scrub), Question::Arrival(arrival)) => match &scrub.judge(arrival, now) {
                Ok(scrubbed) => out.scrubbed(scrubbed),
                Err(need) => out.need(need),
            },
            (Self::Routes(routes), Question::Arrival(Arrival { request, .. })) => {
                out.outcome(tags::OUTCOME_PASS);
                out.shares(routes.grants(request.route.name).as_ref(), request.route.port);
            }
            (Self::Edge(edge), Question::Arrival(arrival)) => out.only_edits(&edge.remove_forgeries(&arrival.request)),

            (Self::Router(router), Question::Trailers(trailers)) => out.only_edits(&router.check_trailers(trailers)),
            (Self::Auth(auth), Question::Trailers(trailers)) => out.only_edits(&auth.check_trailers(trailers)),
            (Self::Edge(edge), Question::Trailers(trailers)) => out.only_edits(&edge.check_trailers(trailers)),

            (_, Question::Reply(reply)) => out.only_edits(&self.edit_reply(reply)),
            (Self::Auth(auth), Question::Review(review)) => out.reviewed(auth.review(review, now)),
            (Self::Redactor(redactor), Question::Arrival(arrival)) => {
                out.redacted(arrival.request.headers.0.iter().map(|(name, value)| redactor.redact(name, value)));
            }
            _ => return Err(BadMessage),
        }
        Ok(())
    }

    fn edit_reply(&self, reply: &Reply) -> Edits {
        let mut edits = Edits::default();
        match (self, reply.cookie_note) {
            (Self::Auth(auth), Some(note)) => auth.guard_reply(note, &reply.headers, &mut edits),
            (Self::Scrub(scrub), Some(_)) => scrub.guard_reply(&reply.headers, &mut edits),
            _ => {}
        }
        reply.edit(&mut edits);
        edits
    }

    pub fn open(spec: Spec, links: &Links) -> Result<Self> {
        Ok(match spec {
            Spec::Edge(spec) => Self::Edge(Edge::new(*spec, links)?.into()),
            Spec::KeySet(spec) => Self::KeySet(KeySet::new(spec).into()),
            Spec::ApiKeys {} => Self::ApiKeys(Arc::default()),
            Spec::Revocations {} => Self::Revocations(Arc::default()),
            Spec::Routes {} => Self::Routes(Arc::default()),
            Spec::Auth(spec) => Self::Auth(Auth::new(*spec, links)?.into()),
            Spec::Login(spec) => Self::Login(Login::new(spec, links)?.into()),
            Spec::Meter(spec) => Self::Meter(Limits::new(&spec, links)?.into()),
            Spec::Router(spec) => Self::Router(Router::new(spec, links)?.into()),
            Spec::Scrub(spec) => Self::Scrub(Scrub::new(&spec, links)?.into()),
            Spec::Ledger {} => Self::Ledger(Arc::default()),
            Spec::Redactor(redactor) => Self::Redactor(redactor.into()),
            Spec::Forwarding(spec) => Self::Forwarding(Mutex::new(Forwarding::new(&spec)?).into()),
        })
    }
}
