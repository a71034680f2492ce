//! Which root fields a GraphQL request runs. Whatever a server might read in another way is refused.

mod description;
mod document;
mod envelope;

pub use envelope::{MAX_BODY_BYTES, MUTATION_IN_URL, is_in_url, root_fields};

use crate::http::refusal::{Reason, Refusal};

/// For both the JSON and the GraphQL inside it.
const MAX_NESTING: usize = 100;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Operation {
    Query,
    Mutation,
    Subscription,
}

impl Operation {
    pub fn named(name: &str) -> Option<Self> {
        [Self::Query, Self::Mutation, Self::Subscription].into_iter().find(|operation| operation.name() == name)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Query => "query",
            Self::Mutation => "mutation",
            Self::Subscription => "subscription",
        }
    }
}

pub type RootFields = std::collections::BTreeSet<(Operation, String)>;

const fn unreadable(message: &'static str) -> Refusal {
    Reason::BadRequest.because(message)
}

pub const TOO_LARGE: Refusal = Reason::TooLarge.because("the GraphQL body is over 1 MiB");
