//! Minting and explaining tokens, for the API.

mod explain;
mod mint;

pub use explain::{Explanation, Objection, explain, unverified_payload};
pub use mint::{MintRequest, Minted, RouteTokenRequest, issued_at, mint};
