//! What gates and the readers of replies ask of the accounts.

use crate::base::digest::Digest;
use crate::base::time::Time;
use crate::limit::Span;
use crate::limit::rule::MAX_QUOTA;
use crate::llm::Usage;
use serde::{Deserialize, Serialize};

/// What a request is charged beyond its rates, all or none with them.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Bill<'a> {
    /// It counts on this day, whenever it ends.
    pub began: Time,
    #[serde(borrow)]
    pub allowances: Vec<Allowance<'a>>,
    /// `None` if its usage is not recorded.
    pub payer: Option<Payer>,
    /// Set for a call to a model.
    pub call: Option<Estimate>,
}

impl Bill<'_> {
    /// A gate's always is. Sums of larger numbers could overflow.
    pub fn is_in_range(&self) -> bool {
        let is_small = |own: &Allowance| !matches!(own.size, Size::Requests(amount, _) | Size::Tokens(amount, _) if amount > MAX_QUOTA);
        self.allowances.iter().all(is_small) && self.call.is_none_or(|call| call.if_abandoned.is_in_range())
    }
}

/// A quota, or a rate in tokens, for one key.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Allowance<'a> {
    pub name: &'a str,
    pub key: Digest,
    pub soft: bool,
    pub size: Size,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Size {
    Requests(u64, Span),
    Tokens(u64, Span),
    /// The room in the bucket of the request's charge with this index.
    TokenRate(u8),
}

/// The row of `/usage` that a request adds to.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Payer {
    pub caller: String,
    pub issuer: String,
    pub model: String,
    /// False if an earlier block has counted the request, but not its tokens.
    pub counts_request: bool,
}

/// What is known of a call's cost before it is made, in tokens.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct Estimate {
    pub input: u64,
    pub is_stream: bool,
    /// `None` if nothing bounds it.
    pub largest_output: Option<u64>,
    /// What to charge if no reply is ever read.
    pub if_abandoned: Usage,
}

/// What the accounts last told the reader of a reply.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Progress {
    pub call: u64,
    /// The reader must report once the output is more than this.
    pub allowed_output: u64,
    pub is_settled: bool,
    /// The stream has run a hard quota out.
    pub must_stop: bool,
}

impl Progress {
    /// For a call that the accounts no longer have.
    pub fn for_ended(call: u64) -> Self {
        Self { call, allowed_output: u64::MAX, is_settled: true, must_stop: true }
    }
}

/// What a call has used so far, in all.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Report {
    pub call: u64,
    pub usage: Usage,
    pub stage: Stage,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Stage {
    Running,
    /// The reply has said that it is over. It settles now, so that the client's next call finds it settled.
    Complete,
    Ended,
    /// It costs no tokens.
    Failed,
}

/// Which accounts a task is for, and what the host knows about them.
#[derive(Debug, Clone, Default)]
pub struct Context {
    pub accounts: u32,
    /// The most keys that one quota counts in a period.
    pub max_keys: usize,
    pub sharing: Sharing,
}

#[derive(Debug, Clone, Default)]
pub enum Sharing {
    /// There is no shared store.
    #[default]
    Alone,
    /// If the store has a say, answer with the updates for it.
    Planning,
    /// The store's reply to those, or nothing if it is down.
    Replied(Vec<i64>),
}
