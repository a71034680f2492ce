//! What the login gate asks its host to do.

use super::reply::{Reply, Trouble};
use super::{Answer, Visit};
use crate::base::digest::Digest;
use crate::credential::sign_in::SignInChange;
use crate::credential::who::Person;
use crate::limit::{Charge, HeaderStyle, Rate, Rates};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use std::collections::BTreeMap;

/// Why a round has ended.
pub enum Stop {
    Reply(Reply),
    /// The host runs it, and adds the result to its [`Progress`] under that name.
    Errand(String, Box<Errand>),
    /// The same, where the result says whether the ledger passes these.
    Charge(String, Box<Rates<'static>>),
}

/// What the host has done for one request so far.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Progress {
    /// The same in each round.
    pub random: [[u8; 16]; 2],
    pub results: BTreeMap<String, Outcome>,
}

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    Done(Box<RawValue>),
    Failed(Failure),
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
pub struct Failure {
    /// Of the provider's answer, or of the core's. It is 0 if there was none.
    pub status: u16,
    /// OAuth's `error`.
    pub code: String,
    pub message: String,
}

/// Each comment says what the result is.
#[derive(Serialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Errand {
    /// The request's body.
    ReadForm,
    /// The records under these keys. With `catch_up`, the host first learns what other nodes have written.
    ReadSignIns { keys: Vec<String>, catch_up: bool },
    /// Nothing.
    ChangeSignIns { change: SignInChange },
    /// The table's answer to [`crate::route::Query::Opening`].
    ReadOpening { name: String, port: String, host: String },
    /// Its answer to [`crate::route::Query::WorkspacesOf`].
    ReadWorkspaces { person: Person },
    /// Nothing. The action is a [`crate::route::Change`], which only that person may make.
    ChangeShare { action: &'static str, name: String, person: Person, share: serde_json::Value },
    /// The text at the URL, as it was a few seconds ago at the most.
    Discover { url: String },
    /// Nothing, once the provider's keys have been fetched again.
    FetchKeys,
    /// Nothing, once few enough other requests are calling the provider.
    AwaitTurn,
    /// The `id_token`, if the answer has one. The host keeps the access token for `Fetch`.
    Exchange { url: String, code: String, verifier: String, redirect_uri: String, has_secret_in_body: bool },
    /// The text at the URL.
    Fetch { url: String },
}

impl Errand {
    fn name(&self) -> String {
        match self {
            Self::ReadForm => "form",
            Self::ReadSignIns { .. } => "sign-ins",
            Self::ChangeSignIns { .. } => "change of sign-ins",
            Self::ReadOpening { .. } => "opening",
            Self::ReadWorkspaces { .. } => "workspaces",
            Self::ChangeShare { .. } => "change of a share",
            Self::Discover { .. } => "discovery",
            Self::FetchKeys => "keys",
            Self::AwaitTurn => "turn",
            Self::Exchange { .. } => "exchange",
            Self::Fetch { url } => url,
        }
        .to_owned()
    }
}

/// Something that may happen once, as a limit of one in a time that it does not outlast.
pub(super) struct Once {
    pub name: &'static str,
    pub key: Digest,
    pub lifetime: i64,
}

impl Visit<'_, '_> {
    /// The errand's result, or a stop for the host to get it. A request runs each kind once.
    pub(super) fn run<T: DeserializeOwned>(&self, errand: Errand) -> Answer<Result<T, Failure>> {
        let name = errand.name();
        self.result_of(&name).ok_or_else(|| Stop::Errand(name, errand.into()))
    }

    fn result_of<T: DeserializeOwned>(&self, name: &str) -> Option<Result<T, Failure>> {
        let unreadable = |error: serde_json::Error| Failure { message: error.to_string(), ..Failure::default() };
        Some(match self.progress.results.get(name)? {
            Outcome::Done(result) => serde_json::from_str(result.get()).map_err(unreadable),
            Outcome::Failed(failure) => Err(failure.clone()),
        })
    }

    /// For an errand at the store or the route table, without which there is no going on.
    pub(super) fn run_at_store<T: DeserializeOwned>(&self, errand: Errand) -> Answer<T> {
        self.run(errand)?.map_err(|failure| self.trouble(Trouble::Store(failure.message)))
    }

    /// Whether the ledger passes them.
    pub(super) fn charge(&self, rates: Rates<'static>) -> Answer<bool> {
        let limit = String::from_utf8_lossy(rates.charges.first().map_or(b"", |charge| charge.name));
        let name = format!("{} {limit}", if rates.is_probe { "probe" } else { "charge" });
        let passes = self.result_of(&name).ok_or_else(|| Stop::Charge(name, rates.into()))?;
        passes.map_err(|failure| self.trouble(Trouble::Store(failure.message)))
    }

    /// Whether it has not happened yet, on any node. It has from now on. A probe asks this node alone, and changes nothing.
    pub(super) fn is_first(&self, once: &Once, is_probe: bool) -> Answer<bool> {
        let charges = Rate::new(once.lifetime, 1).map(|rate| Charge::new(once.name.as_bytes(), once.key, rate));
        let headers = Some(HeaderStyle::Off);
        self.charge(Rates { charges: charges.into_iter().collect(), headers, is_probe, ..Rates::default() })
    }
}
