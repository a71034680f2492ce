use crate::base::digest::Digest;
use crate::credential::grant::Grant;
use crate::credential::session::Answer;
use crate::http::{Request, header};
use crate::limit::{OwnAmount, Rate, Verifiable};
use crate::llm::PromptReader;

/// The method of a request that passes with no credential.
pub(super) const ANONYMOUS: &str = "public";

/// A request that has come to a gate.
#[derive(Default)]
pub struct Arrival<'a> {
    pub request: Request<'a>,
    pub earlier: Earlier<'a>,
    pub supplied: Supplied<'a>,
    /// The route's own limit, for the one gate that is to charge it.
    pub route_limit: Option<Rate>,
}

/// What has been made of the request so far.
#[derive(Default)]
pub struct Earlier<'a> {
    /// The method by which an auth gate let it through, if one did.
    pub method: Option<&'a [u8]>,
    /// The claim headers that auth gates have set or removed, joined by commas.
    pub claim_headers: Option<&'a [u8]>,
    /// An auth gate has `keep_credential`.
    pub keeps_credentials: bool,
    /// Who was authenticated: a gate's key for them, or else the id that another handler gave.
    pub user_key: Option<Digest>,
    pub user: &'a [u8],
    pub audience: &'a [u8],
    pub own_amounts: Vec<OwnAmount>,
    /// The `meter` of an auth gate that has recorded it.
    pub meter: &'a [u8],
    /// This very gate let it through by this method, and it has waited for its route since.
    pub held_as: Option<&'a [u8]>,
}

/// What the host knows, or has got because the gate said that it needs it.
#[derive(Default)]
pub struct Supplied<'a> {
    pub verifiable: Option<Verifiable>,
    /// The host has tried to fetch the key sets.
    pub keys_were_fetched: bool,
    pub session_answers: Vec<Answer<'a>>,
    /// The host has not read the body, because the caller has used up a limit.
    pub is_over_limit: bool,
    /// The host has never heard from the store that it shares revocations through.
    pub revocations_are_unknown: bool,
    /// The host has tried to learn what other nodes have stored.
    pub has_caught_up: bool,
    pub sign_ins: Vec<StoredSignIn<'a>>,
    pub random: Option<[u8; 16]>,
    /// Whom the route is open to on this port, its owner included.
    pub shares: Option<&'a [Grant]>,
    /// It has read the whole body.
    pub prompt: Option<Box<PromptReader>>,
}

/// What the host has under a sign-in's key.
pub struct StoredSignIn<'a> {
    pub key: &'a [u8],
    /// Empty if there is no such record.
    pub value: &'a [u8],
    /// False if the disk or the shared store has failed, so that there may be one all the same.
    pub could_be_read: bool,
}

impl Earlier<'_> {
    pub(super) fn is_anonymous(&self) -> bool {
        self.method.is_none_or(|method| method == ANONYMOUS.as_bytes())
    }

    /// Those of the config's claim headers that no gate has set or removed.
    pub(super) fn still_the_clients<'h>(&self, claim_headers: &'h [String]) -> impl Iterator<Item = &'h String> {
        let done = self.claim_headers.unwrap_or_default();
        claim_headers.iter().filter(move |name| !header::entries(done).any(|own| header::could_pass_for(own, name)))
    }
}
