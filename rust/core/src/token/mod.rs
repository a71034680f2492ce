//! JSON Web Tokens: reading, minting and explaining them.

mod claims;
mod explain;
mod jwt;
mod mint;

pub use claims::{ClaimPath, Claims, Json};
pub use explain::{Explanation, explain, unverified_audiences};
pub use jwt::{Jwt, MAX_TOKEN_BYTES, looks_like_jwt};
pub use mint::{MintRequest, Minted, RouteTokenRequest, issued_at, mint};
