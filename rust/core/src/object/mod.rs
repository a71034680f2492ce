//! Everything that a host can hold a handle to. Objects are opened and commanded in JSON, and
//! asked about requests in the [`crate::wire`] format.

mod command;
mod links;

pub use command::{Command, reply};
pub use links::Links;

use crate::api_key::ApiKeys;
use crate::edge::{Edge, EdgeSpec};
use crate::edits;
use crate::error::Result;
use crate::gate::{Auth, AuthSpec, Meter, MeterSpec, Scrub, ScrubSpec};
use crate::http::Request;
use crate::keys::{KeySet, KeySetSpec};
use crate::limit::{Ledger, LedgerSpec, Message};
use crate::lock;
use crate::redact::Redactor;
use crate::revocation::Revocations;
use crate::route::{Forwarding, ForwardingSpec, Router, RouterSpec, Routes};
use crate::time::Time;
use crate::wire::tags::{OUT_REDACTED, OUTCOME_PASS};
use crate::wire::{self, BadMessage, Writer};
use serde::Deserialize;
use std::sync::{Arc, Mutex};

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Spec {
    Edge(Box<EdgeSpec>),
    KeySet(KeySetSpec),
    ApiKeys {},
    Revocations {},
    Auth(Box<AuthSpec>),
    Meter(MeterSpec),
    Ledger(LedgerSpec),
    Redactor(Redactor),
    Routes {},
    Router(RouterSpec),
    Scrub(ScrubSpec),
    Forwarding(ForwardingSpec),
}

#[derive(Clone)]
pub enum Object {
    Edge(Arc<Edge>),
    KeySet(Arc<KeySet>),
    ApiKeys(Arc<ApiKeys>),
    Revocations(Arc<Revocations>),
    Auth(Arc<Auth>),
    Meter(Arc<Meter>),
    Ledger(Arc<Mutex<Ledger>>),
    Redactor(Arc<Redactor>),
    Routes(Arc<Routes>),
    Router(Arc<Router>),
    Scrub(Arc<Scrub>),
    Forwarding(Arc<Mutex<Forwarding>>),
}

impl Object {
    pub fn open(spec: Spec, links: &Links) -> Result<Self> {
        Ok(match spec {
            Spec::Edge(spec) => Self::Edge(Edge::new(*spec, links)?.into()),
            Spec::KeySet(spec) => Self::KeySet(KeySet::new(spec).into()),
            Spec::ApiKeys {} => Self::ApiKeys(Arc::default()),
            Spec::Revocations {} => Self::Revocations(Arc::default()),
            Spec::Auth(spec) => Self::Auth(Auth::new(*spec, links)?.into()),
            Spec::Meter(spec) => Self::Meter(Meter::new(&spec, links)?.into()),
            Spec::Ledger(spec) => Self::Ledger(Mutex::new(Ledger::new(&spec)).into()),
            Spec::Redactor(redactor) => Self::Redactor(redactor.into()),
            Spec::Routes {} => Self::Routes(Arc::default()),
            Spec::Router(spec) => Self::Router(Router::new(spec, links)?.into()),
            Spec::Scrub(spec) => Self::Scrub(Scrub::new(&spec, links)?.into()),
            Spec::Forwarding(spec) => Self::Forwarding(Mutex::new(Forwarding::new(&spec)?).into()),
        })
    }

    /// Answers one message of the request path, into an empty buffer.
    pub fn ask(&self, message: &[u8], now: Time, reply: &mut Vec<u8>) -> std::result::Result<(), BadMessage> {
        let out = &mut Writer(reply);
        match self {
            Self::Auth(auth) => auth.answer(message, now, out),
            Self::Ledger(ledger) => ask_ledger(ledger, message, now, out),
            _ => self.ask_other(message, out),
        }
    }

    // This and the next are apart, so that each kind of message runs little code.
    #[inline(never)]
    fn ask_other(&self, message: &[u8], out: &mut Writer) -> std::result::Result<(), BadMessage> {
        let mut request = Request::default();
        wire::read_request(message, &mut request)?;
        match self {
            Self::Scrub(scrub) if request.reply_to.is_some() => scrub.check(&request, out),
            _ if request.is_reply() => out.outcome(OUTCOME_PASS),
            Self::Edge(edge) => edge.remove_forgeries(&request, out),
            Self::Router(router) if request.is_trailers => router.check_trailers(&request, out),
            _ if request.is_trailers => return Err(BadMessage),
            Self::Meter(meter) => meter.check(&request, out),
            Self::Router(router) => router.check(&request, out),
            Self::Scrub(scrub) => scrub.check(&request, out),
            Self::Redactor(redactor) => redact(redactor, &request, out),
            _ => return Err(BadMessage),
        }
        edits::edit_reply(&request, out);
        Ok(())
    }
}

#[inline(never)]
fn ask_ledger(
    ledger: &Mutex<Ledger>,
    message: &[u8],
    now: Time,
    out: &mut Writer,
) -> std::result::Result<(), BadMessage> {
    let mut charges = Message::default();
    charges.read(message)?;
    lock(ledger).answer(&charges, now.0, out)
}

#[cold]
fn redact(redactor: &Redactor, request: &Request, out: &mut Writer) {
    out.outcome(OUTCOME_PASS);
    for (index, (name, value)) in (0u32..).zip(&request.headers) {
        if let Some(redacted) = redactor.redact(name, value) {
            out.joined(OUT_REDACTED, [&index.to_le_bytes(), &redacted]);
        }
    }
}
