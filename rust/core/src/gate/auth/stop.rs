use super::Auth;
use super::valid::Valid;
use crate::base::time::Time;
use crate::credential::keys::KeySet;
use crate::gate::source::{Credential, considered};
use crate::gate::{Arrival, Need};
use crate::http::refusal::{Reason, Refusal};
use crate::limit::Screen;
use crate::llm::Dialect;
use std::sync::Arc;

/// Why a credential, or a request, does not pass yet.
pub(super) enum Stop {
    Refuse(Refusal),
    Lack(Lack),
}

/// Each becomes the [`Need`] of the same name.
pub(super) enum Lack {
    Screen,
    Keys(Vec<Arc<KeySet>>),
    Body,
    Prompt(Option<Dialect>),
    Sessions,
    CatchUp,
    SignIn { key: String, is_unknown: bool },
}

impl Auth {
    pub(super) fn need(
        &self,
        lack: Lack,
        valid: Option<&Valid>,
        credentials: &[Credential],
        arrival: &Arrival,
        now: Time,
    ) -> Need<'_> {
        match lack {
            Lack::Screen => Need::Screen(Box::new(Screen {
                failures: self.failure_charge(credentials, &arrival.request, true),
                fingerprints: considered(credentials).map(|own| self.fingerprint(&own.text)).collect(),
            })),
            Lack::Keys(sets) => Need::Keys(sets),
            Lack::Body => Need::Body(self.probe(valid, arrival, now).into()),
            Lack::Prompt(dialect) => Need::Prompt(self.prompt_need(dialect, valid, arrival).into()),
            Lack::CatchUp => Need::CatchUp,
            Lack::SignIn { key, is_unknown } => Need::SignIn { key, is_unknown },
            Lack::Sessions => Need::Sessions(self.session_questions(credentials, arrival)),
        }
    }
}

impl From<Refusal> for Stop {
    fn from(refusal: Refusal) -> Self {
        Self::Refuse(refusal)
    }
}

impl Stop {
    /// For a key that was not found: it may be in one of these sets, once they are fetched.
    pub fn unless_fetched(refusal: Refusal, sets: Vec<Arc<KeySet>>) -> Self {
        if sets.is_empty() { Self::Refuse(refusal) } else { Self::Lack(Lack::Keys(sets)) }
    }

    /// The first reason stands, unless a later one says that the request may yet be good.
    pub fn or_earlier(self, earlier: Option<Self>) -> Self {
        match earlier {
            Some(earlier) if earlier.chance_of_passing() >= self.chance_of_passing() => earlier,
            _ => self,
        }
    }

    fn chance_of_passing(&self) -> u8 {
        match self {
            Self::Lack(_) => 2,
            Self::Refuse(refusal) if refusal.reason == Reason::Unavailable => 1,
            Self::Refuse(_) => 0,
        }
    }
}
