use super::Charges;
use crate::credential::keys::KeySet;
use crate::limit::{Screen, Slot};
use crate::llm::PromptReader;
use std::sync::Arc;

/// What the host must get before the gate can decide. It then asks again.
pub enum Need<'a> {
    /// The ledger's word on whether this address may cost a signature check.
    Screen(Box<Screen<'a>>),
    /// A fresh copy of these remote key sets.
    Keys(Vec<Arc<KeySet>>),
    /// The body, unless the ledger refuses these probes: a caller who is over a limit must not get one parsed.
    Body(Box<Charges<'a>>),
    /// The body of a call to a model, piece by piece. Reading that costs less than receiving it, so it needs no probe.
    Prompt(Box<PromptNeed<'a>>),
    /// The session service's word on the request's cookies.
    Sessions(Vec<SessionQuestion>),
    /// The record under this key. If the sign-in `is_unknown`, the host first catches up with other nodes.
    SignIn { key: String, is_unknown: bool },
    /// What other nodes have stored, for a key that is unknown here. Anyone can cause this, so the
    /// host limits how often it looks.
    CatchUp,
    /// For a browser that is sent to sign in.
    Random,
    /// Whom a running request's route is open to now.
    Shares { name: &'a [u8], port: &'a [u8] },
}

pub struct PromptNeed<'a> {
    pub reader: PromptReader,
    /// To take for each MiB after the first, while the body arrives.
    pub room: Slot<'a>,
}

/// May the user of this cookie open this audience?
#[derive(Default, Clone)]
pub struct SessionQuestion {
    /// What an answer is cached by. One that repeats the audience holds for the cookie's other
    /// methods and URLs too, and so goes by `shared_key`.
    pub key: Vec<u8>,
    pub shared_key: Vec<u8>,
    /// How many nanoseconds old an answer may be.
    pub cache_time: i64,
    pub headers: Vec<(Vec<u8>, Vec<u8>)>,
}
